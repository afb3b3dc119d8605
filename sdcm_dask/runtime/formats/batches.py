"""NumPy arrays as Arrow record batches, and Arrow files of those. A matrix becomes a column of lists of one size."""

import os
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa

from sdcm_dask.runtime import files

Arrays = dict[str, np.ndarray]


def as_batch(arrays: Mapping[str, np.ndarray]) -> pa.RecordBatch:
    """Arrays of equal length. Arrow has no lists of size 0, so such a matrix becomes a column of nulls."""
    columns = {}
    for name, array in arrays.items():
        flat = pa.array(np.ascontiguousarray(array).ravel())
        if array.ndim == 1:
            columns[name] = flat
        else:
            columns[name] = (
                pa.FixedSizeListArray.from_arrays(flat, array.shape[1])
                if array.shape[1]
                else pa.nulls(len(array))
            )
    return pa.record_batch(columns)


def as_arrays(batch: pa.RecordBatch) -> Arrays:
    """The reverse of `as_batch`, without a copy. A matrix without columns comes back in single precision."""
    arrays = {}
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if pa.types.is_fixed_size_list(column.type):
            arrays[name] = column.flatten().to_numpy().reshape(len(column), column.type.list_size)
        elif pa.types.is_null(column.type):
            arrays[name] = np.empty((len(column), 0), np.float32)
        else:
            arrays[name] = column.to_numpy(zero_copy_only=False)
    return arrays


def as_one_row(arrays: Mapping[str, np.ndarray]) -> pa.RecordBatch:
    """Arrays of any lengths, each flattened into a list. `batch[name].values` gives one back."""
    lists = {name: pa.array(array.ravel()) for name, array in arrays.items()}
    return pa.record_batch(
        {name: pa.LargeListArray.from_arrays([0, len(one)], one) for name, one in lists.items()}
    )


def write_batches(batches: Iterable[pa.RecordBatch], path: str) -> None:
    """Write at least one batch, and hold one at a time."""
    batches = iter(batches)
    first = next(batches)
    with files.writing(path) as file, pa.ipc.new_file(file, first.schema) as writer:
        writer.write_batch(first)
        del first
        for batch in batches:
            writer.write_batch(batch)


def mapped_batch(path: str) -> pa.RecordBatch:
    """The first batch of a file. Windows could not replace a folder with a mapped file, and reads it."""
    if files.is_local(path) and os.name == "posix":
        return pa.ipc.open_file(pa.memory_map(path)).get_batch(0)
    with files.reading(path) as file:
        return pa.ipc.open_file(file).get_batch(0)
