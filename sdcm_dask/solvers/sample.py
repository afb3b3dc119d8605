"""A sample of whole communities, as one small block in this process, on which settings and starts can be tried."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.graph.loading.edges import load_halo_positions
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.kinds import KindEdges
from sdcm_dask.kernels.problem import Edges, Problem
from sdcm_dask.kernels.sparse import Sparse
from sdcm_dask.runtime.tasks import Handle, Tasks

_NODE_WORK = 8
_MOST_COMMUNITIES = 1 << 20  # To draw from. They are numbered from the largest down.
_NO_KINDS = np.empty(0, np.uint8)


class Sample(NamedTuple):
    """`edges` has the kinds of the problem's edges, and the weight of those that leave the sample."""

    problem: AnyProblem
    edges: KindEdges
    tasks: Tasks
    nodes: list[Handle]
    """For each block of the graph, a mask of its sampled nodes."""
    rows: list[Handle]
    """Likewise of its problem's rows."""

    def of_nodes(self, values: list[Handle]) -> np.ndarray:
        """The sample's part of an array on each block's nodes."""
        return np.concatenate(self.tasks.run("sample-values", np.compress, self.nodes, values))

    def of_rows(self, values: list[Handle]) -> np.ndarray:
        return np.concatenate(self.tasks.run("sample-values", np.compress, self.rows, values))


class _Piece(NamedTuple):
    """A block's sampled nodes. The `problem` and `near` number them within the piece, and `far` in the whole graph."""

    positions: np.ndarray
    problem: Any
    near: np.ndarray
    far: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray


def graph_work(store: Store) -> int:
    """The edge ends, and for each node `_NODE_WORK` and its terms."""
    return 2 * store.edges + store.size * (_NODE_WORK + store.recipe.coefficients)


def draw_sample(
    tasks: Tasks,
    store: Store,
    problems: list[Handle],
    work: float,
    seed: int,
    edges: list[Handle] | None = None,
) -> Sample | None:
    """A sample of at most so much `graph_work`, or None if the communities are too large. `edges` gives kinds."""
    chosen = None
    if graph_work(store) > work:
        sums = tasks.map("community-work", _community_work, store.numbers, problems, store=store)
        if (chosen := tasks.run_one("choose-communities", _choose, sums, work, seed)) is None:
            return None
    nodes = tasks.map("sample-nodes", _sampled_nodes, store.numbers, store=store, chosen=chosen)
    by_kind = edges or [None] * len(problems)
    pieces = tasks.run("sample-block", _piece, store.numbers, problems, by_kind, nodes, store=store)
    firsts = np.cumsum([0, *(len(piece.positions) for piece in pieces)])
    joined = _joined_edges(pieces, firsts, max(len(store.kinds), 1) if edges else 1)
    parts = [
        piece.problem._replace(rows=(piece.problem.rows + first).astype(np.uint32))
        for piece, first in zip(pieces, firsts, strict=False)
    ]
    gamma = np.concatenate([part.gamma for part in parts])
    problem = parts[0].with_rows_of(parts)._replace(edges=joined.edges, gamma=gamma)
    return Sample(problem, joined, tasks, nodes, tasks.map("sample-rows", _sampled_rows, problems, nodes))


def _community_work(block: int, problem: Problem, store: Store) -> pd.DataFrame:
    """Each community's work and labels. Nodes without edges say nothing about the penalties, and are left out."""
    community = store.community_numbers(block)
    ends = problem.edges.inner.counts() + problem.edges.cut.counts()
    labels = np.bincount(problem.rows, minlength=len(ends))
    nodes = pd.DataFrame(
        {"work": ends + np.int64(_NODE_WORK + store.recipe.coefficients), "labels": labels}, community
    )
    return nodes[(ends > 0) & (community < _MOST_COMMUNITIES)].groupby(level=0).sum()


def _choose(sums: list[pd.DataFrame], work: float, seed: int) -> np.ndarray | None:
    """Communities at random, more likely those with many labels for their work, while they fit in the sample."""
    table = pd.concat(sums).groupby(level=0).sum().query("labels > 0")
    fitting = table[table["work"] <= work / 2]
    order = (
        np.random.default_rng(seed).exponential(size=len(fitting)) * fitting["work"] / fitting["labels"]
    ).argsort()
    taken = fitting.iloc[order].loc[lambda rows: rows["work"].cumsum() <= work]
    enough = taken["work"].sum() >= min(work / 4, table["work"].sum() / 2) > 0
    return taken.index.to_numpy() if enough else None


def _sampled_nodes(block: int, store: Store, chosen: np.ndarray | None) -> np.ndarray:
    if chosen is None:
        return np.ones(store.blocks[block].size, bool)
    return np.isin(store.community_numbers(block), chosen)


def _sampled_rows(problem: Problem, kept: np.ndarray) -> np.ndarray:
    return kept[problem.rows]


def _piece(block: int, problem: Problem, by_kind: KindEdges | None, kept: np.ndarray, store: Store) -> _Piece:
    start = store.blocks[block].start
    by_kind = by_kind or KindEdges(problem.edges, _NO_KINDS, _NO_KINDS, np.empty((0, 0)))
    nodes, rows, edges = np.flatnonzero(kept), kept[problem.rows], by_kind.edges
    found = []
    for sparse, kinds, inner in (
        (edges.inner, by_kind.inner_kinds, True),
        (edges.cut, by_kind.cut_kinds, False),
    ):
        near, ends = sparse.entries(nodes)
        far = sparse.indices[ends]
        weights = sparse.weights[ends] if len(sparse.weights) else np.ones(len(ends), np.float32)
        if inner:
            far, weights = far + np.uint32(start), weights * edges.scale[nodes][near] * edges.scale[far]
        elif len(far):
            far = load_halo_positions(block, store)[far]
        found.append(
            (
                near.astype(np.int32),
                far,
                weights,
                kinds[ends] if len(kinds) else np.zeros(len(ends), np.uint8),
            )
        )
    within = np.searchsorted(nodes, problem.rows[rows])
    part = problem.part(rows)._replace(rows=within, gamma=problem.gamma[kept], edges=Edges.none(0))
    return _Piece(nodes + start, part, *map(np.concatenate, zip(*found, strict=True)))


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
