"""Files at any fsspec path. A path is text: absolute on a local disk, a URL elsewhere."""

import glob
import hashlib
import json
import os
import re
import shutil
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

import fsspec

from sdcm_dask.errors import InputError

PathLike = str | os.PathLike[str]

_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "memory"}
"""These have no directories, and hold a file back until it is committed. Nothing is assumed of other systems."""
_DATABASE = re.compile(
    r"(?i)(jdbc:\w+:|(sqlite3?|duckdb|postgres(ql)?|mysql|mariadb|mssql|oracle|snowflake|bigquery|redshift|clickhouse"
    r"|trino|presto|hive|databricks|mongodb)(\+\w+)?://)"
)
READ_DATABASE = (
    "Export the table to Parquet or CSV, or pass the result of pandas.read_sql: "
    "databases are read through a frame."
)


def resolve(path: PathLike) -> str:
    """Convert a user's path to an absolute path or URL, which means the same in every process."""
    text = os.fspath(path).removeprefix("file://")
    if database := _DATABASE.match(text):  # The rest of the address may hold a password.
        raise InputError(
            f"{database[0]}... is a database, which is not read from its address. {READ_DATABASE}"
        )
    return os.path.abspath(os.path.expanduser(text)) if is_local(text) else text.rstrip("/")


def pinned(path: PathLike) -> str:
    """As `resolve`, and past relative symbolic links such as `latest`, which may point elsewhere tomorrow.

    An absolute link stays in the path, since it may be how each machine of a cluster finds a shared disk.
    """
    given = resolve(path)
    if not is_local(given) or (parent := os.path.dirname(given)) == given:
        return given
    found = os.path.join(pinned(parent), os.path.basename(given))
    if os.path.islink(found) and os.path.exists(found) and not os.path.isabs(target := os.readlink(found)):
        followed = os.path.normpath(os.path.join(os.path.dirname(found), target))
        return pinned(followed) if os.path.realpath(followed) == os.path.realpath(found) else found
    return found


def is_local(path: str) -> bool:
    return "://" not in path


def filesystem(path: str) -> Any:
    """Return a path's fsspec file system with its cache cleared, since other processes write there too."""
    system = fsspec.filesystem("file") if is_local(path) else fsspec.core.url_to_fs(path)[0]
    system.invalidate_cache()
    return system


def exists(path: str) -> bool:
    return bool(filesystem(path).exists(path))


def is_file(path: str) -> bool:
    if is_local(path):
        return os.path.isfile(path)
    return bool(filesystem(path).isfile(path)) and not filesystem(path).isdir(path)


def version(path: str) -> str | None:
    """Return a text that changes when a file is written again, or None if it is not there."""
    try:
        if not is_local(path):
            return _remote_version(path)
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return f"{found.st_ino} {found.st_mtime_ns} {found.st_size}"


def _remote_version(path: str) -> str:
    """Times will not do: some systems give none, some give whole seconds, and some count a read as a change."""
    info = filesystem(path).info(path)
    if tag := info.get("ETag") or info.get("etag"):
        return str(tag)
    with reading(path) as file:
        return hashlib.sha256(file.read()).hexdigest()


