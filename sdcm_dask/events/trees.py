"""Grow trees on the events' features and columns, to the length that predicts the latest mature events best.

An event's columns never saw its own label, nor any later one, so nothing here needs cross-fitting.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.boosting.trees import (
    TREE_SETTINGS,
    Forest,
    grow_together,
    known_means,
    lightgbm,
    tree_threads,
    with_blanks_as,
)
from sdcm_dask.columns.layout import FEATURE, NamedPart, tree_matrix
from sdcm_dask.events.model import EventInputs, EventModel, part_of, read_inputs
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Recipe, Store
from sdcm_dask.history.layout import CLOCK, DISTINCT, USE, HistoryLayout
from sdcm_dask.runtime.memory import block_budget
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.terms.codings import CategoryCoding

Array = np.ndarray

TREE_MODELS = 2
"""So many are grown with other seeds, and averaged."""

_SETTINGS = TREE_SETTINGS | {"learning_rate": 0.06, "max_delta_step": 2}
_LEAVES = (4, 24)
_MOST_ROWS = 1_000_000
_COMMON_ROWS, _COMMON_PER_RARE = 150_000, 15  # The common label is thinned to the larger of these.
_UNJUDGED_TREES = 60  # If the labels are too few to tell.
_WORTH_ROWS = 40_000


class TreeColumns:
    """The trees' inputs: the event's own features and clock, and then, if `with_graph`, its history."""

    def __init__(self, recipe: Recipe, with_graph: bool = True) -> None:
        self.layout, self.own = HistoryLayout.of(recipe), recipe.trained.encoding
        self.history = [column for column in self.layout.columns if with_graph or column.group == CLOCK]
        spellings = [recipe.baseline.columns[name].spelling for name in self.own.columns]
        self.dates = [
            name
            for name, one in zip(self.own.columns, spellings, strict=True)
            if one.kind == "date" and not one.elapsed and self.layout.dated
        ]
        self.categories = [
            k for k, coding in enumerate(self.own.codings) if isinstance(coding, CategoryCoding)
        ]
        self.names = [*self.own.columns, *(column.name for column in self.history)]

    def matrix(self, inputs: EventInputs) -> Array:
        """A date becomes its age at the event, since later events have only later dates."""
        own = tree_matrix(self.own, inputs.features)
        for name in self.dates:
            own[:, self.own.columns.index(name)] = inputs.times - inputs.features[name].to_numpy()
        return np.hstack([own, inputs.columns[:, : len(self.history)]])


class TreeEvents(EventModel):
    """The log-odds are the `intercept` plus the `slope` times the mean of the trees' own."""

    def __init__(self, recipe: Recipe, texts: list[str], intercept: float = 0, slope: float = 1) -> None:
        self.texts, self.intercept, self.slope, self.columns = texts, intercept, slope, TreeColumns(recipe)
        own = [NamedPart(FEATURE, name) for name in self.columns.own.columns]
        super().__init__(recipe, [*own, *(part_of(self.columns.layout, one) for one in self.columns.history)])

    def __reduce__(self) -> tuple:
        return TreeEvents, (self.recipe, self.texts, self.intercept, self.slope)

    @cached_property
    def forest(self) -> Forest:
        return Forest(self.texts)

    def log_odds(self, inputs: EventInputs, threads: int = 1) -> Array:
        return self.intercept + self.slope * self.forest.each(self.columns.matrix(inputs), threads).mean(0)

    def by_input(self, inputs: EventInputs, quick: bool) -> Array:
        found = self.slope * np.roll(self.forest.contributions(self.columns.matrix(inputs), quick), 1, axis=1)
        found[:, 0] += self.intercept
        return found


class EventSample(NamedTuple):
    """Labelled events in a random `order`, with weights that undo the sampling."""

    order: Array
    outcome: Array
    weight: Array
    matrix: Array


def sample_events(
    training: Training, store: Store, hidden: Sequence[Handle | None], seed: int
) -> list[Handle]:
    """Each block's `EventSample` of the mature labels that are not `hidden`: all if they are few, and else mainly
    the rarer.
    """
    tasks, columns = training.tasks, TreeColumns(store.recipe)
    labels = np.sum(tasks.run("count-labels", _class_counts, store.numbers, hidden, store=store), axis=0)
    training.outcome.check_mean(labels[1] / max(labels.sum(), 1))
    room = min(block_budget(tasks, alone=True) / (14 * len(columns.names) + 100), _MOST_ROWS)
    rare = min(labels.min(), room / 2)
    common = min(max(_COMMON_ROWS, _COMMON_PER_RARE * rare), room - rare)
    rates = np.minimum(np.where(np.arange(2) == labels.argmin(), rare, common) / labels, 1)
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    return tasks.map(
        "sample-events", _sample, store.numbers, hidden, store=store, columns=columns, rates=rates, salt=salt
    )


