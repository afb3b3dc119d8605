"""Gather the labelled rows on one worker, and grow the trees there.

The model of fold f must not see f's labels, even through a neighbour's columns. So a row of fold g trains it with
columns from which both f and g are hidden. With g alone hidden, trees could work a label of f out of a clique's total.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.boosting.columns import NO_FOLD, Known, rounded
from sdcm_dask.boosting.layout import FAR_LABELS, NEAR_LABELS, Layout
from sdcm_dask.boosting.trees import Grown, Labels, grow
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.results.trees import FEATURE_TREES, GRAPH_TREES
from sdcm_dask.runtime.memory import block_budget
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.problems import feature_batches

Array = np.ndarray

_MOST_ROWS = 1_000_000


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


class Trained(NamedTuple):
    labels: Labels
    linear: Array
    members: dict[str, Grown]


def fold_pairs(folds: int) -> list[tuple[int, ...]]:
    return list(combinations(range(folds), 2))


def choose_rows(
    tasks: Tasks,
    store: Store,
    layout: Layout,
    problems: list[Handle],
    folds: list[Handle],
    count: int,
    seed: int,
) -> list[Handle]:
    """All labels if they fit in a task. Otherwise a sample, first of the common label, that is weighted back."""
    columns = len(layout.own.columns) + len(layout.graph_columns)
    from_labels = 1 + len(layout.plan.kinds) * (len(NEAR_LABELS) + len(FAR_LABELS))
    row_bytes = (12 + count) * columns + count * (8 * from_labels + 60)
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
    layout: Layout,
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


def train(blocks: list[TrainingRows], layout: Layout, seed: int, threads: int) -> Trained:
    """Rows go in the order of their random numbers, so that the blocks and the files' order change no sample."""
    order = np.argsort(np.concatenate([block.order for block in blocks]))
    rows = TrainingRows(*(np.concatenate(items)[order] for items in zip(*blocks, strict=True)))
    labels, own = Labels(rows.outcome, rows.weight / rows.weight.mean(), rows.fold), len(layout.own.columns)
    matrices = {
        GRAPH_TREES: lambda fold, taken: np.hstack([rows.fixed[taken], rows.by_fold[taken, fold]]),
        FEATURE_TREES: lambda _, taken: rows.fixed[taken, :own],
    }
    members = {
        name: grow(matrix, labels, rows.by_fold.shape[1], layout.categories, seed, threads)
        for name, matrix in matrices.items()
        if own or name == GRAPH_TREES
    }
    return Trained(labels, rows.linear.T, members)


def known_labels(problem: Problem, folds: Array, nodes: int) -> Known:
    known = Known(np.full(nodes, NO_FOLD, np.int8), np.zeros(nodes, bool))
    known.fold[problem.rows], known.positive[problem.rows] = folds, problem.labels.outcomes
    return known
