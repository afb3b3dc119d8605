"""Score each block where it lies."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.boosting.ensemble import Ensemble
from sdcm_dask.columns.batch import ColumnMaker, Known, keep_fold, with_offsets
from sdcm_dask.columns.layout import ColumnLayout
from sdcm_dask.graph.loading.edges import load_kinds
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.loading.terms import feature_batches
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit

Array = np.ndarray

_IMPORTANCE_NODES = 1000


class Columns(NamedTuple):
    """The graph's columns, as batches that each have an array for each block. The last batch is from labels."""

    batches: list[list[Handle]]
    known: list[Handle]

    def by_block(self) -> list[list[Handle]]:
        return [list(batches) for batches in zip(*self.batches, strict=True)]


def make_columns(maker: ColumnMaker, known: list[Handle], logits: Array, offsets: list[Handle]) -> Columns:
    """Every node's columns, with its own fold hidden. `logits` are for all labels, then for each fold hidden."""
    tasks, kept = maker.tasks, [None] * len(known)
    for fold, logit in enumerate(logits, -1):
        columns = maker.from_labels(known, logit, (fold,))
        kept = tasks.map("left-out-columns", keep_fold, known, kept, columns, fold=fold)
    return Columns(
        [*maker.from_features(), tasks.map("left-out-columns", _with_offsets, kept, offsets)], known
    )


def _with_offsets(columns: Array, offsets: Array) -> Array:
    return with_offsets(columns, offsets[: columns.shape[2]])


class Predicted(NamedTuple):
    """For each node. `held_out` has what the trees that left its fold out add to each of its rows."""

    probability: Array
    held_out: Array


def predict(
    tasks: Tasks, store: Store, ensemble: Ensemble, columns: Columns, only: list[Handle] | None = None
) -> list[Handle]:
    """Each block's `Predicted`, for all nodes or for those that the masks `only` mark."""
    shared = {
        "store": store,
        "ensemble": tasks.share(ensemble),
        "threads": tasks.threads_each(len(store.blocks)),
    }
    masks = only or [None] * len(store.blocks)
    return tasks.map(
        "predict-trees", _predict, store.numbers, columns.by_block(), columns.known, masks, **shared
    )


def _predict(
    block: int,
    batches: list[Array],
    known: Known,
    only: Array | None,
    store: Store,
    ensemble: Ensemble,
    threads: int,
) -> Predicted:
    nodes = np.arange(len(known.fold)) if only is None else np.flatnonzero(only)
    count, lanes, predict = len(known.fold), ensemble.layout.lanes, ensemble.family.probability
    found = Predicted(np.zeros((count, *predict(np.empty(0)).shape[1:])), np.zeros((count, lanes)))
    for run, features in feature_batches(store, block, nodes, ensemble.layout.features):
        if len(rows := nodes[run]):
            inputs = ensemble.inputs(features, np.vstack([batch[:, rows] for batch in batches]))
            by_fold, folds = ensemble.by_fold(inputs, threads), known.fold[rows].repeat(lanes)
            found.probability[rows] = predict(ensemble.log_odds(by_fold))
            for name in ensemble.texts:
                own = by_fold[name][folds, np.arange(len(folds))].reshape(-1, lanes)
                found.held_out[rows] += ensemble.blend.weights[name] * own
    return found


def sample_contributions(
    tasks: Tasks, store: Store, ensemble: Ensemble, columns: Columns, pulls: list[Handle]
) -> Array:
    """The contributions to the log-odds of a random sample of the nodes, which is the same whatever the blocks."""
    given = store.numbers, columns.by_block(), pulls
    found = tasks.run("sample-columns", _sample, *given, store=store, names=ensemble.layout.features)
    keys, features, *arrays = zip(*found, strict=True)
    order = np.argsort(np.concatenate(keys))
    graph_columns, pulled = (np.hstack(pieces)[:, order] for pieces in arrays)
    return ensemble.contributions(
        ensemble.inputs(pa.concat_tables(features).take(order), graph_columns), pulled, quick=True
    )


def _sample(block: int, batches: list[Array], pulls: Array, store: Store, names: list[str]) -> tuple:
    keys = random_by_id(block, store, np.uint64(0))
    rows = np.flatnonzero(keys / 2.0**64 <= _IMPORTANCE_NODES / store.nodes)
    features = pa.concat_tables(table for _, table in feature_batches(store, block, rows, names))
    return keys[rows], features, np.vstack([batch[:, rows] for batch in batches]), pulls[:, rows]


def with_left_out(problem: Problem, offsets: Array, left_out: Array) -> Array:
    """Each labelled node's offset is replaced by its left-out one."""
    offsets = offsets.copy()
    offsets[problem.rows] = left_out
    return offsets


def offsets_as_fit(columns: Array, slope: float, layout: ColumnLayout) -> BlockFit:
    """The scores' offsets: the last of each row's columns from labels, calibrated."""
    offsets = slope * columns[layout.label_columns - 1 :: layout.label_columns].astype(np.float64) + 0.0
    return BlockFit(
        offsets if layout.lanes == 1 else offsets.T[None], np.ones((1, columns.shape[1]), np.float32)
    )


def kind_pulls(
    tasks: Tasks, store: Store, problems: list[Handle], offsets: list[Handle], lam: float
) -> list[Handle]:
    """For each block, the kinds of each of a node's rows in turn, by nodes.

    Without a label, a node's offset is the sum of its neighbours' pulls.
    """
    by_lane = tasks.map("take-lanes", _by_lane, offsets)
    halos = exchange(tasks, problems, by_lane)
    return tasks.map("kind-pulls", _pulls, store.numbers, problems, by_lane, halos, store=store, lam=lam)


def _by_lane(offsets: Array) -> Array:
    return np.ascontiguousarray(offsets.reshape(len(offsets), -1).T)


def _pulls(block: int, problem: Problem, offsets: Array, halo: Array, store: Store, lam: float) -> Array:
    edges = problem.edges
    kinds = load_kinds(block, store)
    sums = []
    for kind in range(len(store.kind_names)):
        inner, cut = (
            sparse.where(of_ends == kind) if len(of_ends) else sparse
            for sparse, of_ends in zip((edges.inner, edges.cut), kinds, strict=True)
        )
        pairs = zip(offsets, halo, strict=True)
        sums.append([edges.scale * (inner @ (edges.scale * own)) + cut @ far for own, far in pairs])
    pulls = (
        lam
        * np.concatenate(np.swapaxes(sums, 0, 1))
        / (lam * (edges.inner_degree + edges.cut_degree) + problem.gamma)
    )
    return pulls[:, : store.blocks[block].nodes].astype(np.float32)
