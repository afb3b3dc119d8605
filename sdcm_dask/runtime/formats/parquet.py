"""Our own Parquet files: tables in numbered parts, written to be read fast."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sdcm_dask.runtime.files import is_local, names, reading, writing

_NARROWED = {b"read as": b"double"}
_LONG_COLUMN, _FIRST_ROWS, _FEW_VALUES = 100_000, 256, 3


def part_name(number: int) -> str:
    """The name of one file of a table that is stored in several."""
    return f"part-{number:05d}.parquet"


def find_parts(folder: str) -> list[str]:
    """The paths of a folder's files that `part_name` named, in order."""
    return [f"{folder}/{name}" for name in names(folder) if re.fullmatch(r"part-\d+\.parquet", name)]


def write_parquet(table: pa.Table, path: str, **options: Any) -> None:
    """Write a table; only text is dictionary-encoded, since numbers here seldom repeat."""
    text = [f.name for f in table.schema if _is_text(f.type)]
    with writing(path) as file:
        pq.write_table(table, file, **{"use_dictionary": text, **options})


def write_plain(table: pa.Table, path: str, nullable: bool = True) -> None:
    """Write a table that is read again and again.

    Columns that cannot be null are twice as fast, both ways. Unless it is `nullable`, each column that has no nulls is
    written so. The readers here undo that, so that all parts of a table have one schema.
    """
    if not nullable:
        columns = zip(table.schema, table.columns, strict=True)
        schema = pa.schema(field.with_nullable(_may_be_null(column)) for field, column in columns)
        table = pa.Table.from_arrays(table.columns, schema=schema)
    options = {"compression": "none", "write_statistics": False, "write_batch_size": 1 << 14}
    repeating = [name for name in table.column_names if _repeats(table[name])]
    write_parquet(table, path, use_dictionary=repeating, **options)


def _repeats(column: pa.ChunkedArray) -> bool:
    """Whether a column is text, or is long and starts with very few values, as labels and weights do."""
    if _is_text(column.type):
        return True
    is_wide = column.type in (pa.float64(), pa.int32())
    return is_wide and len(column) >= _LONG_COLUMN and len(column[:_FIRST_ROWS].unique()) <= _FEW_VALUES


def _is_text(type: pa.DataType) -> bool:
    return bool(pa.types.is_string(type) or pa.types.is_large_string(type))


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


def _as_read(schema: pa.Schema, widen: bool = True) -> pa.Schema:
    """With every column nullable, and those that were `narrowed` as doubles."""
    fields = (
        pa.field(f.name, pa.float64()) if widen and f.metadata == _NARROWED else f.with_nullable(True)
        for f in schema
    )
    return pa.schema(fields, schema.metadata)


def read_parquet(path: str, columns: Sequence[str] | None = None, *, as_stored: bool = False) -> pa.Table:
    with pa.OSFile(path) if is_local(path) else reading(path) as file:
        table = pq.ParquetFile(file).read(columns, use_threads=False)
    schema = _as_read(table.schema, widen=not as_stored)
    return table if schema == table.schema else pa.Table.from_arrays(table.columns, schema=schema)


def parquet_batches(path: str, columns: Sequence[str], rows: int) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield (first row number, batch) pairs. Small batches reuse memory, which is much faster than one read."""
    with pa.OSFile(path) if is_local(path) else reading(path) as file:
        reader = pq.ParquetFile(file, buffer_size=1 << 18 if is_local(path) else 0, pre_buffer=False)
        start, schema = 0, None
        for batch in reader.iter_batches(rows, columns=columns, use_threads=False):
            schema = schema or _as_read(batch.schema)
            yield (
                start,
                batch if schema == batch.schema else pa.RecordBatch.from_arrays(batch.columns, schema=schema),
            )
            start += len(batch)


def parquet_schema(path: str) -> pa.Schema:
    with reading(path) as file:
        return _as_read(pq.read_schema(file))
