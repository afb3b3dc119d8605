"""The columns whose type says that they are categories, as pandas, Polars, Arrow and Parquet keep it."""

from typing import Any

import pyarrow as pa

from sdcm_dask.files.column_names import header_names

Categories = dict[str, list[str]]
"""Each such column, with its levels from the lowest up if they have an order, and else with none."""


def frame_categories(frame: Any) -> Categories:
    if isinstance(frame, pa.Table):
        return arrow_categories(frame)
    return {
        name: list(map(str, dtype.categories)) if dtype.ordered else []
        for name, dtype in zip(header_names(frame.columns), frame.dtypes, strict=True)
        if dtype.name == "category"
    }


def arrow_categories(table: pa.Table) -> Categories:
    """From any rows of a table. Parquet keeps a category of numbers only in what pandas notes about it."""
    noted = (table.schema.pandas_metadata or {}).get("columns", [])
    from_pandas = {one["field_name"] for one in noted if one.get("pandas_type") == "categorical"}
    found: Categories = {}
    for name, field, column in zip(
        header_names(table.column_names), table.schema, table.columns, strict=True
    ):
        if pa.types.is_dictionary(field.type) and field.type.ordered and column.num_chunks:
            found[name] = list(map(str, column.chunk(0).dictionary.to_pylist()))
        elif pa.types.is_dictionary(field.type) or field.name in from_pandas:
            found[name] = []
    return found
