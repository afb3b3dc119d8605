"""A block's edges as CSR rows.

These are named tuples of at most ten fields, because Dask measures those exactly and so can spill them.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.border import Border
from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.vectors import lane, load, prefetch, zero

NO_WEIGHTS = np.empty(0, np.float32)
_AHEAD = 256  # Entries. An edge between communities misses the cache, unless its value is asked for early.
_CACHE_BYTES = 3 << 20  # A vector of this size stays in the cache, and asking early only costs time.


class Sparse(NamedTuple):
    """A CSR matrix. With `NO_WEIGHTS` every entry is 1. Indices are unsigned, so numba tests none for a sign."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray

    @classmethod
    def empty(cls, rows: int) -> "Sparse":
        return cls(np.zeros(rows + 1, np.uint32), np.empty(0, np.uint32), NO_WEIGHTS)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        """The product in double precision. Single-precision values are not copied if there are weights."""
        if not len(self.indices):
            return np.zeros(len(self.indptr) - 1)
        kept = len(self.weights) and values.dtype == np.float32
        return _product(*self, np.ascontiguousarray(values, np.float32 if kept else np.float64), 1)[0]

    def rows_times(self, rows: slice, values: np.ndarray, lanes: int) -> np.ndarray:
        """A run of rows times a vector, or times each of a table's first `lanes`. Each product is a row."""
        return _product(self.indptr[rows.start : rows.stop + 1], self.indices, self.weights, values, lanes)

    def counts(self) -> np.ndarray:
        return np.diff(self.indptr).astype(np.int32)

    def row_sums(self) -> np.ndarray:
        return _row_sums(self.indptr, self.weights) if len(self.weights) else self.counts().astype(np.float64)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each row's value, once for each of its entries."""
        return np.repeat(values, self.counts())

    def entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of some rows: which of `rows` it is in, and its place in `indices`."""
        counts = self.counts()[rows]
        places = np.arange(counts.sum()) + np.repeat(self.indptr[rows] - np.cumsum(counts) + counts, counts)
        return np.repeat(np.arange(len(rows)), counts), places

    def merged_squares(self) -> "Sparse":
        """The squares of the entries. Neighbouring entries of one row and column are added up first."""
        repeated = np.flatnonzero(self.indices[1:] == self.indices[:-1]) + 1
        repeated = repeated[~np.isin(repeated, self.indptr)]
        if not len(repeated):
            return self._replace(weights=self.weights**2)
        weights = self.weights if len(self.weights) else np.ones(len(self.indices), np.float32)
        firsts, squares = np.delete(np.arange(len(weights)), repeated), np.zeros_like(weights)
        squares[firsts] = np.add.reduceat(weights, firsts) ** 2
        return self._replace(weights=squares)

    def where(self, kept: np.ndarray) -> "Sparse":
        """The same rows with only the entries that the mask `kept` marks."""
        before = np.append(np.uint32(0), np.cumsum(kept, dtype=np.uint32))
        weights = self.weights[kept] if len(self.weights) else self.weights
        return Sparse(before[self.indptr], self.indices[kept], weights)

    def times(self, factors: np.ndarray) -> "Sparse":
        """The same rows with each entry multiplied by its factor."""
        weights = self.weights * factors if len(self.weights) else factors
        return self._replace(weights=weights.astype(np.float32, copy=False))


class BlockEdges(NamedTuple):
    """A block's edges, with weights divided by the graph's `mean_weight`.

    `inner` indexes the block's own nodes. `cut` indexes its halo, whose nodes have the positions `far` in the whole
    graph. `cut_neighbors` is the number of neighbours of each cut edge's far end.
    """

    inner: Sparse
    cut: Sparse
    cut_neighbors: np.ndarray
    mean_weight: float
    far: np.ndarray
    border: Border

    def neighbors(self) -> np.ndarray:
        return self.inner.counts() + self.cut.counts()


def inverse_root(neighbors: np.ndarray) -> np.ndarray:
    """1 / sqrt(n), which normalises edge weights; the same float32 whichever block computes it."""
    return (1 / np.sqrt(np.maximum(neighbors, 1))).astype(np.float32)


@kernel
def _product(
    indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray, values: np.ndarray, lanes: int
) -> np.ndarray:
    """Unrolled by hand: the compiler's vector gathers are slower on rows this short."""
    out, far = np.empty((lanes, len(indptr) - 1)), values.nbytes > _CACHE_BYTES
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for row in range(len(indptr) - 1):
        total = zero(values)
        k = np.uint64(indptr[row])
        end = np.uint64(indptr[row + 1])
        ahead = np.uint64(_AHEAD if indptr[row + 1] + _AHEAD <= len(indices) else 0)
        if len(weights):
            while k + two <= end:
                if far:
                    prefetch(values, indices[k + ahead])
                    prefetch(values, indices[k + ahead + one])
                first = np.float64(weights[k]) * load(values, indices[k])
                total += first + np.float64(weights[k + one]) * load(values, indices[k + one])
                k += two
            if k < end:
                prefetch(values, indices[k + ahead])
                total += np.float64(weights[k]) * load(values, indices[k])
        else:
            while k + four <= end:
                if far:
                    for step in (np.uint64(0), one, two, three):
                        prefetch(values, indices[k + ahead + step])
                first = load(values, indices[k]) + load(values, indices[k + one])
                total += first + (load(values, indices[k + two]) + load(values, indices[k + three]))
                k += four
            while k < end:
                if far:
                    prefetch(values, indices[k + ahead])
                total += load(values, indices[k])
                k += one
        for one_lane in range(lanes if values.ndim > 1 else 1):
            out[one_lane, row] = lane(total, one_lane)
    return out


@kernel
def _row_sums(indptr: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.zeros(len(indptr) - 1)
    for row in range(len(out)):
        for end in range(indptr[row], indptr[row + 1]):
            out[row] += weights[end]
    return out
