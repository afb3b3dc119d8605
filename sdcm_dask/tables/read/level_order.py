"""The order of an ordered category's levels, which pandas, Arrow and Parquet keep."""

import pyarrow as pa

from sdcm_dask.tables.columns import header_names
from sdcm_dask.tables.read.parquet import ParquetLayout
from sdcm_dask.tables.read.partitions import open_parquet
from sdcm_dask.tables.read.sources import Source


def level_order(source: Source, column: str) -> list[str]:
    """The levels of a column from the lowest up, or none if it is not an ordered category."""
    if (frame := source.frame) is None:
        layouts = [one for one in source.layouts if isinstance(one, ParquetLayout) and one.fragments]
        if not layouts or column not in (fragment := layouts[0].fragments[0]).stored:
            return []
        with open_parquet(fragment.path) as file:
            return _of_arrow(next(file.iter_batches(1, fragment.row_groups, [fragment.stored[column]]))[0])
    names = header_names(frame.column_names if isinstance(frame, pa.Table) else frame.columns)
    if column not in names:
        return []
    if isinstance(frame, pa.Table):
        return _of_arrow(frame[names.index(column)].chunk(0))
    dtype = frame.dtypes.iloc[names.index(column)]
    return list(map(str, dtype.categories)) if getattr(dtype, "ordered", False) else []


def _of_arrow(values: pa.Array) -> list[str]:
    ordered = pa.types.is_dictionary(values.type) and values.type.ordered
    return list(map(str, values.dictionary.to_pylist())) if ordered else []
