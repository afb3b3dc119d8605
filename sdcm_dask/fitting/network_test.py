"""A test of whether the network matters: do linked nodes have similar residuals under a plain logit?

With e the residuals, v their variances and A the edge weights, z = (e'Ae - bias) / sqrt(2 sum_ij a_ij^2 v_i v_j) is
standard normal if they do not. The bias is what fitting the logit takes out of e'Ae.

Where labelled nodes are seldom adjacent, A + A^2 without its diagonal takes the place of A. Latent classes may
differ in any coefficient, so there e_i e_j is multiplied by the product of the two nodes' whitened terms. In both
cases the sum under the root is estimated with random signs.
"""

from functools import partial
from itertools import product
from operator import itemgetter
from statistics import NormalDist

import numpy as np

from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.problem import Edges, Problem
from sdcm_dask.kernels.splitmix import STEP
from sdcm_dask.results.manifest import NetworkTest
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.neighbor_sums import NeighborSums
from sdcm_dask.solvers.problems import count_labeled
from sdcm_dask.solvers.regression import regress, without_edges

_TOL = 1e-3
_ENOUGH_NEIGHBORS = 1.0  # Labelled neighbours that a node of mean degree expects.
_EFFORT = 1e7
"""Edge ends to visit for the bias, and for the variance. The larger a graph, the less either needs."""
_MOST_PROBES, _MOST_DIRECTIONS = 24, 12
_OBSERVED = 3**-0.5
"""The share of e^2 in v, beside the model's variance. With rare labels, either alone would skew z, in opposite ways."""


def network_test(spec: Spec, training: Training, start: np.ndarray) -> NetworkTest:
    """Test on the labels that the fit saw. `spec` must have weights of the kinds that were not tuned on them."""
    tasks, store, (problems, _) = training.tasks, training.store, training.problems(spec)
    logit = regress(
        tasks, tasks.map("logit", without_edges, problems), spec.alpha, start, _TOL, None, spec.max_rounds
    )
    # The intercept comes first, then each term less what the earlier ones explain.
    whiten = np.linalg.inv(np.linalg.cholesky(logit.schur)).T
    basis = whiten[:, :_MOST_DIRECTIONS] * np.sqrt(logit.schur[0, 0]) if spec.class_count > 1 else None
    directions = 1 if basis is None else basis.shape[1]
    probes = int(np.clip(_EFFORT / (store.size + 2 * store.edges) / directions, 1, _MOST_PROBES))
    shared = {"coefficients": logit.coefficients, "basis": basis, "whiten": whiten[:, :probes]}
    vectors = tasks.map("residuals", _vectors, problems, **shared)
    residuals, fitted, deviations = (
        tasks.extract("take-residuals", itemgetter(k), vectors) for k in range(3)
    )

    labeled = count_labeled(tasks, problems)
    two_steps = store.size > store.nodes or 2 * store.edges * labeled < _ENOUGH_NEIGHBORS * store.nodes**2
    spread = _Spreader(tasks, store, problems, two_steps)
    statistic = sum(
        sum(tasks.run("test-statistic", np.vdot, one, spread(one))) for one in (residuals, fitted)
    )
    if two_steps or basis is not None:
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
        self.returning = tasks.map("returning-walks", _returning, self.squared) if two_steps else None

    def __call__(self, vectors: list[Handle]) -> list[Handle]:
        first = self.once(vectors)
        if self.returning is None:
            return first
        return self.tasks.map("two-steps", _two_steps, vectors, first, self.once(first), self.returning)


def _vectors(
    problem: Problem, coefficients: np.ndarray, basis: np.ndarray | None, whiten: np.ndarray
) -> tuple[np.ndarray, ...]:
    """On the nodes: the residuals; the vectors f whose f'Af sum to minus the bias; and the roots of v.

    With a `basis`, each comes once for each of its directions, times the nodes' terms in that direction.
    """
    _, residuals, curvatures = problem.labels.derivatives(problem.log_odds(coefficients))
    expected = problem.labels.weights * curvatures
    deviations = np.sqrt(_OBSERVED * residuals**2 + (1 - _OBSERVED) * expected)
    fitted = [np.sqrt(expected * curvatures) * problem.log_odds(direction) for direction in whiten.T]
    factors = [1.0] if basis is None else [problem.log_odds(direction) for direction in basis.T]

    def on_nodes(rows: list[np.ndarray]) -> np.ndarray:
        out = np.empty((len(rows) * len(factors), len(problem.gamma)), np.float32)
        for vector, (row, factor) in zip(out, product(rows, factors), strict=True):
            vector[:] = np.bincount(problem.rows, row * factor, len(vector))
        return out

    return on_nodes([residuals]), on_nodes(fitted), on_nodes([deviations])


def _returning(squared: Edges) -> np.ndarray:
    """The diagonal of A^2."""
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
