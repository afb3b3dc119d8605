"""Robust and clustered covariances of a regression's coefficients, and which combinations the data determine."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.inference.nested_terms import cluster_ranges, nested_terms
from sdcm_dask.graph.loading.terms import load_terms
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime import shuffle
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.tables.columns import CLUSTER
from sdcm_dask.tables.options import option
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import id_buckets, id_keys

_BATCH_CELLS = 1 << 20
_FLAT = 1e-10  # An eigenvalue of the information, scaled to a diagonal of ones.
_OUTSIDE = 1e-4
_MOST_LEVERAGE = 0.9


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

    def determines(self, combinations: np.ndarray) -> np.ndarray:
        """Whether each row's combination of the coefficients is estimable."""
        scaled = combinations / self.sizes
        outside = np.linalg.norm(scaled @ self.vectors[:, self.values <= _FLAT], axis=1)
        return outside < _OUTSIDE * np.linalg.norm(scaled, axis=1)


class Sandwich(NamedTuple):
    """`clustered` is None for a graph without a column of clusters. It does not hold for the `nested` terms."""

    information: Information
    rows: int
    classical: np.ndarray
    robust: np.ndarray
    clustered: np.ndarray | None
    clusters: int | None
    nested: np.ndarray


def sandwich(
    tasks: Tasks,
    store: Store,
    problems: list[Handle],
    nodes: list[Handle],
    coefficients: np.ndarray,
    ridge: np.ndarray,
    leverages: bool,
) -> Sandwich:
    """`nodes` has the node of each row of the `problems`.

    The errors are statsmodels' HC0 and its clustered ones. With `leverages`, each residual is about what it would be
    had its row been left out (HC3), which matters where there are few labels for each coefficient.
    """
    terms = len(coefficients)
    curvature, rows = sum_over_blocks(
        tasks, "information", _curvature, terms, problems, coefficients=coefficients
    )
    information, bread = Information.of(curvature), Information.of(curvature + np.diag(ridge)).inverse()
    slopes = tasks.map(
        "residuals", _slopes, problems, coefficients=coefficients, bread=bread if leverages else None
    )
    robust = bread @ sum_over_blocks(tasks, "sandwich", _spread, terms, problems, slopes)[0] @ bread
    if not store.recipe.options.cluster:
        return Sandwich(
            information, rows, bread, robust, None, None, np.zeros(len(store.recipe.encoding.terms), bool)
        )
    between, clusters = cluster_spread(
        tasks, store, _cluster_scores, terms, store.numbers, problems, slopes, nodes, store=store
    )
    factor = clusters / (clusters - 1) * (1 if leverages else (rows - 1) / max(rows - information.rank, 1))
    ranges = tasks.run("cluster-ranges", _cluster_ranges, store.numbers, nodes, store=store)
    nested = nested_terms(store.recipe.encoding, ranges)
    return Sandwich(information, rows, bread, robust, factor * bread @ between @ bread, clusters, nested)


def cluster_spread(
    tasks: Tasks,
    store: Store,
    scores: Callable[..., tuple[pa.Array, np.ndarray]],
    terms: int,
    /,
    *columns: Any,
    **shared: Any,
) -> tuple[np.ndarray, int]:
    """The sum of the squares of the clusters' gradients, and their number. `scores` gives a block's, by name."""
    with Scratch(tasks, store.path) as scratch:
        paths = [f"{scratch}/clusters/{block}" for block in store.numbers]
        tasks.run("cluster-scores", _scatter, paths, *columns, scores=scores, buckets=len(paths), **shared)
        between, clusters = sum_over_blocks(
            tasks, "cluster-sums", _cluster_sums, terms, store.numbers, paths=paths
        )
    if clusters < 2:
        column = store.recipe.options.cluster
        raise InputError(
            f"All labelled nodes have the same {column!r}. Name another column in {option('cluster')}."
        )
    return between, clusters


def weighted_gram(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """X' diag(weights) X in double precision, in which collinear terms show."""
    total = np.zeros((problem.features.shape[1],) * 2)
    for run in _runs(problem):
        rooted = problem.features[run] * np.sqrt(weights[run], dtype=np.float64)[:, None]
        total += rooted.T @ rooted
    return total


def _runs(problem: Problem) -> Iterator[slice]:
    rows, terms = problem.features.shape
    step = max(_BATCH_CELLS // terms, 1)
    return (slice(first, first + step) for first in range(0, rows, step))


def _curvature(problem: Problem, coefficients: np.ndarray) -> tuple[np.ndarray, int]:
    curvatures = problem.labels.derivatives(problem.log_odds(coefficients))[2]
    return weighted_gram(problem, curvatures), len(curvatures)


def _slopes(problem: Problem, coefficients: np.ndarray, bread: np.ndarray | None) -> np.ndarray:
    _, slopes, curvatures = problem.labels.derivatives(problem.log_odds(coefficients))
    for run in _runs(problem) if bread is not None else ():
        leverage = curvatures[run] * (problem.features[run] @ bread * problem.features[run]).sum(1)
        slopes[run] /= 1 - np.minimum(leverage, _MOST_LEVERAGE)
    return slopes


def _spread(problem: Problem, slopes: np.ndarray) -> tuple[np.ndarray]:
    return (weighted_gram(problem, slopes**2),)


def by_cluster(names: pa.Array, factors: np.ndarray) -> tuple[pa.Array, csr_array]:
    """The distinct names, and the matrix that adds up each one's rows times their factors."""
    coded = names.dictionary_encode()
    places = coded.indices.to_numpy(), np.arange(len(names))
    return coded.dictionary, csr_array((factors, places), (len(coded.dictionary), len(names)))


def _cluster_scores(
    block: int, problem: Problem, slopes: np.ndarray, nodes: np.ndarray, store: Store
) -> tuple[pa.Array, np.ndarray]:
    names, adding = by_cluster(cells.flat(store.read("features", block, [CLUSTER])[0].take(nodes)), slopes)
    return names, np.array([adding @ term for term in problem.columns])


def _cluster_ranges(block: int, nodes: np.ndarray, store: Store) -> np.ndarray:
    encoding, names = (
        store.recipe.encoding,
        cells.flat(store.read("features", block, [CLUSTER])[0].take(nodes)),
    )
    terms = load_terms(store, block, nodes)[:, 1:] + (encoding.center / encoding.scale).astype(np.float32)
    return cluster_ranges(encoding, terms, id_keys(names).high)


def _scatter(
    path: str, *row: Any, scores: Callable[..., tuple[pa.Array, np.ndarray]], buckets: int, **shared: Any
) -> None:
    """A cluster may span blocks, so each block's sums go to the bucket of the cluster's name."""
    names, sums = scores(*row, **shared)
    table = pa.table({CLUSTER: names} | {str(k): values for k, values in enumerate(sums)})
    shuffle.write_buckets(table, id_buckets(table[CLUSTER], buckets), buckets, path)


def _cluster_sums(bucket: int, paths: list[str]) -> tuple[np.ndarray, int]:
    table = shuffle.read_bucket(paths, bucket)
    names, adding = by_cluster(cells.flat(table[CLUSTER]), np.ones(len(table)))
    scores = np.array([adding @ column.to_numpy() for column in table.columns[1:]])
    return scores @ scores.T, len(names)
