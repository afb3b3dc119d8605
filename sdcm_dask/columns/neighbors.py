"""Means, extremes and sums over each node's neighbours by one kind of link.

Through a shared value, a node's neighbours are the value's other nodes. They are never listed: the value gathers
from all its nodes, and each node takes its own part out again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.graph.loading.edges import load_edges, load_kinds
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.border import Border
from sdcm_dask.kernels.extremes import raise_to_largest_other, raise_to_top_two
from sdcm_dask.kernels.sparse import NO_WEIGHTS, Sparse
from sdcm_dask.runtime.tasks import Handle, Tasks

Array = np.ndarray


class OneKind(NamedTuple):
    """A block's edges of one kind. `total` is their weight at each node, and the first `nodes` are not values."""

    inner: Sparse
    cut: Sparse
    total: Array
    nodes: int
    border: Border

    def sums(self, vectors: Array, halo: Array) -> Array:
        return np.array([self.inner @ own + self.cut @ far for own, far in zip(vectors, halo, strict=True)])

    def means(self, vectors: Array, halo: Array) -> Array:
        return self.sums(vectors, halo) / np.where(self.total > 0, self.total, np.nan)

    def counts(self) -> Array:
        return self.inner.counts() + self.cut.counts()


class Neighbors:
    """Each method takes and gives an array for each block, of some vectors by the block's nodes and shared values.

    An answer is NaN for a node without neighbours of this kind. Edge weights count in multiples of `unit`.
    With a `kind` of None, all kinds count as one, and only `mean` is meant.
    """

    def __init__(self, tasks: Tasks, store: Store, kind: str | None, unit: float) -> None:
        self.tasks, self.kind = tasks, kind
        self.through_values = bool(store.recipe.links) if kind is None else kind in store.recipe.links
        self.edges = tasks.map("load-kind", _load_kind, store.numbers, store=store, kind=kind, unit=unit)

    def _step(
        self, function: Callable[..., Array], vectors: list[Handle], *more: list[Handle], **shared: Any
    ) -> list[Handle]:
        halos = exchange(self.tasks, self.edges, vectors)
        return self.tasks.map("neighbour-columns", function, self.edges, vectors, *more, halos, **shared)

    def log_degree(self) -> list[Handle]:
        """log(1 + the number of neighbours), as one vector. A neighbour counts once for each value that it shares."""
        counts = self.tasks.map("neighbour-counts", _counts, self.edges)
        if self.through_values:
            counts = self._step(_other_counts, counts)
        return self.tasks.map("neighbour-counts", np.log1p, counts)

    def mean(self, vectors: list[Handle]) -> list[Handle]:
        """The weighted mean over the neighbours. A shared value counts as one, with the mean of its other nodes."""
        if not self.through_values:
            return self._step(OneKind.means, vectors)
        return self._step(_mean_of_others, self._step(_value_means, vectors), vectors)

    def largest(self, vectors: list[Handle]) -> list[Handle]:
        if not self.through_values:
            return self._step(_largest, vectors)
        return self._step(_largest_other, self._step(_top_two, vectors), vectors)

    def pooled(self, vectors: list[Handle], statistics: Callable[[Array], Array]) -> list[Handle]:
        """Statistics of the sums over the neighbours. A node with several shared values gets each one's largest.

        A value's sums hold the node's own part, so the vectors must be 0 at each node whose answer is wanted.
        """
        found = self._step(_pooled, vectors, statistics=statistics)
        return self._step(_largest, found) if self.through_values else found


def _load_kind(block: int, store: Store, kind: str | None, unit: float) -> OneKind:
    edges = load_edges(block, store)
    parts = []
    info = store.blocks[block]
    for sparse, kinds in zip(edges[:2], load_kinds(block, store), strict=True):
        if kind is not None and kind not in store.kind_names:
            sparse = Sparse.empty(info.size)
        elif kind is not None and len(kinds):
            sparse = sparse.where(kinds == store.kind_names.index(kind))
        if kind in store.recipe.links:
            sparse = sparse._replace(weights=NO_WEIGHTS)
        elif len(sparse.weights) or edges.mean_weight != unit:
            sparse = sparse.times(np.full(len(sparse.indices), edges.mean_weight / unit, np.float32))
        parts.append(sparse)
    inner, cut = parts
    return OneKind(inner, cut, inner.row_sums() + cut.row_sums(), info.nodes, edges.border)


def _counts(edges: OneKind) -> Array:
    return edges.counts()[None].astype(np.float64)


def _other_counts(edges: OneKind, counts: Array, halo: Array) -> Array:
    return np.maximum(edges.sums(counts, halo) - counts, 0)


def _value_means(edges: OneKind, vectors: Array, halo: Array) -> Array:
    """What each passes on and, as a last vector, a receiver's own share in that.

    A node passes on its own vectors. A value passes on its nodes' sums, over one fewer than their number.
    """
    passed = np.vstack([vectors, np.zeros(len(edges.total))])
    values = slice(edges.nodes, None)
    accounts = edges.counts()[values]
    passed[:, values] = np.vstack([edges.means(vectors, halo)[:, values] * accounts, np.ones(len(accounts))])
    passed[:, values] = np.nan_to_num(passed[:, values]) / np.maximum(accounts - 1, 1)
    return passed


def _mean_of_others(edges: OneKind, at_values: Array, own: Array, halo: Array) -> Array:
    means = edges.means(at_values, halo)
    return means[:-1] - means[-1] * own


def _top_two(edges: OneKind, vectors: Array, halo: Array) -> Array:
    top = np.full((2, *vectors.shape), -np.inf)
    for own, far, first, second in zip(vectors, halo, *top, strict=True):
        raise_to_top_two(edges.inner, own, first, second)
        raise_to_top_two(edges.cut, far, first, second)
    return top


def _largest(edges: OneKind, vectors: Array, halo: Array) -> Array:
    return np.where(edges.total > 0, _top_two(edges, vectors, halo)[0], np.nan)


def _largest_other(edges: OneKind, top: Array, vectors: Array, halo: Array) -> Array:
    largest = np.full(vectors.shape, -np.inf)
    for k, (own, out) in enumerate(zip(vectors, largest, strict=True)):
        raise_to_largest_other(edges.inner, top[0, k], top[1, k], own, out)
        raise_to_largest_other(edges.cut, halo[0, k], halo[1, k], own, out)
    return np.where(edges.total > 0, largest, np.nan)


def _pooled(edges: OneKind, vectors: Array, halo: Array, statistics: Callable[[Array], Array]) -> Array:
    return np.where(edges.total > 0, statistics(edges.sums(vectors, halo)), np.nan)
