"""A sample of whole communities, as one small block on which the penalties can be tuned quickly."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.fitting.cross_fitting.folded import FoldedProblems
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import Multinomial
from sdcm_dask.kernels.family import Loss
from sdcm_dask.kernels.kinds import KindEdges
from sdcm_dask.kernels.problem import Edges, Problem
from sdcm_dask.kernels.sparse import Sparse
from sdcm_dask.runtime.tasks import Handle, Tasks

SAMPLE_WORK = 4_000_000
"""The most work in a sample: its edge ends, and for each node `_NODE_WORK` and its terms."""
_NODE_WORK = 8
_NO_KINDS = np.empty(0, np.uint8)


class _Piece(NamedTuple):
    """A block's sampled nodes. `rows` and `near` number them within the piece, and `far` in the whole graph."""

    positions: np.ndarray
    gamma: np.ndarray
    rows: np.ndarray
    features: np.ndarray
    labels: tuple[np.ndarray, np.ndarray, np.ndarray]
    """Each row's outcome, weight and fold."""
    near: np.ndarray
    far: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray


def sample_communities(
    store: Store, folded: FoldedProblems, edges: list[Handle], seed: int
) -> tuple[FoldedProblems, list[Handle]]:
    """The problems and edges of a sample, in this process. A small graph is its own sample.

    The blocks come back as they are if their communities are too large, if a fold would lack one of the classes,
    or if they hold choices.
    """
    tasks, kinds = folded.tasks, max(len(store.kinds), 1)
    if isinstance(folded.family, Multinomial):
        return folded, edges
    chosen = None
    if 2 * store.edges + store.size * (_NODE_WORK + folded.terms) > SAMPLE_WORK:
        sums = tasks.map("community-work", _community_work, store.numbers, folded.problems, store=store)
        if (chosen := tasks.run_one("choose-communities", _choose, sums, seed)) is None:
            return folded, edges
    shared = {"store": store, "chosen": chosen}
    pieces = tasks.run("sample-block", _piece, store.numbers, folded.problems, edges, folded.folds, **shared)
    outcomes, weights, folds = (
        np.concatenate(items) for items in zip(*(piece.labels for piece in pieces), strict=True)
    )
    if any(len(np.unique(folds[outcomes == outcome])) < folded.count for outcome in (0, 1)):
        return folded, edges
    firsts = np.cumsum([0, *(len(piece.positions) for piece in pieces)])
    rows = np.concatenate([piece.rows + first for piece, first in zip(pieces, firsts, strict=False)])
    features = np.asfortranarray(np.concatenate([piece.features for piece in pieces]))
    joined = _joined_edges(pieces, firsts, kinds)
    loss = Loss(folded.family, outcomes, weights)
    problem = Problem(
        features,
        rows.astype(np.uint32),
        loss,
        joined.edges,
        np.concatenate([piece.gamma for piece in pieces]),
    )
    return replace(folded, tasks=Tasks(here=True), problems=[problem], folds=[folds]), [joined]


def _community_work(block: int, problem: Problem, store: Store) -> pd.DataFrame:
    """Each community's work and labels. Nodes without edges say nothing about the penalties, and are left out."""
    community, ends = _communities(block, store), problem.edges.inner.counts() + problem.edges.cut.counts()
    labels = np.bincount(problem.rows, minlength=len(ends))
    nodes = pd.DataFrame(
        {"work": ends + np.int64(_NODE_WORK + problem.features.shape[1]), "labels": labels}, community
    )
    return nodes[ends > 0].groupby(level=0).sum()


def _choose(sums: list[pd.DataFrame], seed: int) -> np.ndarray | None:
    """Communities at random, more likely those with many labels for their work, while they fit in the sample."""
    table = pd.concat(sums).groupby(level=0).sum().query("labels > 0")
    fitting = table[table["work"] <= SAMPLE_WORK / 2]
    order = (
        np.random.default_rng(seed).exponential(size=len(fitting)) * fitting["work"] / fitting["labels"]
    ).argsort()
    taken = fitting.iloc[order].loc[lambda rows: rows["work"].cumsum() <= SAMPLE_WORK]
    enough = taken["work"].sum() >= min(SAMPLE_WORK / 4, table["work"].sum() / 2) > 0
    return taken.index.to_numpy() if enough else None


def _communities(block: int, store: Store) -> np.ndarray:
    return store.graph_arrays(block, community=np.int32)["community"]


def _piece(
    block: int,
    problem: Problem,
    by_kind: KindEdges,
    folds: np.ndarray,
    store: Store,
    chosen: np.ndarray | None,
) -> _Piece:
    kept = (
        np.ones(len(problem.gamma), bool) if chosen is None else np.isin(_communities(block, store), chosen)
    )
    nodes, rows, edges, start = (
        np.flatnonzero(kept),
        kept[problem.rows],
        by_kind.edges,
        store.blocks[block].start,
    )
    found = []
    for sparse, kinds, inner in (
        (edges.inner, by_kind.inner_kinds, True),
        (edges.cut, by_kind.cut_kinds, False),
    ):
        near, ends = sparse.entries(nodes)
        far, weights = (
            sparse.indices[ends],
            sparse.weights[ends] if len(sparse.weights) else np.ones(len(ends), np.float32),
        )
        if inner:
            far, weights = far + np.uint32(start), weights * edges.scale[nodes][near] * edges.scale[far]
        found.append(
            (
                near.astype(np.int32),
                far,
                weights,
                kinds[ends] if len(kinds) else np.zeros(len(ends), np.uint8),
            )
        )
    labels = problem.labels.outcomes[rows], problem.labels.weights[rows], folds[rows]
    within = np.searchsorted(nodes, problem.rows[rows])
    return _Piece(
        nodes + start,
        problem.gamma[kept],
        within,
        problem.features[rows],
        labels,
        *map(np.concatenate, zip(*found, strict=True)),
    )


def _joined_edges(pieces: list[_Piece], firsts: np.ndarray, kinds: int) -> KindEdges:
    nodes, positions = int(firsts[-1]), np.concatenate([piece.positions for piece in pieces])
    near = np.concatenate([piece.near + first for piece, first in zip(pieces, firsts, strict=False)])
    far, weights, kind = (
        np.concatenate(items) for items in zip(*(piece[-3:] for piece in pieces), strict=True)
    )
    far = pd.Index(positions).get_indexer(far)
    outside = np.bincount(
        kind[far < 0].astype(np.int64) * nodes + near[far < 0], weights[far < 0], kinds * nodes
    )
    inside = np.flatnonzero(far >= 0)
    inside = inside[np.argsort(near[inside], kind="stable")]
    indptr = np.searchsorted(near[inside], np.arange(nodes + 1)).astype(np.uint32)
    inner = Sparse(indptr, far[inside].astype(np.uint32), weights[inside])
    edges = Edges.with_degrees(inner, np.ones(nodes, np.float32), Sparse.empty(nodes))
    return KindEdges(
        edges, kind[inside] if kinds > 1 else _NO_KINDS, _NO_KINDS, outside.reshape(kinds, nodes)
    )
