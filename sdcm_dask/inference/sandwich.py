"""Robust and clustered covariances of a regression's coefficients, and which combinations the data determine."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import CLUSTER
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import id_buckets
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData, features_of
from sdcm_dask.inference.nested_terms import nested_terms
from sdcm_dask.kernels.choices.problem import AnyProblem, first_rows, group_sums
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.block_sums import pieces, sum_over_blocks, sum_over_pieces
from sdcm_dask.wording import option

_FLAT = 1e-10  # An eigenvalue of the information, scaled to a diagonal of ones.
_OUTSIDE = 1e-4
MOST_LEVERAGE = 0.9

ClusterScores = Iterable[tuple[pa.Array, np.ndarray]]
"""Pieces of a block: each row's cluster, and its gradient."""


class Information(NamedTuple):
    """The curvature of the loss in the coefficients, as the eigenvectors of its correlations."""

    sizes: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Information":
        sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
        return cls(sizes, *np.linalg.eigh(matrix / np.outer(sizes, sizes)))

    @property
    def rank(self) -> int:
        return int((self.values > _FLAT).sum())

    def inverse(self) -> np.ndarray:
        """In the directions that the data determine."""
        kept = self.values > _FLAT
        scaled = self.vectors[:, kept] / self.sizes[:, None]
        return scaled / self.values[kept] @ scaled.T

    def determines(self, combinations: np.ndarray, flat: float = _FLAT) -> np.ndarray:
        """Whether each row's combination of the coefficients is estimable. A rough curvature needs a larger `flat`."""
        scaled = combinations / self.sizes
        outside = np.linalg.norm(scaled @ self.vectors[:, self.values <= flat], axis=1)
        return outside < max(_OUTSIDE, 10 * flat**0.5) * np.linalg.norm(scaled, axis=1)


class Sandwich(NamedTuple):
    """Covariances. The `clustered` one is by the graph's clusters, or else by node, and fails for `nested` terms."""

    information: Information
    rows: int
    classical: np.ndarray
    robust: np.ndarray
    clustered: np.ndarray
    clusters: int
    nested: np.ndarray

    def with_each(self, change: Callable[[np.ndarray], np.ndarray]) -> "Sandwich":
        """With the same change to all three covariances."""
        return self._replace(
            classical=change(self.classical), robust=change(self.robust), clustered=change(self.clustered)
        )

    def for_few_clusters(self, leverages: bool) -> "Sandwich":
        """With statsmodels' correction for small samples, a part of which the `leverages` have made already."""
        factor = self.clusters / max(self.clusters - 1, 1)
        if not leverages:
            factor *= (self.rows - 1) / max(self.rows - self.information.rank, 1)
        return self._replace(clustered=factor * self.clustered)


class Regression(NamedTuple):
    """A regression at its optimum. With `leverages`, each residual is about what it would be had its row been left
    out (HC3), which matters where there are few labels for each coefficient.
    """

    coefficients: np.ndarray
    leverages: bool = False

    def information(self, piece: AnyProblem) -> np.ndarray:
        return piece.information(self.coefficients)

    def scores(self, piece: AnyProblem, inverse: np.ndarray) -> np.ndarray:
        scores = piece.row_gradients(self.coefficients)
        if self.leverages:
            scores /= 1 - np.minimum(piece.leverages(self.coefficients, inverse), MOST_LEVERAGE).reshape(
                -1, 1
            )
        return scores


class Optimum(Protocol):
    """The curvature of some rows' loss in the parameters, and each row's gradient. `inverse` is of all rows'."""

    def information(self, piece: Any) -> np.ndarray: ...

    def scores(self, piece: Any, inverse: np.ndarray) -> np.ndarray: ...


def require_clusters(data: FitData) -> None:
    """Where a node has one observation, clustered errors need groups of nodes."""
    if data.errors == "clustered" and not data.store.recipe.options.cluster:
        raise InputError(f"Clustered errors need the column of groups. Name it in {option('cluster')}.")


