"""What the package is timed against. Nothing here uses the package.

The solvers minimise LLGR's objective over theta = (c, W, b):

    sum_i log(1 + exp(-y_i (c + W.x_i + b_i))) + alpha |W|^2 + b'Qb / 2

The sum is over labelled nodes, and Q = 2 lam L + 2 diag(gamma + kappa / component size), with L the
Laplacian of the edge weights: 1, or with `normalize` 1 / sqrt(n_i n_j) for nodes with n_i and n_j neighbours.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import igraph
import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

_UNLIMITED = 10**9
SCIPY_METHODS: dict[str, dict[str, float]] = {
    "Newton-CG": {"xtol": 0, "maxiter": _UNLIMITED},
    "trust-ncg": {"gtol": 0, "maxiter": _UNLIMITED, "initial_trust_radius": 100, "max_trust_radius": 1e6},
    "L-BFGS-B": {"ftol": 0, "gtol": 0, "maxiter": _UNLIMITED, "maxfun": _UNLIMITED},
}
"""Each method's options. Its own stopping rules are off, since the target ends the run."""


class Objective:
    """The objective and its derivatives.

    `X` is standardised and has no intercept column; `y` is -1, 1, or 0 where unlabelled; `src` and `dst`
    are row numbers. Repeated edges count once, and self-loops not at all.
    """

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        src: np.ndarray,
        dst: np.ndarray,
        *,
        lam: float = 0.1,
        gamma: float = 0.001,
        kappa: float = 0.5,
        alpha: float = 0.05,
        normalize: bool = True,
    ) -> None:
        self.nodes, self.terms = len(y), X.shape[1] + 1
        self.size = self.terms + self.nodes
        rows = np.flatnonzero(y)
        self.labeled: slice | np.ndarray = slice(None) if len(rows) == self.nodes else rows
        self.X = np.asfortranarray(np.column_stack([np.ones(len(rows)), X[rows]]))
        self.y = y[rows].astype(np.float64)
        self.ridge = np.append(0.0, np.full(X.shape[1], 2 * alpha))

        weights = _adjacency(self.nodes, src, dst)
        self.edges = weights.nnz // 2
        if normalize:
            neighbors = np.diff(weights.indptr).astype(np.float64)
            weights.data /= np.sqrt(
                np.repeat(neighbors, np.diff(weights.indptr)) * neighbors[weights.indices]
            )
        _, component = connected_components(weights, directed=False)
        diagonal = lam * weights.sum(axis=1) + gamma + kappa / np.bincount(component)[component]
        self.Q = (sparse.diags_array(2 * diagonal) - 2 * lam * weights).tocsr()

        self._curvature_at = np.full(self.size, np.nan)
        self._curvature = np.empty(0)

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        margin = self.y * self._log_odds(theta)
        gradient = self._penalty_product(theta)
        loss = np.log1p(np.exp(-np.abs(margin))).sum() - np.minimum(margin, 0).sum()
        value = float(loss + theta @ gradient / 2)
        return value, self._add_rows(gradient, -self.y * expit(-margin))

    def hessian_product(self, theta: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if not np.array_equal(theta, self._curvature_at):
            probability = expit(self._log_odds(theta))
            self._curvature_at, self._curvature = theta.copy(), probability * (1 - probability)
        return self._add_rows(self._penalty_product(direction), self._curvature * self._log_odds(direction))

    def _log_odds(self, theta: np.ndarray) -> np.ndarray:
        return self.X @ theta[: self.terms] + theta[self.terms :][self.labeled]

    def _penalty_product(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([self.ridge * theta[: self.terms], self.Q @ theta[self.terms :]])

    def _add_rows(self, total: np.ndarray, per_row: np.ndarray) -> np.ndarray:
        """Add the transpose of `_log_odds`, applied to `per_row`, to `total` in place."""
        total[: self.terms] += per_row @ self.X
        total[self.terms :][self.labeled] += per_row
        return total


def _adjacency(nodes: int, src: np.ndarray, dst: np.ndarray) -> sparse.csr_array:
    """The symmetric 0/1 matrix, with 32-bit indices."""
    src, dst = (end[src != dst].astype(np.int32) for end in (src, dst))
    listed = sparse.csr_array((np.ones(len(src)), (src, dst)), shape=(nodes, nodes))
    matrix = listed + listed.T
    matrix.data[:] = 1
    return matrix


def from_tables(
    nodes_path: str | Path,
    edges_path: str | Path,
    id: str,
    label: str,
    features: Sequence[str] | None = None,
    **settings: Any,
) -> Objective:
    """The objective of Parquet or CSV tables, in the node table's row order.

    The label is 0/1 or boolean, and may be missing. Features are numeric or boolean, by default all other
    columns. The first two columns of the edge table are its ends; rows with an unknown end are dropped.
    """
    nodes, edges = _read(nodes_path), _read(edges_path)
    labels = nodes[label].to_numpy(np.float64, na_value=np.nan)
    if not np.isin(labels[~np.isnan(labels)], (0, 1)).all():
        raise ValueError(f"{label} must be 0, 1, boolean or missing.")
    names = nodes.columns.drop([id, label]) if features is None else features
    columns = [column for name in names for column in _encode(nodes[name])]
    X = np.column_stack(columns) if columns else np.empty((len(nodes), 0))
    index = pd.Index(nodes[id])
    src, dst = (index.get_indexer(edges.iloc[:, end]) for end in (0, 1))
    known = (src >= 0) & (dst >= 0)
    return Objective(X, np.nan_to_num(2 * labels - 1), src[known], dst[known], **settings)


def _read(path: str | Path) -> pd.DataFrame:
    return pd.read_csv(path) if Path(path).suffix == ".csv" else pd.read_parquet(path)


def _encode(feature: pd.Series) -> list[np.ndarray]:
    """A boolean as 0/1 or a number standardised, then an indicator of missing values if there are any."""
    values = feature.to_numpy(np.float64, na_value=np.nan)
    missing = np.isnan(values)
    if pd.api.types.infer_dtype(feature) == "boolean":
        values = np.where(missing, 0, values)
    else:
        values = np.where(missing, 0, values - np.nanmean(values))
        values /= values.std() or 1
    return [values, missing] if missing.any() else [values]


class ScipyRun(NamedTuple):
    seconds: float
    reached: bool


class CvxpyRun(NamedTuple):
    seconds: float
    value: float


class LeidenRun(NamedTuple):
    seconds: float
    membership: np.ndarray


def time_scipy(objective: Objective, method: str, target: float, limit_seconds: float) -> ScipyRun:
    """Run one of `SCIPY_METHODS` from zero until the objective is at or below `target`.

    It gives up after the first iteration that ends beyond `limit_seconds`, or when it can get no lower.
    """

    def stop_when_done(intermediate_result: optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= target or time.perf_counter() - start > limit_seconds:
            raise StopIteration

    zero = np.zeros(objective.size)
    start = time.perf_counter()
    result = optimize.minimize(
        objective.value_and_gradient,
        zero,
        method=method,
        jac=True,
        hessp=None if method == "L-BFGS-B" else objective.hessian_product,
        callback=stop_when_done,
        options=SCIPY_METHODS[method],
    )
    return ScipyRun(time.perf_counter() - start, bool(result.fun <= target))


def time_cvxpy(objective: Objective) -> CvxpyRun:
    """Solve with Clarabel at its default tolerances; cvxpy's compilation is not counted."""
    import cvxpy as cp  # A test dependency, which the other peers do not need.

    W, b = cp.Variable(objective.terms), cp.Variable(objective.nodes)
    margin = cp.multiply(objective.y, objective.X @ W + b[objective.labeled])
    penalty = objective.ridge @ cp.square(W) + cp.quad_form(b, objective.Q, assume_PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margin)) + penalty / 2))
    start = time.perf_counter()
    problem.solve(solver=cp.CLARABEL)
    seconds = time.perf_counter() - start - (problem.compilation_time or 0.0)
    return CvxpyRun(seconds, float(problem.value))


