"""Files at any fsspec path. A path is text: absolute on a local disk, a URL elsewhere."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq

PathLike = str | os.PathLike[str]


def resolve(path: PathLike) -> str:
    """Convert a user's path to an absolute path or URL, which means the same in every process."""
    text = os.fspath(path).removeprefix("file://")
    return os.path.abspath(os.path.expanduser(text)) if is_local(text) else text.rstrip("/")


def is_local(path: str) -> bool:
    return "://" not in path


def filesystem(path: str) -> Any:
    """Return a path's fsspec file system with its cache cleared, since other processes write there too."""
    system = fsspec.core.url_to_fs(path)[0]
    system.invalidate_cache()
    return system


def exists(path: str) -> bool:
    return bool(filesystem(path).exists(path))


def names(folder: str) -> list[str]:
    """List the names in a folder, sorted. A missing folder gives an empty list."""
    try:
        entries = filesystem(folder).ls(folder, detail=False)
    except FileNotFoundError:
        return []
    return sorted(entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries)


def part_name(number: int) -> str:
    """The name of one file of a table that is stored in several."""
    return f"part-{number:05d}.parquet"


def find_parts(folder: str) -> list[str]:
    """The paths of a folder's files that `part_name` named, in order."""
    return [f"{folder}/{name}" for name in names(folder) if re.fullmatch(r"part-\d+\.parquet", name)]


def stamp(path: str) -> list[str]:
    """Return a fingerprint that changes when a file does, or any file in a folder or matched by a pattern."""
    system = filesystem(path)
    found = system.find(path) or [name for match in system.glob(path) for name in system.find(match)]
    return [f"{name} {system.ukey(name)}" for name in found]


def remove(path: str) -> None:
    """Delete a file or a folder, if it is there."""
    with suppress(FileNotFoundError):
        if not is_local(path):
            filesystem(path).rm(path, recursive=True)
        elif os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.remove(path)


@contextmanager
def reading(path: str) -> Iterator[IO[bytes]]:
    """Open a file for binary reading, with seeking."""
    with open(path, "rb") if is_local(path) else filesystem(path).open(path, "rb") as file:
        yield file


@contextmanager
def writing(path: str) -> Iterator[IO[bytes]]:
    """Open a file for atomic binary writing: it appears only if the block ends without an error."""
    if not is_local(path):
        file = filesystem(path).open(path, "wb", autocommit=False)
        try:
            with file:
                yield file
        except BaseException:
            file.discard()
            raise
        file.commit()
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


def write_parquet(table: pa.Table, path: str, **options: Any) -> None:
    """Write a table; only text is dictionary-encoded, since numbers here seldom repeat."""
    text = [f.name for f in table.schema if pa.types.is_string(f.type) or pa.types.is_large_string(f.type)]
    with writing(path) as file:
        pq.write_table(table, file, **{"use_dictionary": text, **options})


def read_parquet(path: str, columns: Sequence[str] | None = None) -> pa.Table:
    with pa.OSFile(path) if is_local(path) else reading(path) as file:
        return pq.ParquetFile(file).read(columns, use_threads=False)


def parquet_batches(path: str, columns: Sequence[str], rows: int) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield (first row number, batch) pairs. Small batches reuse memory, which is much faster than one read."""
    with pa.OSFile(path) if is_local(path) else reading(path) as file:
        reader = pq.ParquetFile(file, buffer_size=1 << 18 if is_local(path) else 0, pre_buffer=False)
        start = 0
        for batch in reader.iter_batches(rows, columns=columns, use_threads=False):
            yield start, batch
            start += len(batch)


def parquet_schema(path: str) -> pa.Schema:
    with reading(path) as file:
        return pq.read_schema(file)
