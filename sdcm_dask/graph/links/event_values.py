"""The shared values of events: one value in each cell of a link column, and the key that stands for it."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import id_keys, plain_ids
from sdcm_dask.graph.links.link_tables import LinkReading
from sdcm_dask.graph.links.link_values import shared_values
from sdcm_dask.options import TableOptions

NO_KEY = np.uint64(0)
"""That of a blank cell. The key of every value is odd."""


class CellValues(NamedTuple):
    """Each cell's value as text, or null; and how many cells held a list, of which that is the first item."""

    text: pa.Array
    lists: int = 0


def cell_values(column: pa.Array, options: TableOptions, where: str) -> CellValues:
    """Blanks and placeholders are null, as in a link table."""
    column = cells.flat(column)
    if pa.types.is_integer(column.type) and not options.na_values:
        return CellValues(column.cast(pa.string()))
    if column.null_count == len(column):
        return CellValues(pa.nulls(len(column), pa.string()))
    reading = LinkReading(ignore=tuple(options.na_values), keep=tuple(options.not_missing))
    if column.type == pa.string():  # The patterns then run once for each distinct value.
        coded = pc.dictionary_encode(column)
        text, sizes = _first_items(coded.dictionary, reading, where)
        return CellValues(
            text.take(coded.indices), int((sizes > 1)[coded.indices.drop_null().to_numpy()].sum())
        )
    text, sizes = _first_items(column, reading, where)
    return CellValues(text, int((sizes > 1).sum()))


def _first_items(column: pa.Array, reading: LinkReading, where: str) -> tuple[pa.Array, np.ndarray]:
    rows, values = shared_values(column, reading, where)
    sizes = np.bincount(rows, minlength=len(column))
    return values.take(pa.array(np.cumsum(sizes) - sizes, mask=sizes == 0)), sizes


def keys_of(values: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Of ids, or of values as `cell_values` gives them."""
    values = cells.flat(values)
    keys = id_keys(values if values.type == pa.string() else plain_ids(values)).high | np.uint64(1)
    return np.where(cells.mask(values.is_null()), NO_KEY, keys) if values.null_count else keys
