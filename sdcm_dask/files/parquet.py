"""The layout of users' Parquet files: columns, hive partitions and pandas indexes."""

import re
from dataclasses import dataclass, field
from itertools import islice
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from sdcm_dask.files.categories import Categories, arrow_categories
from sdcm_dask.files.column_names import header_names
from sdcm_dask.files.headers import has_end_names
from sdcm_dask.files.partitions import Fragment, open_parquet, partition_rows

UNNAMED_INDEX = "__index_level_0__"
_INDEX_LEVEL = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True)
class ParquetLayout:
    """The columns of one Parquet file, and the fragments that hold its rows."""

    columns: list[str]
    fragments: list[Fragment]
    categories: Categories = field(default_factory=dict)


def is_row_index(name: str) -> bool:
    """Whether a column is a pandas index without a name, which is used only when asked for."""
    return bool(_INDEX_LEVEL.fullmatch(name))


def with_index(columns: list[str], levels: list[str]) -> list[str]:
    """Put index levels before the columns, as pandas does, unless the columns start with an edge's ends."""
    return columns + levels if len(columns) > 1 and has_end_names(columns) else levels + columns


def hive_values(path: str, root: str) -> dict[str, str | None]:
    """The `name=value` folders between a table's root and one of its files."""
    folders = path.removeprefix(root).split("/")[:-1]
    pairs = [folder.split("=", 1) for folder in folders if "=" in folder]
    return {unquote(k): None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, v in pairs}


def parquet_layout(path: str, root: str) -> ParquetLayout:
    """Read a file's metadata, and split its row groups into fragments that suit one task."""
    with open_parquet(path) as file:
        schema = file.schema_arrow
        sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        categories = _categories(file)
    names = header_names(schema.names)
    stored = dict(zip(names, schema.names, strict=True))
    constants = {name: value for name, value in hive_values(path, root).items() if name not in stored}
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = {
        str(level["name"] or UNNAMED_INDEX): (level["start"], level["step"])
        for level in index
        if isinstance(level, dict)
        and level["name"] not in stored
        and len(range(level["start"], level["stop"], level["step"])) == sum(sizes)
    }
    levels = [*(level for level in index if isinstance(level, str) and level in stored), *ranges]
    names = with_index([name for name in names if name not in levels], levels)

    fragments = []
    first = done = rows = 0
    for stop, size in enumerate(sizes, 1):
        rows += size
        if stop == len(sizes) or rows + sizes[stop] > partition_rows(len(names)):
            shifted = {name: (start + done * step, step) for name, (start, step) in ranges.items()}
            if rows:
                fragments.append(Fragment(path, rows, stored, tuple(range(first, stop)), constants, shifted))
            first = stop
            done = done + rows
            rows = 0
    return ParquetLayout([*names, *constants], fragments, categories)


def _categories(file: pq.ParquetFile) -> Categories:
    """The order of a category's levels is not in the schema, so one row of such columns is read."""
    schema = file.schema_arrow
    ordered = [one.name for one in schema if pa.types.is_dictionary(one.type) and one.type.ordered]
    first = list(islice(file.iter_batches(1, columns=ordered), 1)) if ordered else []
    found = arrow_categories(pa.Table.from_batches([], schema))
    return found | (arrow_categories(pa.Table.from_batches(first)) if first else {})
