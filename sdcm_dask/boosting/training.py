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

from sdcm_dask.boosting.trees import Forest, Grown, Labels, grow
from sdcm_dask.columns.batch import NO_FOLD, Known, rounded
from sdcm_dask.columns.layout import LABEL_STATISTICS, ColumnLayout
from sdcm_dask.graph.loading.terms import feature_batches
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.logistic import LOGISTIC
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
    """Rows by columns: `fixed` are the same for every fold's model, and `by_fold` has each one's label columns."""

    order: Array
    outcome: Array
    weight: Array
    fold: Array
    linear: Array
    """The held-out log-odds of LLGR and of a logit."""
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
) -> list[Handle]:
    """All labels if they fit in a task. Otherwise a sample, first of the common label, that is weighted back."""
    columns = len(layout.own.columns) + len(layout.graph_columns)
    label_columns = 1 + len(layout.plan.kinds) * len(LABEL_STATISTICS)
    row_bytes = (12 + count) * columns + count * (8 * label_columns + 60)
    room = min(block_budget(tasks, alone=True) / row_bytes, _MOST_ROWS)
    labels = np.sum(tasks.run("count-labels", _class_counts, problems), axis=0)
    rare = min(labels.min(), room / 2)
    rates = np.minimum(np.where(np.arange(2) == labels.argmin(), rare, room - rare) / labels, 1)
    salt = np.random.SeedSequence([seed, count]).generate_state(1, np.uint64)[0]
    return tasks.map(
        "choose-rows", _choose, store.numbers, problems, folds, store=store, rates=rates, salt=salt
    )


def _class_counts(problem: Problem) -> Array:
    return np.bincount(problem.labels.outcomes, minlength=2)


def _choose(
    block: int, problem: Problem, folds: Array, store: Store, rates: Array, salt: np.uint64
) -> Chosen:
    order, outcome = random_by_id(block, store, salt)[problem.rows], problem.labels.outcomes
    rows = np.flatnonzero(order / 2.0**64 <= rates[outcome])
    weight = (problem.labels.weights / rates[outcome])[rows]
    return Chosen(rows, problem.rows[rows], order[rows], Labels(outcome[rows], weight, folds[rows]))


def pair_columns(chosen: Chosen, columns: Array, offsets: Array, pair: tuple[int, ...]) -> Array:
    """The label columns of the chosen nodes in two folds, from columns and offsets that saw neither fold."""
    nodes = chosen.nodes[np.isin(chosen.labels.fold, pair)]
    return np.vstack([columns[:, nodes], rounded(offsets[nodes])])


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
    held_out = np.array(linear)[:, chosen.rows].T
    return TrainingRows(chosen.order, *chosen.labels, held_out, np.hstack([own, *fixed]), by_fold)


def train(blocks: list[TrainingRows], layout: ColumnLayout, seed: int, threads: int) -> TrainedTrees:
    """Rows go in the order of their random numbers, so that the blocks and the files' order change no sample."""
    order = np.argsort(np.concatenate([block.order for block in blocks]))
    rows = TrainingRows(*(np.concatenate(items)[order] for items in zip(*blocks, strict=True)))
    labels = Labels(rows.outcome, rows.weight / rows.weight.mean(), rows.fold)
    own = len(layout.own.columns)
    links = np.array([None] * own + [column.part.link for column in layout.graph_columns[:-1]] + [None])
    given = labels, rows.by_fold.shape[1], layout.categories, seed, threads

    def matrix(fold: int, taken: Array, unused: Sequence[str] = ()) -> Array:
        columns = np.hstack([rows.fixed[taken], rows.by_fold[taken, fold]])
        columns[:, [link in unused for link in links]] = 0
        return columns

    members, unused = {GRAPH_TREES: grow(matrix, *given)}, []
    if len(kinds := list(layout.plan.kinds)) > 1:
        useless = [
            kind for kind in kinds if not _helps(members[GRAPH_TREES], matrix, labels, links == kind, threads)
        ]
        if 0 < len(useless) < len(kinds):
            fewer = grow(partial(matrix, unused=useless), *given)
            if clear_gain(labels, members[GRAPH_TREES].held_out, fewer.held_out) < _CLEAR_Z:
                members[GRAPH_TREES], unused = fewer, useless
    if own:
        members[FEATURE_TREES] = grow(lambda _, taken: rows.fixed[taken, :own], *given)
    return TrainedTrees(labels, rows.linear.T, members, unused)


def clear_gain(labels: Labels, log_odds: Array, others: Array) -> float:
    """How much better `log_odds` predict the labels than `others` do, in standard errors."""
    gains = labels.weight * (
        LOGISTIC.log_likelihood(labels.outcome, log_odds) - LOGISTIC.log_likelihood(labels.outcome, others)
    )
    return float(gains.mean() / max(gains.std(), 1e-3) * np.sqrt(len(gains)))


def _helps(
    grown: Grown, matrix: Callable[[int, Array], Array], labels: Labels, columns: Array, threads: int
) -> bool:
    """Whether held-out labels are clearly predicted worse once each row has the next row's values in these columns."""

    def shuffled(fold: int) -> Array:
        rows = matrix(fold, labels.fold == fold)
        rows[:, columns] = np.roll(rows[:, columns], 1, axis=0)
        return Forest(grown.texts[fold : fold + 1]).each(rows)[0]

    found = in_threads([partial(shuffled, fold) for fold in range(len(grown.texts))], threads)
    log_odds = np.empty(len(labels.fold))
    log_odds[np.argsort(labels.fold, kind="stable")] = np.concatenate(found)
    return clear_gain(labels, grown.held_out, log_odds) >= _CLEAR_Z


def known_labels(problem: Problem, folds: Array, nodes: int) -> Known:
    known = Known(np.full(nodes, NO_FOLD, np.int8), np.zeros(nodes, bool))
    known.fold[problem.rows], known.positive[problem.rows] = folds, problem.labels.outcomes
    return known
