"""One block's share of the LLGR objective, as arrays.

    loss(X W + b) + lam sum_edges a_ij (b_i - b_j)^2 + sum_i gamma_i b_i^2 + alpha |W without c|^2

X's first column is ones, so that W's first entry is the intercept c. X is stored term by term.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels import dense
from sdcm_dask.kernels.family import Loss, Quadratic
from sdcm_dask.kernels.sparse import BlockEdges, Sparse, inverse_root

ALL_FREE = np.empty(0, bool)


def predictor(
    columns: np.ndarray, coefficients: np.ndarray, offsets: np.ndarray, rows: np.ndarray, first: int = 0
) -> np.ndarray:
    """X W + b for the nodes `rows`, whose terms are in `columns` (X transposed) from position `first` on."""
    eta = dense.take(offsets, rows)
    dense.add_product(columns, first, np.array(coefficients, np.float64), eta)
    return eta


class Edges(NamedTuple):
    """A block's edge weights a_ij, and their row sums as degrees.

    An inner edge weighs `scale[i] * scale[j]` times its entry of `inner`, so an unweighted graph stores no
    number for it. A cut edge weighs its entry of `cut`.
    """

    inner: Sparse
    scale: np.ndarray
    cut: Sparse
    inner_degree: np.ndarray
    cut_degree: np.ndarray

    @classmethod
    def with_degrees(cls, inner: Sparse, scale: np.ndarray, cut: Sparse) -> "Edges":
        return cls(inner, scale, cut, scale * (inner @ scale), cut.row_sums())

    @classmethod
    def of(cls, edges: BlockEdges, normalize: bool) -> "Edges":
        if normalize:
            scale, far = inverse_root(edges.neighbors()), inverse_root(edges.cut_neighbors)
        else:
            scale = np.full(len(edges.inner.indptr) - 1, np.sqrt(edges.mean_weight), np.float32)
            far = scale[:1]
        return cls.with_degrees(edges.inner, scale, edges.cut.times(edges.cut.spread(scale) * far))

    @classmethod
    def none(cls, nodes: int) -> "Edges":
        return cls.with_degrees(Sparse.empty(nodes), np.ones(nodes, np.float32), Sparse.empty(nodes))


class Problem(NamedTuple):
    """What the solver needs of one block.

    `features` and `loss` have a row for each observation, and the sorted `rows` give each one's node. A node's
    observations share its features. An offset that is not `free` keeps its starting value.
    """

    features: np.ndarray
    rows: np.ndarray
    loss: Loss | Quadratic
    edges: Edges
    gamma: np.ndarray
    free: np.ndarray = ALL_FREE

    @property
    def labels(self) -> Loss:
        """The loss on the observed labels. Only a linear system has none."""
        assert isinstance(self.loss, Loss)
        return self.loss

    @property
    def columns(self) -> np.ndarray:
        """X transposed, as the kernels of `dense` take it."""
        return np.ascontiguousarray(self.features.T)

    def log_odds(self, coefficients: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """X W + b on the rows, or X W without `offsets`."""
        offsets = np.zeros(len(self.gamma)) if offsets is None else offsets
        return predictor(self.columns, coefficients, offsets, self.rows)

    @property
    def has_offsets(self) -> bool:
        """Whether any offset may move."""
        return not len(self.free) or bool(self.free.any())

    @property
    def shifts(self) -> bool:
        """Whether the offsets' mean may be moved into the intercept."""
        return not len(self.free)

    def zero_offsets(self) -> np.ndarray:
        return np.zeros(len(self.gamma))

    def cut_laplacian(self, offsets: np.ndarray, halo: np.ndarray) -> np.ndarray:
        """sum_j a_ij (b_i - b_j) over the cut edges, where `halo` is b on the whole graph."""
        return self.edges.cut_degree * offsets - self.edges.cut @ halo

    def choosers(self) -> tuple[np.ndarray, np.ndarray]:
        """The labelled nodes and their weights, if each has one label."""
        return self.rows, self.labels.weights

    def chooser_log_likelihood(self, coefficients: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return self.labels.family.log_likelihood(self.labels.outcomes, self.log_odds(coefficients, offsets))

    def gradients(
        self, coefficients: np.ndarray, offsets: np.ndarray | None, group: np.ndarray, groups: int
    ) -> np.ndarray:
        """The loss's gradient in W, for each group of rows."""
        slope = self.labels.derivatives(self.log_odds(coefficients, offsets))[1]
        return np.column_stack([np.bincount(group, slope * term, groups) for term in self.features.T])

    def sum_terms(self, weights: np.ndarray) -> np.ndarray:
        """X' weights."""
        return dense.transposed_product(self.columns, 0, weights)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X' diag(weights) X."""
        return dense.gram(self.columns, 0, weights)


class Penalty(NamedTuple):
    """The strengths of the penalties on linked offsets and on the coefficients."""

    lam: float
    alpha: float

    def ridge(self, terms: int) -> np.ndarray:
        """The diagonal that the penalty on W adds to the Hessian."""
        return np.where(np.arange(terms) > 0, 2.0 * self.alpha, 0.0)