def sandwich(
    data: FitData, problems: list[Handle], optimum: Optimum, ridge: np.ndarray, work: int = 0
) -> Sandwich:
    """`problems` have the rows of `data`, perhaps with other terms. `ridge` is the penalty's curvature.

    `work` is as in `sum_over_pieces`.
    """
    tasks, store = data.tasks, data.store
    curvature, rows = sum_over_pieces(
        tasks, "information", partial(_information, optimum), len(ridge), problems, work
    )
    inverse = Information.of(curvature + np.diag(ridge)).inverse()
    scores = partial(optimum.scores, inverse=inverse)
    by_row, between, clusters = sum_over_pieces(
        tasks, "sandwich", partial(_squares, scores), len(ridge), problems, work
    )
    if store.recipe.options.cluster:
        between, clusters = _between_clusters(data, problems, scores, len(ridge))
    nested = np.zeros(len(store.recipe.encoding.terms), bool)
    if store.recipe.options.cluster or clusters < rows:
        nested = nested_terms(data)
    robust, clustered = (inverse @ squares @ inverse for squares in (by_row, between))
    return Sandwich(Information.of(curvature), rows, inverse, robust, clustered, clusters, nested)


def _information(optimum: Optimum, piece: AnyProblem) -> tuple[np.ndarray, int]:
    return optimum.information(piece), len(piece.rows)


def _squares(scores: Callable[[Any], np.ndarray], piece: AnyProblem) -> tuple[np.ndarray, np.ndarray, int]:
    """The sums of squares of the rows' gradients and of the nodes', and the number of nodes."""
    by_row = scores(piece)
    by_node = group_sums(by_row, first_rows(piece.rows))
    squares = by_row.T @ by_row
    return squares, squares if by_node is by_row else by_node.T @ by_node, len(by_node)


def _between_clusters(
    data: FitData, problems: list[Handle], scores: Callable[[Any], np.ndarray], terms: int
) -> tuple[np.ndarray, int]:
    each = partial(_cluster_scores, store=data.store, scores=scores, terms=terms)
    return cluster_squares(data.tasks, data.store, each, terms, data.store.numbers, problems, data.hidden)


def cluster_squares(
    tasks: Tasks, store: Store, scores: Callable[..., ClusterScores], terms: int, *columns: Sequence[Any]
) -> tuple[np.ndarray, int]:
    """The sum of the squares of the clusters' gradients, and their number. A cluster may span blocks."""
    with Scratch(tasks, store.path) as scratch:
        shuffled = shuffle_by(
            tasks, "cluster-scores", _write_cluster_sums, len(store.blocks), scratch, *columns, scores=scores
        )
        between, clusters = sum_over_blocks(tasks, "cluster-sums", _cluster_squares, terms, shuffled.buckets)
    if clusters < 2:
        column = store.recipe.options.cluster
        raise InputError(
            f"All labelled nodes have the same {column!r}. Name another column in {option('cluster')}."
        )
    return between, clusters


def _by_cluster(names: pa.Array, scores: np.ndarray) -> tuple[pa.Array, np.ndarray]:
    """The distinct names, and the sum of each one's rows of `scores`."""
    coded = names.dictionary_encode()
    places = coded.indices.to_numpy(), np.arange(len(names))
    return coded.dictionary, csr_array(
        (np.ones(len(names)), places), (len(coded.dictionary), len(names))
    ) @ scores


def _cluster_scores(
    block: int,
    problem: AnyProblem,
    hidden: np.ndarray | None,
    store: Store,
    scores: Callable[[Any], np.ndarray],
    terms: int,
) -> ClusterScores:
    runs = features_of(store).row_features(store, block, hidden, [CLUSTER])
    names = cells.flat(pa.concat_tables(table for _, table in runs)[CLUSTER])
    return ((names[run], scores(piece)) for run, piece in pieces(problem, terms))


def _write_cluster_sums(out: Buckets, *row: Any, scores: Callable[..., ClusterScores]) -> None:
    found = [_by_cluster(*piece) for piece in scores(*row)]
    if found:
        names, sums = _by_cluster(
            pa.concat_arrays([one for one, _ in found]), np.vstack([one for _, one in found])
        )
        columns = {str(term): values for term, values in enumerate(sums.T)}
        out.write(pa.table({CLUSTER: names} | columns), id_buckets(names, out.count))


def _cluster_squares(bucket: Bucket) -> tuple[np.ndarray, int]:
    table = bucket.read()
    scores = np.column_stack([one.to_numpy() for one in table.columns[1:]])
    names, sums = _by_cluster(cells.flat(table[CLUSTER]), scores)
    return sums.T @ sums, len(names)
