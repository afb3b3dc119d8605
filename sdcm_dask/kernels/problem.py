"""One block's share of the LLGR objective, as arrays.

    loss(X W + b) + lam sum_edges a_ij (b_i - b_j)^2 + sum_i gamma_i b_i^2 + alpha |W without c|^2

X's first column is ones, so that W's first entry is the intercept c. X is stored term by term.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels import dense
from sdcm_dask.kernels.logistic import Logistic, Quadratic
from sdcm_dask.kernels.sparse import Links, Sparse, inverse_root

ALL_FREE = np.empty(0, bool)


class Edges(NamedTuple):
    """a_ij is `scale[i] * scale[j]` times the entry of `inner`, or the entry of `cut` as it stands.

    So an unweighted graph stores no number for an inner edge. The degrees are row sums of a.
    """

    inner: Sparse
    scale: np.ndarray
    cut: Sparse
    inner_degree: np.ndarray
    cut_degree: np.ndarray

    @classmethod
    def weighing(cls, inner: Sparse, scale: np.ndarray, cut: Sparse) -> "Edges":
        return cls(inner, scale, cut, scale * (inner @ scale), cut.row_sums())

    @classmethod
    def of(cls, links: Links, normalize: bool) -> "Edges":
        if normalize:
            scale, far = inverse_root(links.neighbors()), inverse_root(links.cut_neighbors)
        else:
            scale = np.full(len(links.inner.indptr) - 1, np.sqrt(links.mean_weight), np.float32)
            far = scale[:1]
        return cls.weighing(links.inner, scale, links.cut.times(links.cut.spread(scale) * far))

    @classmethod
    def none(cls, nodes: int) -> "Edges":
        return cls.weighing(Sparse.empty(nodes), np.ones(nodes, np.float32), Sparse.empty(nodes))

    def cut_laplacian(self, offsets: np.ndarray, halo: np.ndarray) -> np.ndarray:
        """sum_j a_ij (b_i - b_j) over the cut edges, where `halo` is b on the whole graph."""
        return self.cut_degree * offsets - self.cut @ halo


class Problem(NamedTuple):
    """`features` and `loss` have a row for each node in `rows`. An offset that is not `free` keeps its start."""

    features: np.ndarray
    rows: np.ndarray
    loss: Logistic | Quadratic
    edges: Edges
    gamma: np.ndarray
    free: np.ndarray = ALL_FREE

    @property
    def labels(self) -> Logistic:
        """The loss of a problem that has labels, which is any but the linear systems of the intervals."""
        assert isinstance(self.loss, Logistic)
        return self.loss

    @property
    def columns(self) -> np.ndarray:
        """X transposed, as the kernels of `dense` take it."""
        return np.ascontiguousarray(self.features.T)

    def log_odds(self, coefficients: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """X W + b on the rows."""
        eta = np.zeros(len(self.rows)) if offsets is None else np.asarray(offsets[self.rows], np.float64)
        dense.add_product(self.columns, 0, np.array(coefficients, np.float64), eta)
        return eta

    def sum_terms(self, weights: np.ndarray) -> np.ndarray:
        """X' weights."""
        return dense.transposed_product(self.columns, 0, weights)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X' diag(weights) X."""
        return dense.gram(self.columns, 0, weights)


class Penalty(NamedTuple):
    lam: float
    alpha: float

    def ridge(self, terms: int) -> np.ndarray:
        """The Hessian's diagonal of the penalty on W."""
        return np.where(np.arange(terms) > 0, 2.0 * self.alpha, 0.0)
