"""Copy Feather, ORC and JSON-lines files to Parquet, with the types that they have."""

import io
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.categories import Categories, arrow_categories
from sdcm_dask.files.charsets import open_text, sniff_encoding
from sdcm_dask.files.column_names import header_names
from sdcm_dask.files.in_memory import attribute_columns, cell_array
from sdcm_dask.files.partitions import (
    batched,
    corrupt_file,
    explain_open_errors,
    partition_rows,
    without_dictionaries,
    write_fragment,
)
from sdcm_dask.files.staging import StagedFile
from sdcm_dask.runtime import files

_CHUNK_CHARACTERS = 1 << 23


@dataclass(frozen=True)
class ArrowLayout:
    """The format and the columns of one such file."""

    path: str
    format: str
    columns: list[str]
    categories: Categories

    def without_header(self) -> "ArrowLayout":
        return self


def arrow_layout(path: str, format: str) -> ArrowLayout:
    """A JSON line may leave out any key, so all lines are read to find the columns."""
    names: dict[str, None] = {}
    for table in _tables(path, format):
        if format != "JSON lines":
            return ArrowLayout(path, format, header_names(table.column_names), arrow_categories(table))
        names |= dict.fromkeys(header_names(table.column_names))
    return ArrowLayout(path, format, list(names), {})


def stage_arrow(layout: ArrowLayout, prefix: str) -> StagedFile:
    """Copy a file's rows to Parquet files whose paths start with `prefix`."""

    def pieces() -> Iterator[pa.Table]:
        step = partition_rows(len(layout.columns))
        for table in _tables(layout.path, layout.format):
            given = dict(zip(header_names(table.column_names), table.columns, strict=True))
            table = pa.table({name: given.get(name, pa.nulls(len(table))) for name in layout.columns})
            yield from (without_dictionaries(table.slice(row, step)) for row in range(0, len(table), step))

    fragments = [write_fragment(table, f"{prefix}-{k}.parquet") for k, table in enumerate(batched(pieces()))]
    return StagedFile(layout.path, fragments)


def _tables(path: str, format: str) -> Iterator[pa.Table]:
    with explain_open_errors(path):
        try:
            yield from ARROW_READERS[format](path)
        except (FileNotFoundError, PermissionError):
            raise
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise corrupt_file(path, error) from None


def _feather(path: str) -> Iterator[pa.Table]:
    """Feather's first version, its second, which is Arrow's file format, and Arrow's stream format."""
    with files.reading(path) as file:
        start = file.read(6)
        file.seek(0)
        if start.startswith(b"FEA1"):
            from pyarrow import feather

            yield feather.read_table(file)
            return
        if start == b"ARROW1":
            reader = pa.ipc.open_file(file)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = reader = pa.ipc.open_stream(file)
        yield from (pa.Table.from_batches([batch]) for batch in batches)
        yield reader.schema.empty_table()


def _orc(path: str) -> Iterator[pa.Table]:
    from pyarrow import orc

    with files.reading(path) as file:
        reader = orc.ORCFile(file)
        yield from (pa.Table.from_batches([reader.read_stripe(k)]) for k in range(reader.nstripes))
        yield reader.schema.empty_table()


def _json_lines(path: str) -> Iterator[pa.Table]:
    """A nested object gives a column for each of its keys, such as `address.city`."""
    first_line = 1
    with open_text(path, sniff_encoding(path)) as file:
        while lines := file.readlines(_CHUNK_CHARACTERS):
            table = _of_one_type_each("".join(lines).encode())
            table = _line_by_line(path, lines, first_line) if table is None else table
            while any(map(pa.types.is_struct, table.schema.types)):
                table = table.flatten()
            yield table
            first_line += len(lines)


def _of_one_type_each(data: bytes) -> pa.Table | None:
    """Parse lines with Arrow. Returns None if a key has values of several types, or numbers that it would round."""
    from pyarrow import json as arrow_json

    try:
        options = arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        table = arrow_json.read_json(io.BytesIO(data), options)
    except pa.ArrowInvalid:
        return None
    floats = [column for column in table.columns if pa.types.is_floating(column.type)]
    return None if any((pc.max(pc.abs(column)).as_py() or 0) >= 2**53 for column in floats) else table


def _line_by_line(path: str, lines: list[str], first_line: int) -> pa.Table:
    records = []
    for number, line in enumerate(lines, first_line):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except ValueError:
            record = None
        if not isinstance(record, dict):
            raise InputError(
                f"{path}, line {number:,}, is not one whole JSON object. Mend that line, or export the file again."
            )
        records.append(record)
    return pa.table({name: cell_array(values) for name, values in attribute_columns(records).items()})


ARROW_READERS: dict[str, Callable[[str], Iterator[pa.Table]]] = {
    "Feather": _feather,
    "ORC": _orc,
    "JSON lines": _json_lines,
}
