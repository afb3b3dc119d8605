"""Add up large matrices over the blocks, a few at a time."""

from collections.abc import Callable, Sequence
from typing import Any

from sdcm_dask.graph.sizing import matrix_bytes
from sdcm_dask.runtime.tasks import Tasks

_WAVE_BYTES = 32 << 20


def sum_over_blocks(
    tasks: Tasks,
    name: str,
    function: Callable[..., Sequence],
    terms: int,
    /,
    *columns: Sequence[Any],
    **shared: Any,
) -> list[Any]:
    """Add up, item by item, the matrices of `terms` by `terms` that `function` returns for each block.

    Blocks go in waves, so that this process never holds them all. The order of the sum is always the same.
    """
    wave, totals = max(tasks.slots, _WAVE_BYTES // matrix_bytes(terms)), list[Any]()
    for first in range(0, len(columns[0]), wave):
        rows = (column[first : first + wave] for column in columns)
        for items in tasks.shifted(first).run(name, function, *rows, **shared):
            totals = (
                [total + item for total, item in zip(totals, items, strict=True)] if totals else list(items)
            )
    return totals
