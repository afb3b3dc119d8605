"""Temporary folders, and the check that workers share a path."""

import json
import math
import os
import re
import socket
import tempfile
import time
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Self

import dask
import psutil

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks

_REMEDY = "Use a path that every worker shares, such as a network mount or s3://bucket/folder."
PROBE = ".probe"

_NAME = re.compile(r"(^|\.)sdcm-[\da-f]{12}$")
_SWEEP_SECONDS = 1.0

_kept: set["Scratch"] = set()
_swept: dict[str, float] = {}


def _blind_workers(tasks: Tasks, path: str) -> list[str]:
    """Return the addresses of the workers that cannot see `path`."""
    if tasks.client is None:
        return []
    # A worker that has just died answers with an error, which says nothing about the path.
    answers = tasks.client.run(files.exists, path, on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, ImportError):
            raise InputError(f"Worker {worker} lacks a package ({answer}). Install it on every worker.")
    return [
        worker for worker, answer in answers.items() if answer is False or type(answer) is PermissionError
    ]


def require_visible(tasks: Tasks, path: str) -> None:
    """Refuse at once if a worker cannot see the file at `path`."""
    if blind := _blind_workers(tasks, path):
        raise InputError(f"Worker {blind[0]} cannot see {path}. {_REMEDY}")


def require_shared(tasks: Tasks, folder: str) -> None:
    """Make a folder for working files, and refuse at once if a worker cannot see it."""
    files.write_text("", f"{folder}/probe")
    require_visible(tasks, f"{folder}/probe")


def _remove_if_owner(path: str, process: int) -> None:
    if os.getpid() == process:
        files.remove(path)


def _machine() -> str:
    """Tells apart the machines and containers that may share a folder, each of which numbers its own processes."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _owner() -> str:
    return json.dumps({"machine": _machine(), "process": os.getpid()})


def _remove_abandoned(parent: str) -> None:
    """Delete the temporary folders in `parent` whose process, on this machine, was killed before it could."""
    with suppress(OSError):
        for entry in os.scandir(parent):
            if _NAME.search(entry.name):
                with suppress(OSError, ValueError, KeyError, TypeError):
                    owner = files.read_json(f"{entry.path}/{PROBE}")
                    if owner["machine"] == _machine() and not psutil.pid_exists(owner["process"]):
                        files.remove(entry.path)


class Scratch:
    """A folder that every worker sees, deleted when the last reference to this object goes.

    It lies in Dask's `temporary-directory` or the system's, or beside `near` if workers cannot see those.
    A deep copy is this very object. Once pickled, the folder stays until the process that made it ends.
    If that process is killed, the next one to make such a folder in the same place deletes it.
    """

    def __init__(self, tasks: Tasks, near: str | None = None) -> None:
        name = f"sdcm-{uuid.uuid4().hex[:12]}"
        local = files.resolve(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        for path in [f"{local}/{name}", *([f"{near}.{name}"] if near else [])]:
            self.path = path
            self.close: Callable[[], object] = weakref.finalize(self, _remove_if_owner, path, os.getpid())
            if files.is_local(path):
                parent = os.path.dirname(path)
                if time.monotonic() > _swept.get(parent, -math.inf) + _SWEEP_SECONDS:
                    _swept[parent] = time.monotonic()
                    _remove_abandoned(parent)
                os.makedirs(path, mode=0o700 if path.startswith(local) else 0o777)
            files.write_text(_owner(), f"{path}/{PROBE}")
            if not (blind := _blind_workers(tasks, f"{path}/{PROBE}")):
                return
            self.close()
        raise InputError(f"Worker {blind[0]} cannot see {path}. Give `path`. {_REMEDY}")

    def __enter__(self) -> str:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.close()

    def keep_until_exit(self) -> None:
        """Keep the folder for a pickle, which may be opened after every reference has gone."""
        _kept.add(self)

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Callable[[str], "Scratch"], tuple[str]]:
        self.keep_until_exit()
        return _borrowed, (self.path,)


def _borrowed(path: str) -> Scratch:
    scratch = Scratch.__new__(Scratch)
    scratch.path, scratch.close = path, lambda: None
    return scratch