def entries(folder: str) -> dict[str, bool]:
    """Map each name in a folder to whether it is a folder. A link is none, and a missing folder is empty."""
    try:
        if is_local(folder):
            with os.scandir(folder) as found:
                return {entry.name: entry.is_dir(follow_symlinks=False) for entry in found}
        system = filesystem(folder)
        listed = system.ls(folder, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return {}
    itself = system._strip_protocol(folder).strip("/")  # A folder marker is listed within its own folder.
    return {
        name.rpartition("/")[2]: entry["type"] == "directory" or entry["name"].endswith("/")
        for entry in listed
        if (name := entry["name"].strip("/")) != itself
    }


def names(folder: str) -> list[str]:
    """List the names in a folder, sorted. A missing folder gives an empty list."""
    return sorted(entries(folder))


def stamp(path: str) -> list[str]:
    """Return a fingerprint that changes when a file does, or any file in a folder or matched by a pattern."""
    system = filesystem(path)
    found = system.find(path) or [name for match in system.glob(path) for name in system.find(match)]
    return [f"{name} {system.ukey(name)}" for name in found]


def remove(path: str) -> None:
    """Delete a file or a folder, if it is there. The path is never a pattern."""
    for thread in threading.enumerate():
        if (
            isinstance(thread, _Removal)
            and thread.is_alive()
            and any(f"{one}/".startswith(f"{path}/") for one in thread.paths)
        ):
            thread.join()
    _remove(path)


def remove_soon(*paths: str) -> None:
    """Delete working files while other work goes on, since that waits on the disk.

    `remove` on a folder above them waits for this, and reports whatever fails.
    """
    _Removal(paths).start()


class _Removal(threading.Thread):
    def __init__(self, paths: Sequence[str]) -> None:
        super().__init__(name="sdcm-remove")
        self.paths = paths

    def run(self) -> None:
        with suppress(Exception):
            for path in self.paths:
                _remove(path)


def _remove(path: str) -> None:
    with suppress(FileNotFoundError):
        if not is_local(path):
            _remove_remote(path)
        elif os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.remove(path)


def _is_object_store(path: str) -> bool:
    return path.partition("://")[0] in _OBJECT_STORES


def _filesystem_to_change(path: str) -> Any:
    """Some systems, such as FTP and SFTP, cut a URL off at `?`, and so would change another path."""
    system = filesystem(path)
    if "?" in path and "?" not in system._strip_protocol(path):
        raise OSError(f"This file system reads {path} only up to the ?. Choose a path without one")
    return system


def _remove_remote(path: str) -> None:
    """fsspec's `rm` deletes in bulk, but reads `*?[` as a pattern, so it gets only names without them."""
    system = _filesystem_to_change(path)
    if _is_object_store(path) and not any(map(glob.has_magic, [path, *system.find(path)])):
        system.rm(path, recursive=True)
    elif system.info(path)["type"] != "directory":
        _remove_remote_file(system, path)
    else:
        for name, is_folder in entries(path).items():
            with suppress(FileNotFoundError):
                if is_folder:
                    _remove_remote(f"{path}/{name}")
                else:
                    _remove_remote_file(system, f"{path}/{name}")
        if not _is_object_store(path):
            system.rmdir(path)


def _remove_remote_file(system: Any, path: str) -> None:
    try:
        system.rm_file(system._strip_protocol(path))
    except NotImplementedError:
        if glob.has_magic(path):
            raise OSError(f"{path} cannot be deleted safely. Choose a path without *, ? or [") from None
        system.rm(path)


@contextmanager
def reading(path: str) -> Iterator[IO[bytes]]:
    """Open a file for binary reading, with seeking."""
    with open(path, "rb") if is_local(path) else filesystem(path).open(path, "rb") as file:
        yield file


@contextmanager
def writing(path: str) -> Iterator[IO[bytes]]:
    """Open a file for binary writing. It is kept only if the block ends without an error.

    On a local disk and in an object store it appears in one step.
    """
    if not is_local(path):
        with _writing_remote(path) as file:
            yield file
        return
    folder, name = os.path.split(path)
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, f".{name}.{uuid.uuid4().hex}")
    try:
        with open(draft, "wb") as file:
            yield file
        os.replace(draft, path)
    finally:
        remove(draft)


@contextmanager
def _writing_remote(path: str) -> Iterator[IO[bytes]]:
    system = _filesystem_to_change(path)
    if held_back := _is_object_store(path):
        file = system.open(path, "wb", autocommit=False)
    else:
        _make_remote_folder(system, system._parent(path))
        file = system.open(path, "wb")
    try:
        with file:
            yield file
    except BaseException:
        if held_back:
            file.discard()
        else:
            remove(path)
        raise
    if held_back:
        file.commit()


def _make_remote_folder(system: Any, folder: str) -> None:
    """Tasks race to make each level, and every system has its own error for the loser, who tries again.

    A fault that lasts is reported when a file is opened in the folder.
    """
    for _ in folder.split("/"):
        with suppress(Exception):
            system.makedirs(folder, exist_ok=True)
            return
        system.invalidate_cache()


def copy(source: str, target: str) -> None:
    """Copy a file, as a hard link where possible. That is safe because we never change a file in place."""
    if is_local(source) and is_local(target):
        os.makedirs(os.path.dirname(target), exist_ok=True)
        with suppress(OSError):
            return os.link(source, target)
    with reading(source) as original, writing(target) as duplicate:
        shutil.copyfileobj(original, duplicate, 1 << 23)


def write_text(text: str, path: str) -> None:
    with writing(path) as file:
        file.write(text.encode())


def write_json(value: Any, path: str) -> None:
    write_text(json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n", path)


def read_json(path: str) -> Any:
    with reading(path) as file:
        return json.load(file)
