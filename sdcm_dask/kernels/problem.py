"""One block's share of the LLGR objective, as arrays.

    loss(X W + b) + lam sum_edges a_ij (b_i - b_j)^2 + sum_i gamma_i b_i^2 + alpha |W without c|^2

X's first column is ones, so that W's first entry is the intercept c. X is stored term by term.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels import dense
from sdcm_dask.kernels.border import NO_BORDER, Border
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
    number for it. A cut edge weighs its entry of `cut`, which indexes the block's halo.
    """

    inner: Sparse
    scale: np.ndarray
    cut: Sparse
    inner_degree: np.ndarray
    cut_degree: np.ndarray
    border: Border

    @classmethod
    def with_degrees(
        cls, inner: Sparse, scale: np.ndarray, cut: Sparse, border: Border = NO_BORDER
    ) -> "Edges":
        return cls(inner, scale, cut, scale * (inner @ scale), cut.row_sums(), border)

    def reweighted(self, inner: Sparse, cut: Sparse) -> "Edges":
        return self.with_degrees(inner, self.scale, cut, self.border)

    @classmethod
    def of(cls, edges: BlockEdges, normalize: bool) -> "Edges":
        if normalize:
            scale, far = inverse_root(edges.neighbors()), inverse_root(edges.cut_neighbors)
        else:
            scale = np.full(len(edges.inner.indptr) - 1, np.sqrt(edges.mean_weight), np.float32)
            far = scale[:1]
        return cls.with_degrees(
            edges.inner, scale, edges.cut.times(edges.cut.spread(scale) * far), edges.border
        )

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

    @classmethod
    def of_rows(cls, features: np.ndarray, loss: Loss) -> "Problem":
        """A regression: each row is a node, whose offset stays 0."""
        rows = np.arange(len(features), dtype=np.uint32)
        return cls.without_offsets(features, rows, loss, max(len(features), 1))

    @classmethod
    def without_offsets(cls, features: np.ndarray, rows: np.ndarray, loss: Loss, nodes: int) -> "Problem":
        return cls(features, rows, loss, Edges.none(nodes), np.zeros(nodes), np.zeros(nodes, bool))

    def with_offsets(self, edges: Edges, gamma: np.ndarray) -> "Problem":
        return self._replace(edges=edges, gamma=gamma, free=ALL_FREE)

    def regression(self, column: np.ndarray | None = None) -> "Problem":
        """Without offsets and, with a `column`, with that as a last term."""
        features = self.features if column is None else self.with_terms(column).features
        return self.of_rows(features, self.labels)

    def with_terms(self, columns: np.ndarray) -> "Problem":
        return self._replace(features=np.vstack([self.columns, columns], dtype=np.float32).T)

    def scaled(self, factors: np.ndarray) -> "Problem":
        """With each row's terms times its factor."""
        return self._replace(features=np.multiply(self.columns, factors, dtype=np.float32).T)

    def part(self, rows: slice | np.ndarray) -> "Problem":
        loss = Loss(self.labels.family, self.labels.outcomes[rows], self.labels.weights[rows])
        return self._replace(features=self.features[rows], rows=self.rows[rows], loss=loss)

    def with_rows_of(self, parts: Sequence["Problem"]) -> "Problem":
        """With the rows of the `parts`, one after the other, in place of its own."""
        columns = ((one.features, one.rows, *one.labels[1:3]) for one in parts)
        features, rows, *observed = map(np.concatenate, zip(*columns, strict=True))
        loss = Loss(self.labels.family, *observed)
        return self._replace(features=np.asfortranarray(features), rows=rows, loss=loss)

    @property
    def labels(self) -> Loss:
        """The loss on the observed labels. Only a linear system has none."""
        assert isinstance(self.loss, Loss)
        return self.loss

    @property
    def border(self) -> Border:
        return self.edges.border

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
        """sum_j a_ij (b_i - b_j) over the cut edges, where `halo` is b at their far ends."""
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

    def ridge(self, alpha: float) -> np.ndarray:
        return Penalty(0.0, alpha).ridge(self.features.shape[1])

    def information(self, coefficients: np.ndarray) -> np.ndarray:
        """The loss's curvature in W without offsets, in double precision, in which collinear terms show."""
        rooted = self.scores(np.sqrt(self.labels.derivatives(self.log_odds(coefficients))[2]))
        return rooted.T @ rooted

    def row_gradients(self, coefficients: np.ndarray) -> np.ndarray:
        """Each row's gradient in W without offsets."""
        return self.scores(self.labels.derivatives(self.log_odds(coefficients))[1])

    def scores(self, slopes: np.ndarray) -> np.ndarray:
        """Each row's gradient in W, from its slope."""
        return self.features * slopes[:, None]

    def leverages(self, coefficients: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """How much of its own residual each row's fit absorbs. `inverse` is that of the `information`."""
        curvatures = self.labels.derivatives(self.log_odds(coefficients))[2]
        return curvatures * (self.features @ inverse * self.features).sum(1)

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
