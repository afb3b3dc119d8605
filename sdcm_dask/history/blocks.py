"""A block of a store of events in memory: its events, its labels' arrivals, and its columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.store import Store
from sdcm_dask.history.books import Arrivals, Events, followed_numbers
from sdcm_dask.history.layout import HistoryLayout
from sdcm_dask.tables.time.records import HistoryPlan

Array = np.ndarray


def key_column(role: int) -> str:
    return f"key_{role}"


def text_column(role: int) -> str:
    return f"value_{role}"


def read_keys(store: Store, block: int, roles: int) -> tuple[Array, Array]:
    """The keys of the events' ids, and those of their values as events by roles."""
    ids, *keys = store.arrays(
        "events", block, id=np.uint64, **{key_column(k): np.uint64 for k in range(roles)}
    ).values()
    return ids, np.column_stack(keys) if keys else np.empty((len(ids), 0), np.uint64)


def read_events(store: Store, block: int, plan: HistoryPlan, until: float) -> Events:
    """Events at or after `until` read the ledgers, and do not join them."""
    times, features = store.times(block), store.read("features", block, list(plan.numbers))
    numbers = followed_numbers([features[name].to_numpy() for name in plan.numbers], len(times))
    return Events(times, *read_keys(store, block, len(plan.roles)), numbers, times < until)


class LabelTimes(NamedTuple):
    """For each event: when it is presumed negative, found negative and found positive. Infinity means never."""

    presumed: Array
    negative: Array
    positive: Array

    @classmethod
    def of(cls, store: Store, block: int) -> "LabelTimes":
        timing = store.recipe.timing
        assert timing is not None
        time, arrived, outcome = store.arrays(
            "nodes", block, time=np.float64, arrived=np.float64, outcome=np.float64
        ).values()
        arrived[np.isnan(arrived)] = np.inf
        due = np.inf if timing.good_after is None else timing.clock.after(time, timing.good_after)
        return cls(
            *(
                np.where(kept, when, np.inf)
                for kept, when in [(due < arrived, due), (outcome == 0, arrived), (outcome == 1, arrived)]
            )
        )

    def arrivals(self, keys: Array, until: float) -> Arrivals:
        """Those before `until`, in no order. A negative label only confirms a presumption, and is not among them."""
        counts_as_negative = np.minimum(self.presumed, self.negative)
        no, yes = np.flatnonzero(counts_as_negative < until), np.flatnonzero(self.positive < until)
        overturned = np.where(np.isfinite(self.presumed[yes]), self.presumed[yes], np.nan)
        return Arrivals(
            np.append(counts_as_negative[no], self.positive[yes]),
            keys[np.append(no, yes)],
            np.arange(len(no) + len(yes)) >= len(no),
            np.append(np.full(len(no), np.nan), overturned),
        )


def read_columns(
    store: Store, block: int, rows: Array | None = None, names: Sequence[str] | None = None
) -> Array:
    """The sorted `rows`, or all, by the named columns, or all."""
    names = HistoryLayout.of(store.recipe).names if names is None else names
    found = np.empty(
        (store.blocks[block].nodes if rows is None else len(rows), len(names)), np.float32, order="F"
    )
    if found.size:
        for k, values in enumerate(store.read("history", block, list(names)).columns):
            found[:, k] = values.to_numpy() if rows is None else values.to_numpy()[rows]
    return found
