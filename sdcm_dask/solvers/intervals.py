"""A bias-corrected estimate of W, and its covariance.

Each offset absorbs part of its own label, which shrinks the optimal W. So each offset gets as its variance
the diagonal of (Q + H)^-1, where Q = 2 lam L + 2 diag(gamma) and H holds the loss's curvatures h, and the loss
is replaced by its expectation under that noise. That variance is 1 / (Q_ii + h_i) times an inflation for the
neighbours' own uncertainty, which a few solves with random signs estimate. The covariance is the inverse of
X'HX - X'H (Q + H)^-1 HX + ridge, which takes one solve on the graph for each term.
The variances assume that a node has at most one observation.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.family import Loss
from sdcm_dask.kernels.newton.expansion import damped
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.kernels.splitmix import STEP
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, Solution, solve
from sdcm_dask.solvers.admm.stop import Stop, coefficient_step
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.solvers.linear import solve_linear

_MOST_PASSES = 30
_SETTLED = 1e-3  # A pass that moves the log-odds less, as a root mean square, is the last.
_VARIANCE_STEPS = 2  # In each pass.
_PROBES = 8  # Their errors are independent between nodes, and so cancel in W.
_PROBE_TOL = 1e-2
_COLUMN_TOL = 2e-3  # In standard deviations of the column, at the worst node.


class CorrectedEstimate(NamedTuple):
    """Standardised W and its covariance. `mean_slope`, the mean of p (1 - p), gives marginal effects."""

    coefficients: np.ndarray
    covariance: np.ndarray
    mean_slope: float
    converged: bool


@dataclass
class BiasCorrection:
    """The solves that lead from an optimum `point` to the corrected estimate.

    `problems` and `point` move as the losses are replaced, and `converged` is about every solve so far.
    """

    tasks: Tasks
    store: Store
    problems: list[Handle]
    point: Point
    penalty: Penalty
    stop: Stop
    converged: bool = True

    def estimate(self, offsets: bool) -> CorrectedEstimate:
        """Correct the optimum and find its covariance. A model without `offsets` needs no correction."""
        with Progress("Intervals") as self.progress:
            if offsets:
                self._correct()
            curvatures = self._curvatures()
            information, weight = sum_over_blocks(
                self.tasks,
                "information",
                _information,
                len(self.point.coefficients),
                self.problems,
                curvatures,
            )
            mean_slope = float(information[0, 0] / weight)
            if offsets:
                information = self._profile_out_offsets(curvatures, information)
        covariance = np.linalg.inv(damped(information + np.diag(self.penalty.ridge(len(information)))))
        return CorrectedEstimate(self.point.coefficients, covariance, mean_slope, self.converged)

    def _curvatures(self) -> list[Handle]:
        point = self.point
        return self.tasks.map(
            "curvature", _curvature, self.problems, point.offsets or [], w=point.coefficients
        )

    def _solve(
        self, curvatures: list[Handle], sides: Iterable[list[Handle]], tol: float
    ) -> Iterator[Solution]:
        stop = self.stop._replace(tol=tol, summed=True)
        for solution in solve_linear(self.tasks, self.problems, curvatures, sides, self.penalty.lam, stop):
            self.converged &= solution.converged
            yield solution

    def _correct(self) -> None:
        """Alternate between the variances and the optimum under them."""
        tasks = self.tasks
        exact = self.problems
        loose = self.stop._replace(tol=max(self.stop.tol, _SETTLED / 10), summed=True)
        rough = loose._replace(tol=max(loose.tol, _PROBE_TOL))  # Only the probes start from the first pass.
        losses: list[Handle] = [None] * len(exact)
        inflations: list[Handle] = [1.0] * len(exact)
        for number in range(_MOST_PASSES):
            self.progress.step(f"correcting the bias, pass {number + 1}")
            shared = {"w": self.point.coefficients, "lam": self.penalty.lam}
            offsets = self.point.offsets or []
            losses = tasks.map("offset-variances", _noisy_loss, exact, losses, inflations, offsets, **shared)
            self.problems = tasks.map("noisy-loss", _with_loss, exact, losses)
            solution = solve(tasks, self.problems, self.penalty, self.point, loose if number else rough)
            move, self.point = solution.coefficients - self.point.coefficients, solution.point
            if number == 0:  # Later passes hardly change the inflation.
                inflations = self._inflations()
            elif coefficient_step(solution.schur @ move, solution.schur) < _SETTLED:
                self.converged &= solution.converged
                return
        self.converged = False

    def _inflations(self) -> list[Handle]:
        """Hutchinson's estimate of the diagonal of (Q + H)^-1 diag(Q + H), on the labelled nodes."""
        tasks, problems, curvatures, lam = self.tasks, self.problems, self._curvatures(), self.penalty.lam
        bits = tasks.map("probe-signs", _random_bits, self.store.numbers, problems, store=self.store)
        sides = (
            tasks.map("probe", _probe, problems, curvatures, bits, probe=k, lam=lam) for k in range(_PROBES)
        )
        means: list[Handle] = [0.0] * len(problems)
        for probe, solution in enumerate(self._solve(curvatures, sides, _PROBE_TOL)):
            self.progress.step(f"probe {probe + 1} of {_PROBES}")
            means = tasks.map("add-probe", _add_probe, means, problems, bits, solution.offsets, probe=probe)
        return means

    def _profile_out_offsets(self, curvatures: list[Handle], information: np.ndarray) -> np.ndarray:
        """What is left of X'HX when the offsets adjust. Whitened columns make each solve equally exact."""
        tasks, problems, rows = self.tasks, self.problems, []
        root = np.linalg.cholesky(damped(information) / information[0, 0])
        # Offsets absorb most of the intercept, so its column is solved to two more digits.
        whiten, lengths = np.linalg.inv(root).T, np.append(100.0, np.ones(len(root) - 1))
        directions = (whiten * lengths).T
        sides = (tasks.map("weigh-column", _weighted_column, problems, curvatures, w=w) for w in directions)
        for k, solution in enumerate(self._solve(curvatures, sides, _COLUMN_TOL)):
            self.progress.step(f"term {k + 1} of {len(whiten)}")
            left = tasks.run(
                "unabsorbed", _unabsorbed, problems, curvatures, solution.offsets, w=directions[k]
            )
            rows.append(np.sum(left, axis=0) @ whiten / lengths[k])
        upper = np.triu(rows)
        return root @ (upper + np.triu(upper, 1).T) @ root.T


