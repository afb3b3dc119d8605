"""Regroup rows through files: each writer makes one Arrow file with a record batch for every bucket.

Files outlive a dead worker, and a reader touches its own bucket's bytes alone.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from sdcm_dask.runtime import files


def write_buckets(table: pa.Table, bucket: np.ndarray, buckets: int, path: str) -> None:
    """Write row i of `table` into bucket `bucket[i]`, keeping the rows' order within a bucket."""
    if buckets > 1:
        narrow = bucket.astype(np.min_scalar_type(buckets), copy=False)  # NumPy radix-sorts short integers.
        table = table.take(np.argsort(narrow, kind="stable"))
    write_sorted_buckets(table, np.bincount(bucket, minlength=buckets), path)


def write_sorted_buckets(table: pa.Table, sizes: np.ndarray, path: str) -> None:
    """Write rows that already stand in bucket order, `sizes[j]` of them in bucket j."""
    columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table]
    batch = pa.RecordBatch.from_arrays(columns, schema=table.schema)
    with files.writing(path) as file, pa.ipc.new_file(file, batch.schema) as writer:
        start = 0
        for size in sizes.tolist():
            writer.write_batch(batch.slice(start, size))
            start += size


def bucket_pieces(paths: Sequence[str], bucket: int) -> Iterator[pa.RecordBatch]:
    """Yield one bucket's rows from each writer's file in turn."""
    for path in paths:
        with pa.OSFile(path) if files.is_local(path) else files.reading(path) as file:
            yield pa.ipc.open_file(file).get_batch(bucket)


def read_bucket(paths: Sequence[str], bucket: int) -> pa.Table:
    """One bucket's rows from all writers, of which there is at least one."""
    return pa.Table.from_batches(list(bucket_pieces(paths, bucket)))
