"""A test of whether the network matters: do linked nodes have similar residuals under a plain logit?

With e the residuals, v their variances and A the edge weights, z = (e'Ae - bias) / sqrt(2 sum_ij a_ij^2 v_i v_j) is
standard normal if they do not. The bias is what fitting the logit takes out of e'Ae.

Where labelled nodes are seldom adjacent, A + A^2 without its diagonal takes the place of A. Latent classes may
differ in any coefficient, so there e_i e_j is multiplied by the product of the two nodes' whitened terms. In both
cases the sum under the root is estimated with random signs. So it is where a node has a residual for each of several
alternatives, and e_i e_j is their scalar product. A node's observations add up, and may be correlated.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from statistics import NormalDist

import numpy as np

from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.kernels.splitmix import STEP
from sdcm_dask.manifest import NetworkTest
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.neighbor_sums import NeighborSums
from sdcm_dask.solvers.problems import count_labeled
from sdcm_dask.solvers.regression import regress, without_edges

_TOL = 1e-3
_ENOUGH_NEIGHBORS = 1.0  # Labelled neighbours that a node of mean degree expects.
_PROBE_WORK = 1e7
"""Edge ends to visit for the bias, and for the variance. The larger a graph, the less either needs."""
_MOST_PROBES, _MOST_DIRECTIONS = 24, 12
_OBSERVED = 3**-0.5
"""The share of e^2 in v, beside the model's variance. With rare labels, either alone would skew z, in opposite ways."""


def network_test(data: FitData, start: np.ndarray, latent: bool) -> NetworkTest:
    """Test on the labels that the fit saw. The weights of the kinds must not have been tuned on them."""
    tasks, store, problems, width = data.tasks, data.store, data.problems, data.store.recipe.outcome.width
    plain = tasks.map("logit", without_edges, problems)
    logit = regress(tasks, plain, data.penalty.alpha, start, _TOL, None, data.stop.max_rounds)
    del plain
    # The intercept comes first, then each term less what the earlier ones explain.
    whiten = np.linalg.inv(np.linalg.cholesky(logit.schur)).T
    basis = whiten[:, :_MOST_DIRECTIONS] * np.sqrt(logit.schur[0, 0]) if latent and width == 1 else None
    directions = width if basis is None else basis.shape[1]
    probes = int(np.clip(_PROBE_WORK / (store.size + 2 * store.edges) / directions, 1, _MOST_PROBES))
    shared = {"coefficients": logit.coefficients, "basis": basis, "whiten": whiten[:, :probes]}
    dispersion = 1.0
    if store.recipe.outcome.family.has_dispersion:
        sums = tasks.run("dispersion", _squares_and_variances, problems, coefficients=logit.coefficients)
        dispersion = float(np.divide(*np.sum(sums, axis=0)))
    vectors = tasks.map("residuals", _vectors, problems, dispersion=dispersion, **shared)
    residuals, fitted, deviations = (
        tasks.extract("take-residuals", itemgetter(k), vectors) for k in range(3)
    )

    labeled = count_labeled(tasks, problems)
    two_steps = store.size > store.nodes or 2 * store.edges * labeled < _ENOUGH_NEIGHBORS * store.nodes**2
    spread = _Spreader(tasks, store, problems, two_steps)
    statistic = sum(
        sum(tasks.run("test-statistic", np.vdot, one, spread(one))) for one in (residuals, fitted)
    )
    if two_steps or directions > 1:
        signed = tasks.map("probe-signs", _signed, store.numbers, deviations, store=store, probes=probes)
        variance = 2 * sum(tasks.run("test-variance", _probed_squares, deviations, spread(signed))) / probes
    else:
        squares = tasks.map("square-deviations", partial(np.square, dtype=float), deviations)
        variance = 2 * sum(tasks.run("test-variance", np.vdot, squares, spread.once(squares, squared=True)))
    z = float(statistic / np.sqrt(variance)) if variance > 1e-20 else 0.0
    return NetworkTest(z, NormalDist().cdf(-z), 2 if two_steps else 1)


