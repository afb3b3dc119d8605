"""Gather the labelled rows on one worker, and grow the trees there.

The model of fold f must not see f's labels, even through a neighbour's columns. So a row of fold g trains it with
columns from which both f and g are hidden. With g alone hidden, trees could work a label of f out of a clique's total.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.boosting.trees import (
    Forest,
    Grown,
    Labels,
    grow,
    in_node_order,
    label_classes,
    starts_from_linear,
)
from sdcm_dask.columns.batch import NO_FOLD, Known, with_offsets
from sdcm_dask.columns.layout import ColumnLayout
from sdcm_dask.graph.loading.terms import feature_batches
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.family import Family
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.results.trees import FEATURE_TREES, GRAPH_TREES
from sdcm_dask.runtime.memory import block_budget
from sdcm_dask.runtime.tasks import Handle, Tasks

Array = np.ndarray

_MOST_ROWS = 1_000_000
_CLEAR_Z = 2.0  # Standard errors.


class Chosen(NamedTuple):
    """The labels of a block that train the trees: their rows in its problem, their nodes, and a random order."""

    rows: Array
    nodes: Array
    order: Array
    labels: Labels


class TrainingRows(NamedTuple):
    """Nodes by columns: `fixed` are the same for every fold's model, and `by_fold` has each one's label columns."""

    order: Array
    outcome: Array
    weight: Array
    fold: Array
    linear: Array
    """The held-out X W + b of LLGR and of the model without offsets, each by the node's rows."""
    fixed: Array
    by_fold: Array


class TrainedTrees(NamedTuple):
    labels: Labels
    linear: Array
    members: dict[str, Grown]
    unused: list[str]
    """The kinds of link whose columns the trees do better without."""


def fold_pairs(folds: int) -> list[tuple[int, ...]]:
    return list(combinations(range(folds), 2))


def choose_rows(
    tasks: Tasks,
    store: Store,
    layout: ColumnLayout,
    problems: list[Handle],
    folds: list[Handle],
    count: int,
    seed: int,
    family: Family,
) -> list[Handle]:
    """All labels if they fit in a task. Otherwise a sample, first of the common label, that is weighted back."""
    columns = len(layout.own_columns) + len(layout.graph_columns)
    row_bytes = layout.lanes * ((12 + count) * columns + count * (8 * layout.label_columns + 60))
    room = min(block_budget(tasks, alone=True) / row_bytes, _MOST_ROWS / layout.lanes)
    labels = np.sum(tasks.run("count-labels", _class_counts, problems, family=family), axis=0)
    rare = min(labels.min(), room / 2)
    rates = np.minimum(
        np.where(np.arange(2) == labels.argmin(), rare, room - rare) / np.maximum(labels, 1), 1
    )
    salt = np.random.SeedSequence([seed, count]).generate_state(1, np.uint64)[0]
    return tasks.map(
        "choose-rows",
        _choose,
        store.numbers,
        problems,
        folds,
        store=store,
        rates=rates,
        salt=salt,
        family=family,
    )


def _class_counts(problem: Problem, family: Family) -> Array:
    return np.bincount(label_classes(family, problem.labels.outcomes), minlength=2)


def _choose(
    block: int, problem: Problem, folds: Array, store: Store, rates: Array, salt: np.uint64, family: Family
) -> Chosen:
    order, outcome = random_by_id(block, store, salt)[problem.rows], problem.labels.outcomes
    rate = rates[label_classes(family, outcome)]
    rows = np.flatnonzero(order / 2.0**64 <= rate)
    labels = Labels(outcome, problem.labels.weights / rate, folds, family)
    return Chosen(rows, problem.rows[rows], order[rows], labels.of(rows))


def pair_columns(chosen: Chosen, columns: Array, offsets: Array, pair: tuple[int, ...]) -> Array:
    """The label columns of the chosen nodes in two folds, from columns and offsets that saw neither fold."""
    nodes = chosen.nodes[np.isin(chosen.labels.fold, pair)]
    return with_offsets(columns[:, :, nodes], offsets[nodes])


def training_rows(
    block: int,
    chosen: Chosen,
    columns: list[Array],
    pairs: list[Array],
    linear: list[Array],
    store: Store,
    layout: ColumnLayout,
    folds: int,
) -> TrainingRows:
    """`columns` are the batches of graph columns, of which the last is from labels with a node's own fold hidden."""
    batches = feature_batches(store, block, chosen.nodes, layout.features)
    own = layout.own_matrix(pa.concat_tables(features for _, features in batches))
    *fixed, left_out = (batch[:, chosen.nodes].T for batch in columns)
    by_fold, fold = np.repeat(left_out[:, None], folds, axis=1), chosen.labels.fold
    for pair, found in zip(fold_pairs(folds), pairs, strict=True):
        rows = np.flatnonzero(np.isin(fold, pair))
        by_fold[rows, sum(pair) - fold[rows]] = found.T
    latent = store.recipe.outcome.family.latent
    held_out = np.stack([latent(one)[chosen.rows].reshape(len(fold), layout.lanes) for one in linear], axis=1)
    return TrainingRows(chosen.order, *chosen.labels[:3], held_out, np.hstack([own, *fixed]), by_fold)


