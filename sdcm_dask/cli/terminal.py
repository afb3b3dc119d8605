"""Around every command: the cluster, messages on standard error, and the exit status."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning
from sdcm_dask.runtime import files
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.storage.publish import noting_publications
from sdcm_dask.wording import Audience, addressing

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def run_command(name: str, arguments: dict[str, Any], cluster_options: dict[str, Any]) -> int:
    with _plain_messages(), addressing(Audience(on_command_line=True)), noting_publications() as published:
        try:
            from sdcm_dask.cli import commands

            with cluster(**cluster_options):
                return int(getattr(commands, name)(**arguments))
        except InputError as error:
            return _fail(BAD_INPUT, f"Error: {error}")
        except KeyboardInterrupt:
            return _fail(INTERRUPTED, f"Stopped. {_what_changed(published, arguments)}")
        except OSError as error:
            wrong_path = isinstance(error, PermissionError | NotADirectoryError | FileExistsError)
            return _fail(
                BAD_INPUT if wrong_path else FAILED, f"Error: {error}. {_what_changed(published, arguments)}"
            )
        except Exception as error:
            if type(error).__name__ != "KilledWorker":
                raise
            return _fail(
                FAILED, "Error: workers keep dying on one task. Raise --memory-limit, or use more --blocks."
            )


def _what_changed(published: list[str], arguments: dict[str, Any]) -> str:
    """Say whether the command's own output, or the nightly job's pointer, was published before it stopped."""
    out = files.resolve(arguments["out"]) if "out" in arguments else None
    for path in published:
        if path == out or (out is None and path.endswith("/latest")):
            return f"The new results were complete, and are in {path}."
    return "Earlier results are as they were."


def _fail(status: int, message: str) -> int:
    tqdm.write(message, sys.stderr)
    return status


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Log lines and warnings without Python's decoration, and SIGTERM as clean as Ctrl-C."""
    handler, level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            for category in (InputWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = lambda message, *_, **__: tqdm.write(f"Warning: {message}", sys.stderr)
            yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
        log.removeHandler(handler)
        log.setLevel(level)