class _Spreader(NeighborSums):
    """Multiplies vectors on the nodes by A, or by A + A^2 without its diagonal. Each block has them as rows."""

    def __init__(self, tasks: Tasks, store: Store, problems: list[Handle], two_steps: bool) -> None:
        super().__init__(tasks, store, problems)
        self.returning = (
            tasks.map("returning-walks", _returning, self.edges, square=self.square) if two_steps else None
        )

    def __call__(self, vectors: list[Handle]) -> list[Handle]:
        first = self.once(vectors)
        if self.returning is None:
            return first
        return self.tasks.map("two-steps", _two_steps, vectors, first, self.once(first), self.returning)


def _squares_and_variances(problem: AnyProblem, coefficients: np.ndarray) -> tuple[float, float]:
    _, slope, curvature = problem.labels.derivatives(problem.log_odds(coefficients))
    return float(slope @ slope), problem.labels.weights @ curvature


def _vectors(
    problem: AnyProblem,
    coefficients: np.ndarray,
    basis: np.ndarray | None,
    whiten: np.ndarray,
    dispersion: float,
) -> tuple[np.ndarray, ...]:
    """On the nodes: the residuals; the vectors f whose f'Af sum to minus the bias; and the roots of v.

    Each comes once for each alternative or, with a `basis`, times the nodes' terms in each of its directions.
    The outcomes' variances are the model's times the `dispersion`.
    """
    loss = problem.labels
    eta = problem.log_odds(coefficients)
    nodes = len(problem.gamma)
    factors = (
        np.ones((1, 1)) if basis is None else np.array([problem.log_odds(direction) for direction in basis.T])
    )

    def on_nodes(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(problem.rows, lane, nodes) for lane in values * factors], np.float32)

    slopes, surplus = loss.derivatives(eta)[1], loss.variance_surplus(eta)
    if dispersion != 1:
        surplus = dispersion * surplus + (dispersion - 1) * slopes**2
    residuals = on_nodes(slopes.T)
    changes = (problem.log_odds(direction) for direction in whiten.T)
    fitted = np.vstack(
        [on_nodes(np.sqrt(dispersion * loss.weights) * one.T) for one in loss.bent(eta, changes)]
    )
    squares = np.einsum("ki,ki->i", residuals, residuals, dtype=float)
    surplus = np.bincount(problem.rows, surplus * np.square(factors).sum(0), nodes)
    stretch = np.sqrt(
        np.maximum(squares + (1 - _OBSERVED) * surplus, 0) / np.where(squares > 0, squares, np.inf)
    )
    return residuals, fitted, (residuals * np.copysign(stretch, residuals[0])).astype(np.float32)


def _returning(edges: Edges, square: Callable[[Edges], Edges]) -> np.ndarray:
    """The diagonal of A^2."""
    squared = square(edges)
    return squared.scale * (squared.inner @ squared.scale) + squared.cut.row_sums()


def _two_steps(
    vectors: np.ndarray, first: np.ndarray, second: np.ndarray, returning: np.ndarray
) -> np.ndarray:
    return first + second - returning * vectors


def _signed(block: int, scores: np.ndarray, store: Store, probes: int) -> np.ndarray:
    """The scores times random signs, for each probe. The signs depend on the id alone, and not on the blocks."""
    bits = np.zeros(scores.shape[1], np.uint64)
    bits[: store.blocks[block].nodes] = random_by_id(block, store, STEP)
    signs = 1 - 2 * (bits >> np.arange(probes, dtype=np.uint64)[:, None] & np.uint64(1)).astype(np.int8)
    return (signs[:, None] * scores).reshape(-1, scores.shape[1])


def _probed_squares(scores: np.ndarray, spread: np.ndarray) -> float:
    return float(np.square((spread.reshape(-1, *scores.shape) * scores).sum(1)).sum())
