"""Regroup rows through files: each write makes one Arrow file with a record batch for every bucket.

Files outlive a dead worker, and a reader touches its own bucket's bytes alone.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.batches import write_batches
from sdcm_dask.runtime.tasks import Tasks, Wrapped

_IN_BYTES = {b"in bytes": b"double"}
_GLANCE = 64  # Values to try first, since a cast that fails still reads them all.


class Buckets:
    """What a task of `shuffle_by` writes its rows to. There are `count` buckets."""

    def __init__(self, prefix: str, count: int) -> None:
        self.prefix, self.count = prefix, count
        self.paths: list[str] = []

    def write(self, table: pa.Table, bucket: np.ndarray) -> None:
        """Write row i of `table` into bucket `bucket[i]`, keeping the rows' order within a bucket."""
        if self.count > 1:
            narrow = bucket.astype(
                np.min_scalar_type(self.count), copy=False
            )  # NumPy radix-sorts short integers.
            table = table.take(np.argsort(narrow, kind="stable"))
        self.write_sorted(table, np.bincount(bucket, minlength=self.count))

    def write_sorted(self, table: pa.Table, sizes: np.ndarray) -> None:
        """Write rows that already stand in bucket order, `sizes[j]` of them in bucket j."""
        columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table]
        fields, stored = zip(*map(_in_bytes, table.schema, columns), strict=True)
        batch = pa.RecordBatch.from_arrays(list(stored), schema=pa.schema(fields, table.schema.metadata))
        starts = (np.cumsum(sizes) - sizes).tolist()
        self.write_each(batch.slice(start, size) for start, size in zip(starts, sizes.tolist(), strict=True))

    def write_each(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Write a batch for each bucket in turn, and hold one at a time."""
        self.paths.append(f"{self.prefix}-{len(self.paths)}.arrow")
        write_batches(batches, self.paths[-1])


class Bucket(NamedTuple):
    """The rows of one bucket, in the files of all writers."""

    paths: Sequence[str]
    number: int

    def pieces(self) -> Iterator[pa.RecordBatch]:
        for path in self.paths:
            with pa.OSFile(path) if files.is_local(path) else files.reading(path) as file:
                yield _as_written(pa.ipc.open_file(file).get_batch(self.number))

    def read(self) -> pa.Table:
        """There must be at least one file."""
        return pa.Table.from_batches(list(self.pieces()))


def _in_bytes(field: pa.Field, column: pa.Array) -> tuple[pa.Field, pa.Array]:
    """Doubles that are all small whole numbers, as labels and weights often are, take a byte each."""
    if field.type == pa.float64() and not field.metadata:
        with suppress(pa.ArrowInvalid):
            column[:_GLANCE].cast(pa.uint8())
            if not np.signbit(
                column.to_numpy(zero_copy_only=False)
            ).any():  # A cast would lose the sign of -0.
                return field.with_type(pa.uint8()).with_metadata(_IN_BYTES), column.cast(pa.uint8())
    return field, column


def _as_written(batch: pa.RecordBatch) -> pa.RecordBatch:
    for number, field in enumerate(batch.schema):
        if field.metadata == _IN_BYTES:
            wide = field.with_type(pa.float64()).remove_metadata()
            batch = batch.set_column(number, wide, batch[number].cast(pa.float64()))
    return batch


class Shuffled(NamedTuple):
    """The `buckets`, and what each writing task returned."""

    buckets: list[Bucket]
    results: list[Any]


def shuffle_by(
    tasks: Tasks,
    name: str,
    write: Callable[..., Any],
    count: int,
    folder: str,
    /,
    *columns: Sequence[Any],
    **shared: Any,
) -> Shuffled:
    """Run `write(buckets, *row, **shared)` for each row of `columns`, with `count` buckets in `folder`."""
    prefixes = [f"{folder}/{name}-{row}" for row in range(len(columns[0]))]
    found = tasks.run_reading(name, Wrapped(partial(_written, count), write), prefixes, *columns, **shared)
    paths = tuple(path for written, _ in found for path in written)
    return Shuffled([Bucket(paths, number) for number in range(count)], [result for _, result in found])


def _written(
    count: int, write: Callable[..., Any], prefix: str, /, *row: Any, **shared: Any
) -> tuple[list[str], Any]:
    buckets = Buckets(prefix, count)
    return buckets.paths, write(buckets, *row, **shared)
