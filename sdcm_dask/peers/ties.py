"""G, which averages over each node's peers, as an operation on the blocks' vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from sdcm_dask.graph.loading.edges import load_edges
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.store import Store, column
from sdcm_dask.kernels.border import Border
from sdcm_dask.kernels.newton.lanes import products
from sdcm_dask.kernels.sparse import Sparse
from sdcm_dask.kernels.vectors import LANES
from sdcm_dask.runtime.tasks import Handle, Tasks

Array = np.ndarray


class Weights(NamedTuple):
    """A block's rows of a matrix on the nodes. `inner` indexes its own nodes, and `cut` its halo."""

    inner: Sparse
    cut: Sparse

    def times(self, vectors: Array, halo: Array, threads: int) -> Array:
        sums = products(self.inner, vectors, threads)
        for row, far in zip(sums, halo if halo.size else (), strict=False):
            row += self.cut @ far
        return sums


class BlockTies(NamedTuple):
    """Whom each node `names`, whom it is `named_by`, and 1 over the sum of what it names, or 0 without peers."""

    names: Weights
    named_by: Weights
    inverse: Array
    border: Border


class Which(NamedTuple):
    """The ties of one `period`, if they have periods, but for those that the period `without` has too.

    The `reverse` ties lead to those who name a node, and whom it does not name.
    """

    period: str = ""
    without: str | None = None
    reverse: bool = False


_ALL = Which()


class Peers:
    """Each block has its part of some vectors as the rows of an array."""

    def __init__(self, tasks: Tasks, store: Store, which: Which = _ALL) -> None:
        self.tasks, self.threads = tasks, tasks.threads_each(len(store.blocks))
        self.ties = tasks.map("load-ties", _load_ties, store.numbers, store=store, which=which)

    def means(self, vectors: Sequence[Handle]) -> list[Handle]:
        """G times the vectors."""
        return self.tasks.map(
            "peer-means", _means, self.ties, vectors, self._halos(vectors), threads=self.threads
        )

    def passed_back(self, vectors: Sequence[Handle]) -> list[Handle]:
        """G' times the vectors: each node's sum over those who name it, by its share among their peers."""
        shares = self.tasks.map("peer-shares", _shares, self.ties, vectors)
        return self.tasks.map(
            "pass-back", _back, self.ties, shares, self._halos(shares), threads=self.threads
        )

    def means_of_many(self, vectors: Sequence[Handle], count: int) -> list[Handle]:
        """As `means`, in single precision, and without a halo of all `count` vectors at once."""
        runs = [slice(first, first + LANES) for first in range(0, max(count, 1), LANES)]
        parts = [self.means(self.tasks.map("take-lanes", _lanes, vectors, run=run)) for run in runs]
        return self.tasks.map("join-lanes", _stacked, *parts)

    def _halos(self, vectors: Sequence[Handle]) -> list[Handle]:
        return exchange(self.tasks, self.ties, list(vectors))


def _load_ties(block: int, store: Store, which: Which) -> BlockTies:
    edges = load_edges(block, store)
    if store.has_ties:
        names, named_by = _stored_ties(block, store, which, edges.far)
    else:
        names = named_by = Weights(edges.inner, edges.cut)
    total = names.inner.row_sums() + names.cut.row_sums()
    inverse = np.divide(1, total, out=np.zeros(len(total)), where=total > 0)
    return BlockTies(names, named_by, inverse, edges.border)


def _stored_ties(block: int, store: Store, which: Which, far: Array) -> tuple[Weights, Weights]:
    """Every tie is an edge too, so the halo, whose positions are `far`, has the far ends of those that are cut."""
    table, info = store.read("ties", block), store.blocks[block]

    def of_period(period: str) -> tuple[Array, ...]:
        ties = table.filter(pc.equal(table["period"], period))
        row, neighbor = (column(ties, name, np.int64) for name in ("row", "neighbor"))
        names, named_by = (
            column(ties, name, np.float64) / store.mean_weight for name in ("names", "named_by")
        )
        if not store.recipe.options.directed:
            names = named_by = np.maximum(names, named_by)
        return row, neighbor, names, named_by

    row, neighbor, names, named_by = of_period(which.period)
    if which.without is not None:
        *earlier, held, _ = of_period(which.without)
        names = names * ~np.isin(row << 32 | neighbor, (earlier[0] << 32 | earlier[1])[held > 0])
    if which.reverse:
        names, named_by = named_by * (names == 0), names * (named_by == 0)
    inside = (neighbor >= info.start) & (neighbor < info.start + info.size)

    place = np.where(inside, neighbor - info.start, np.searchsorted(far, neighbor)).astype(np.uint32)

    def sparse(kept: Array, weights: Array) -> Sparse:
        indptr = np.append(0, np.cumsum(np.bincount(row[kept], minlength=info.size))).astype(np.uint32)
        return Sparse(indptr, place[kept], weights[kept].astype(np.float32))

    outward, inward = (
        Weights(sparse(inside & (weights > 0), weights), sparse(~inside & (weights > 0), weights))
        for weights in (names, named_by)
    )
    return outward, inward


def _means(ties: BlockTies, vectors: Array, halo: Array, threads: int) -> Array:
    return ties.names.times(vectors, halo, threads) * ties.inverse


def _shares(ties: BlockTies, vectors: Array) -> Array:
    return np.multiply(vectors, ties.inverse, dtype=vectors.dtype)


def _back(ties: BlockTies, shares: Array, halo: Array, threads: int) -> Array:
    return ties.named_by.times(shares, halo, threads)


def _lanes(vectors: Array, run: slice) -> Array:
    return np.ascontiguousarray(vectors[run])


def _stacked(*parts: Array) -> Array:
    return np.vstack(parts, dtype=np.float32)