def _curvature(problem: Problem, offsets: np.ndarray, w: np.ndarray) -> np.ndarray:
    return problem.loss.derivatives(problem.log_odds(w, offsets))[2]


def _precision(problem: Problem, lam: float) -> np.ndarray:
    """Q's diagonal on the labelled nodes."""
    edges = problem.edges
    return 2 * (lam * (edges.inner_degree + edges.cut_degree) + problem.gamma)[problem.rows]


def _random_bits(block: int, problem: Problem, store: Store) -> np.ndarray:
    """A bit for each probe and row. They depend on the id alone, so the blocks change nothing."""
    numbers = random_by_id(block, store, STEP)[problem.rows]
    return (numbers >> np.uint64(64 - _PROBES)).astype(np.min_scalar_type(2**_PROBES - 1))


def _probe(problem: Problem, curvature: np.ndarray, bits: np.ndarray, probe: int, lam: float) -> np.ndarray:
    """diag(Q + H) times random signs."""
    return np.where(bits >> probe & 1, 1, -1) * (_precision(problem, lam) + curvature)


def _add_probe(
    mean: np.ndarray | float, problem: Problem, bits: np.ndarray, b: np.ndarray, probe: int
) -> np.ndarray:
    return mean + np.where(bits >> probe & 1, 1, -1) * b[problem.rows] / _PROBES


def _noisy_loss(
    problem: Problem,
    loss: Loss | None,
    inflation: np.ndarray | float,
    offsets: np.ndarray,
    w: np.ndarray,
    lam: float,
) -> Loss:
    loss = loss or problem.labels
    eta = problem.log_odds(w, offsets)
    precision = _precision(problem, lam)
    inflation = np.maximum(inflation, 1)  # Only the probes' noise can put it lower.
    for _ in range(_VARIANCE_STEPS):
        loss = loss._replace(spread=np.sqrt(inflation / (precision + loss.derivatives(eta)[2])))
    return loss


def _with_loss(problem: Problem, loss: Loss) -> Problem:
    return problem._replace(loss=loss)


def _information(problem: Problem, curvature: np.ndarray) -> tuple[np.ndarray, float]:
    return problem.gram(curvature), float(problem.labels.weights.sum())


def _weighted_column(problem: Problem, curvature: np.ndarray, w: np.ndarray) -> np.ndarray:
    """H X w."""
    return curvature * problem.log_odds(w)


def _unabsorbed(problem: Problem, curvature: np.ndarray, absorbed: np.ndarray, w: np.ndarray) -> np.ndarray:
    """X' H (X w - b), where b is the part of the column X w that the offsets absorb."""
    return problem.sum_terms(curvature * problem.log_odds(w, -absorbed))