def train(
    blocks: list[TrainingRows], layout: ColumnLayout, family: Family, slope: float, seed: int, threads: int
) -> TrainedTrees:
    """`slope` is LLGR's on its offsets.

    Nodes go in the order of their random numbers, so that the blocks and the files' order change no sample.
    """
    order = np.argsort(np.concatenate([block.order for block in blocks]))
    rows = TrainingRows(*(np.concatenate(items)[order] for items in zip(*blocks, strict=True)))
    labels = Labels(rows.outcome, rows.weight / rows.weight.mean(), rows.fold, family)
    own = len(layout.own_columns)
    links = np.array([None] * own + [column.part.link for column in layout.graph_columns[:-1]] + [None])
    given = labels, rows.by_fold.shape[1], layout.categories, seed, threads
    offsets = rows.by_fold[:, :, layout.label_columns - 1 :: layout.label_columns]
    left_out = offsets[np.arange(len(order)), rows.fold]

    def matrix(fold: int, taken: Array, unused: Sequence[str] = ()) -> Array:
        columns = layout.rows(rows.fixed[taken], rows.by_fold[taken, fold])
        columns[:, [link in unused for link in links]] = 0
        return columns

    def start(fold: int, taken: Array) -> Array:
        """LLGR's held-out prediction, with the offsets that did not see the model's own fold either."""
        return np.ravel(rows.linear[taken, 0] + slope * (offsets[taken, fold] - left_out[taken]))

    def features(_: int, taken: Array) -> Array:
        return layout.rows(rows.fixed[taken, : len(layout.own.columns)], rows.by_fold[taken, 0, :0])

    members, unused = {GRAPH_TREES: grow(matrix, *given, start)}, []
    linear = rows.linear.transpose(1, 0, 2).reshape(2, -1)
    before = linear[0] if starts_from_linear(family) else 0.0
    if len(kinds := list(layout.plan.kinds)) > 1:
        helps = partial(_helps, members[GRAPH_TREES], before, matrix, labels, threads)
        useless = [kind for kind in kinds if not helps(links == kind)]
        if 0 < len(useless) < len(kinds):
            fewer = grow(partial(matrix, unused=useless), *given, start)
            if clear_gain(labels, before + members[GRAPH_TREES].held_out, before + fewer.held_out) < _CLEAR_Z:
                members[GRAPH_TREES], unused = fewer, useless
    if layout.own.columns:
        members[FEATURE_TREES] = grow(features, *given, lambda _, taken: rows.linear[taken, 1].ravel())
    return TrainedTrees(labels, linear, members, unused)


def clear_gain(labels: Labels, log_odds: Array, others: Array) -> float:
    """How much better `log_odds` predict the labels than `others` do, in standard errors."""
    own, other = (labels.family.log_likelihood(labels.outcome, eta) for eta in (log_odds, others))
    gains = labels.weight * (own - other)
    return float(gains.mean() / max(gains.std(), 1e-3) * np.sqrt(len(gains)))


def _helps(
    grown: Grown,
    before: Array | float,
    matrix: Callable[[int, Array], Array],
    labels: Labels,
    threads: int,
    columns: Array,
) -> bool:
    """Whether held-out labels are clearly predicted worse once each node has the next one's values in these columns.

    The trees add to the `eta` from `before`.
    """
    lanes = len(grown.held_out) // len(labels.fold)

    def shuffled(fold: int) -> Array:
        rows = matrix(fold, labels.fold == fold)
        rows[:, columns] = np.roll(rows[:, columns], lanes, axis=0)
        return Forest(grown.texts[fold : fold + 1]).each(rows)[0]

    found = in_threads([partial(shuffled, fold) for fold in range(len(grown.texts))], threads)
    return clear_gain(labels, before + grown.held_out, before + in_node_order(found, labels.fold)) >= _CLEAR_Z


def known_labels(problem: Problem, folds: Array, nodes: int) -> Known:
    outcomes = problem.labels.outcomes
    known = Known(np.full(nodes, NO_FOLD, np.int8), np.zeros((nodes, *outcomes.shape[1:]), outcomes.dtype))
    known.fold[problem.rows], known.outcome[problem.rows] = folds, outcomes
    return known