def time_leiden(n: int, src: np.ndarray, dst: np.ndarray) -> LeidenRun:
    """igraph's Leiden for modularity, at its default iterations; building the graph is not counted."""
    graph = igraph.Graph(n=n, edges=np.column_stack([src, dst]))
    start = time.perf_counter()
    clustering = graph.community_leiden(objective_function="modularity")
    return LeidenRun(time.perf_counter() - start, np.array(clustering.membership))


def memory_bandwidth(threads: int) -> float:
    """Bytes a second that `threads` threads move in `a += b`, on arrays far larger than a cache."""
    a, b = np.ones((2, threads, 2**25 // threads))
    seconds = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(7):
            start = time.perf_counter()
            list(pool.map(np.add, a, b, a))
            seconds.append(time.perf_counter() - start)
    return 3 * a.nbytes / min(seconds)  # Two reads and a write.


def products(threads: int) -> Callable[[], Any]:
    """A fixed number of sparse products, shared by threads that never wait for each other."""
    nodes = 125_000
    ends = np.random.default_rng(0).integers(nodes, size=(2, 10 * nodes))
    matrices = [_adjacency(nodes, *ends) for _ in range(threads)]

    def multiply(matrix: sparse.csr_array) -> None:
        vector = np.ones(nodes)
        for _ in range(600 // threads):
            matrix @ vector

    def run() -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(multiply, matrices))

    return run
