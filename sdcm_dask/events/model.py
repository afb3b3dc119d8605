"""What scores an event from its own features and its history's columns, in a table and in the scorer alike."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.columns.layout import FEATURE, NETWORK, NamedPart
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Recipe, Store
from sdcm_dask.history.blocks import read_columns
from sdcm_dask.history.layout import CLOCK, DISTINCT, LABELS, NUMBER, USE, EventColumn, HistoryLayout
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.manifest import Importance
from sdcm_dask.runtime.tasks import Handle, Tasks

Array = np.ndarray

_SAMPLED_EVENTS = 600


class EventInputs(NamedTuple):
    """Some events: their cleaned features, their times, and events by all the layout's columns."""

    features: pa.Table
    times: Array
    columns: Array


def read_inputs(store: Store, block: int, rows: Array | None = None) -> EventInputs:
    """Of a block's sorted `rows`, or of all."""
    features, times = store.read("features", block), store.times(block)
    if rows is not None:
        features, times = features.take(rows), times[rows]
    return EventInputs(features, times, read_columns(store, block, rows))


def part_of(layout: HistoryLayout, column: EventColumn) -> NamedPart:
    """The part of an explanation that a column belongs to."""
    if column.group == CLOCK:
        return NamedPart(FEATURE, column.statistic)
    words = {
        USE: "use",
        NUMBER: f"usual {column.about}",
        DISTINCT: f"{column.about} values",
        LABELS: "labels",
    }
    name = f"{column.subject}: {words[column.topic]}" if column.topic in words else column.subject
    return NamedPart(NETWORK, name, layout.plan.roles[column.roles[0]].kind)


class EventModel(ABC):
    """`sources` has the part of an explanation that each of the model's inputs belongs to."""

    def __init__(self, recipe: Recipe, sources: Sequence[NamedPart]) -> None:
        self.recipe, self.layout = recipe, HistoryLayout.of(recipe)
        self.parts = list(dict.fromkeys([NamedPart("baseline", "intercept"), *sources]))
        self._to_parts = np.eye(len(self.parts))[[0, *map(self.parts.index, sources)]]

    @abstractmethod
    def log_odds(self, inputs: EventInputs, threads: int = 1) -> Array: ...

    @abstractmethod
    def by_input(self, inputs: EventInputs, quick: bool) -> Array:
        """Events by the baseline and then what each input adds to the log-odds."""

    def contributions(self, inputs: EventInputs, quick: bool = False) -> Array:
        """Events by `parts`. They add up to the log-odds, or roughly if `quick`."""
        return self.by_input(inputs, quick) @ self._to_parts


def predict_blocks(
    tasks: Tasks, store: Store, model: EventModel, only: list[Handle] | None = None
) -> list[Handle]:
    """Each block's probabilities, for all events or for those that the masks `only` mark."""
    shared = {"store": store, "model": tasks.share(model), "threads": tasks.threads_each(len(store.blocks))}
    return tasks.map("score-events", _predict, store.numbers, only or [None] * len(store.blocks), **shared)


def _predict(block: int, only: Array | None, store: Store, model: EventModel, threads: int) -> Array:
    rows = np.arange(store.blocks[block].nodes) if only is None else np.flatnonzero(only)
    found = np.zeros(store.blocks[block].nodes)
    if len(rows):
        found[rows] = LOGISTIC.probability(model.log_odds(read_inputs(store, block, rows), threads))
    return found


def measure_parts(tasks: Tasks, store: Store, model: EventModel) -> list[Importance]:
    """How far each part moves the log-odds from its usual contribution, in a random sample of the events."""
    found = tasks.run("sample-parts", _sample_parts, store.numbers, store=store, model=tasks.share(model))
    contributions = np.vstack(found)
    usual = contributions.mean(0)
    sizes = np.abs(contributions - usual).mean(0)
    return [
        Importance(*row[0], *row[1:]) for row in zip(model.parts, sizes.tolist(), usual.tolist(), strict=True)
    ][1:]


def _sample_parts(block: int, store: Store, model: EventModel) -> Array:
    rows = np.flatnonzero(random_by_id(block, store, np.uint64(0)) / 2.0**64 <= _SAMPLED_EVENTS / store.nodes)
    return (
        model.contributions(read_inputs(store, block, rows)) if len(rows) else np.empty((0, len(model.parts)))
    )
