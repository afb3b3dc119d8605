"""Our own Parquet files: tables in numbered parts, written to be read fast."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sdcm_dask.runtime.files import is_local, names, reading, writing

_NARROWED = {b"read as": b"double"}


def part_name(number: int) -> str:
    """The name of one file of a table that is stored in several."""
    return f"part-{number:05d}.parquet"


def find_parts(folder: str) -> list[str]:
    """The paths of a folder's files that `part_name` named, in order."""
    return [f"{folder}/{name}" for name in names(folder) if re.fullmatch(r"part-\d+\.parquet", name)]


def write_parquet(table: pa.Table, path: str, **options: Any) -> None:
    """Write a table; only text is dictionary-encoded, since numbers here seldom repeat."""
    text = [f.name for f in table.schema if pa.types.is_string(f.type) or pa.types.is_large_string(f.type)]
    with writing(path) as file:
        pq.write_table(table, file, **{"use_dictionary": text, **options})


def write_plain(table: pa.Table, path: str, nullable: bool = True) -> None:
    """Write a table that is read again and again.

    Columns that cannot be null are twice as fast, both ways. Unless it is `nullable`, each column that has no nulls is
    written so. `read_parquet` undoes that, so that all parts of a table have one schema.
    """
    if not nullable:
        columns = zip(table.schema, table.columns, strict=True)
        schema = pa.schema(field.with_nullable(_may_be_null(column)) for field, column in columns)
        table = pa.Table.from_arrays(table.columns, schema=schema)
    write_parquet(table, path, compression="none", write_statistics=False, write_batch_size=1 << 14)


def _may_be_null(column: pa.ChunkedArray) -> bool:
    return bool(column.null_count) or pa.types.is_null(column.type)


def narrowed(table: pa.Table, columns: Collection[str]) -> pa.Table:
    """Hold these columns of doubles, which lose nothing by it, in single precision. They are read as doubles again."""
    fields = (
        pa.field(f.name, pa.float32(), metadata=_NARROWED) if f.name in columns else f for f in table.schema
    )
    return table.cast(pa.schema(fields)) if columns else table


def narrowed_as(table: pa.Table, stored: pa.Schema) -> pa.Table:
    """Mark the columns again that were `narrowed` in the table of that schema, from which this one was made."""
    names = [field.name for field in stored if field.metadata == _NARROWED]
    return narrowed(table, names)


def _widened(schema: pa.Schema) -> pa.Schema:
    fields = (pa.field(f.name, pa.float64()) if f.metadata == _NARROWED else f for f in schema)
    return pa.schema(fields, schema.metadata)


def read_parquet(path: str, columns: Sequence[str] | None = None, *, as_stored: bool = False) -> pa.Table:
    with pa.OSFile(path) if is_local(path) else reading(path) as file:
        table = pq.ParquetFile(file).read(columns, use_threads=False)
    if not all(field.nullable for field in table.schema):
        schema = pa.schema([field.with_nullable(True) for field in table.schema], table.schema.metadata)
        table = pa.Table.from_arrays(table.columns, schema=schema)
    return table if as_stored or (schema := _widened(table.schema)) == table.schema else table.cast(schema)


def parquet_batches(path: str, columns: Sequence[str], rows: int) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield (first row number, batch) pairs. Small batches reuse memory, which is much faster than one read."""
    with pa.OSFile(path) if is_local(path) else reading(path) as file:
        reader = pq.ParquetFile(file, buffer_size=1 << 18 if is_local(path) else 0, pre_buffer=False)
        start, narrow = 0, any(field.metadata == _NARROWED for field in reader.schema_arrow)
        for batch in reader.iter_batches(rows, columns=columns, use_threads=False):
            yield start, batch.cast(_widened(batch.schema)) if narrow else batch
            start += len(batch)


def parquet_schema(path: str) -> pa.Schema:
    with reading(path) as file:
        return _widened(pq.read_schema(file))