def _class_counts(block: int, hidden: Array | None, store: Store) -> Array:
    return np.bincount(store.observations(block).without(hidden).outcome, minlength=2)


def _sample(
    block: int, hidden: Array | None, store: Store, columns: TreeColumns, rates: Array, salt: np.uint64
) -> EventSample:
    observed = store.observations(block).without(hidden)
    order = random_by_id(block, store, salt)[observed.node]
    kept = order / 2.0**64 <= rates[observed.outcome]
    node, outcome, weight = observed.where(kept)
    matrix = (
        columns.matrix(read_inputs(store, block, node))
        if len(node)
        else np.empty((0, len(columns.names)), np.float32)
    )
    return EventSample(order[kept], outcome, weight / rates[outcome], matrix)


def _joined(blocks: list[EventSample]) -> EventSample:
    """In the order of the random numbers, so that the blocks change nothing."""
    order = np.argsort(np.concatenate([block.order for block in blocks]))
    return EventSample(*(np.concatenate(items)[order] for items in zip(*blocks, strict=True)))


class GrownTrees(NamedTuple):
    """Each model as LightGBM's text, their length, and how many labels they saw."""

    texts: list[str]
    trees: int
    labels: int


def grow_events(
    blocks: list[EventSample],
    later: list[EventSample] | None,
    columns: TreeColumns,
    length: int | None,
    seed: int,
    threads: int,
) -> GrownTrees:
    """Grow trees to a `length`, or else for as long as that helps to predict the `later` events."""
    library, rows, width = lightgbm(), _joined(blocks), len(columns.names)
    leaves = int(np.clip(np.sqrt(np.bincount(rows.outcome, minlength=2).min()) / 1.5, *_LEAVES))
    settings = _SETTINGS | {"num_leaves": leaves}

    def dataset(sample: EventSample, reference: Any = None) -> Any:
        matrix = sample.matrix[:, :width] if width else np.zeros((len(sample.order), 1))
        given = {"categorical_feature": columns.categories, "params": settings, "reference": reference}
        return library.Dataset(matrix, sample.outcome, weight=sample.weight / unit, **given).construct()

    unit = rows.weight[rows.outcome == np.bincount(rows.outcome).argmin()].mean()
    earlier, means, labels = dataset(rows), known_means(rows.matrix), len(rows.order)
    del rows
    seeds = np.random.SeedSequence(seed).generate_state(TREE_MODELS) >> 1
    boosters = [library.Booster(settings | {"seed": int(one)}, earlier) for one in seeds]
    if later is None:
        lengths = [length or _UNJUDGED_TREES] * TREE_MODELS
        with tree_threads(threads) as pool:
            list(pool.map(_add_trees, boosters, lengths))
    else:
        judging = dataset(_joined(later), earlier)
        lengths = grow_together(
            [one.add_valid(judging, "later") for one in boosters], np.ones(TREE_MODELS), threads
        )
    texts = [
        with_blanks_as(one.model_to_string(num_iteration=own), means)
        for one, own in zip(boosters, lengths, strict=True)
    ]
    return GrownTrees(texts, max(lengths), labels)


def _add_trees(booster: Any, count: int) -> None:
    for _ in range(count):
        booster.update()


def shuffled_log_odds(
    blocks: list[EventSample], texts: list[str], groups: list[list[int]], threads: int
) -> tuple[EventSample, list[Array]]:
    """Some of the events, and their log-odds once each has a random other one's values in each group of columns."""
    rows = _joined(blocks)
    rare = rows.outcome == np.bincount(rows.outcome).argmin()
    rank = np.where(rare, np.cumsum(rare), np.cumsum(~rare))
    factors = np.maximum(np.where(rare, rare.sum(), (~rare).sum()) / (_WORTH_ROWS / 2), 1)
    rows = EventSample(
        *(values[rank <= _WORTH_ROWS / 2] for values in rows._replace(weight=rows.weight * factors))
    )
    donors = np.random.default_rng(0).choice(
        len(rows.order), len(rows.order), p=rows.weight / rows.weight.sum()
    )
    forest, found = Forest(texts), []
    for group in groups:
        matrix = rows.matrix.copy()
        matrix[:, group] = matrix[donors][:, group]
        found.append(forest.each(matrix, threads).mean(0))
    return rows._replace(matrix=rows.matrix[:, :0]), found


def usual_values(blocks: list[EventSample], columns: TreeColumns) -> dict[str, float]:
    """The median of each count of events among the negative ones."""
    rows = _joined(blocks)
    places = [
        k for k, one in enumerate(columns.history, len(columns.own.columns)) if one.topic in (USE, DISTINCT)
    ]
    medians = pd.DataFrame(rows.matrix[:, places][rows.outcome == 0]).median().fillna(0)
    return {columns.names[place]: float(median) for place, median in zip(places, medians, strict=True)}
