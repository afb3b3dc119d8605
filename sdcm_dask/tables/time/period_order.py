"""Put the periods of a panel in the order of time."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.wording import listed

_NUMBER = re.compile(r"\d+")


def in_order(periods: Iterable[Any], column: str) -> list[Any]:
    """Numbers and dates have an order. So has text that differs in one number, or in several that start with a year."""
    distinct = sorted(set(periods))
    if not distinct or not isinstance(distinct[0], str):
        return distinct
    with suppress(ValueError):
        return sorted(distinct, key=float)
    numbers = {text: _NUMBER.findall(text) for text in distinct}
    alike = len({_NUMBER.sub("0", text) for text in distinct}) == 1
    if not alike or not all(len(found) < 2 or len(found[0]) == 4 for found in numbers.values()):
        raise InputError(
            f"The node table, column {column!r}, has periods whose order is not clear, such as {listed(distinct, 3)}. "
            "Write them as numbers, or as dates with the year first."
        )
    return sorted(distinct, key=lambda text: list(map(int, numbers[text])))


def period_ranks(periods: pa.Array | pa.ChunkedArray, column: str) -> np.ndarray:
    """Each row's place among the distinct periods."""
    ordered = pa.array(in_order(pc.unique(periods).to_pylist(), column), periods.type)
    return pc.index_in(periods, ordered).to_numpy()


def period_text(periods: pa.Array) -> pa.Array:
    """The spelling by which the periods of edges are matched with those of nodes."""
    return pc.replace_substring_regex(periods.cast(pa.string()), r"(?:[ T]00:00:00)?(?:\.0+)?Z?$", "")
