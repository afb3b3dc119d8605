"""Choose the spans of time over which a value's events and labels are counted, from the table's own gaps."""

from collections.abc import Sequence

import numpy as np
from msgspec import structs

from sdcm_dask.graph.links.event_values import NO_KEY
from sdcm_dask.graph.store import Store
from sdcm_dask.history.blocks import read_keys
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.records import LIVES, HistoryPlan, Role

_LATEST_EVENTS = 200_000  # Whose gaps are measured.
_SHORT_GAP = 0.1  # The share of a value's gaps that are shorter than its shortest life.
_LONG_LIFE = 1 / 8  # Of the time that the events span.
_LEAST_RANGE = 64  # From the shortest life to the longest.
_HORIZON = 4  # Times the span.


def plan_history(
    tasks: Tasks,
    store: Store,
    roles: Sequence[Role],
    numbers: Sequence[str],
    base_rate: float,
    span: tuple[float, float],
) -> HistoryPlan:
    """`span` has the times of the first and the last event."""
    length = (span[1] - span[0]) or 1.0
    long_life = _LONG_LIFE * length
    gaps = tasks.run_one("measure-gaps", _short_gaps, store, len(roles))
    planned = [
        structs.replace(
            role, lives=tuple(np.geomspace(min(gap, long_life / _LEAST_RANGE), long_life, LIVES).tolist())
        )
        for role, gap in zip(roles, gaps, strict=True)
    ]
    return HistoryPlan(tuple(planned), tuple(numbers), base_rate, span[0], long_life, _HORIZON * length)


def _short_gaps(store: Store, roles: int) -> list[float]:
    """For each role, a short time from one event of a value to the next; infinity if no value came twice."""
    pieces: list[tuple[np.ndarray, np.ndarray]] = []
    for block in reversed(store.numbers):
        if sum(len(times) for times, _ in pieces) < _LATEST_EVENTS:
            pieces.insert(0, (store.times(block), read_keys(store, block, roles)[1]))
    times, keys = (np.concatenate(items)[-_LATEST_EVENTS:] for items in zip(*pieces, strict=True))
    found = []
    for own in keys.T:
        order = np.argsort(own, kind="stable")
        gaps = np.diff(times[order])[(np.diff(own[order]) == 0) & (own[order[1:]] != NO_KEY)]
        found.append(float(np.quantile(gaps[gaps > 0], _SHORT_GAP)) if gaps.any() else np.inf)
    return found
