"""A bias-corrected estimate of W, and its covariance.

Each offset absorbs part of its own label, which shrinks the optimal W. So each offset gets the variance
v_i = 1 / (Q_ii + h_i), where Q = 2 lam L + 2 diag(gamma) and h is the loss's curvature, and the loss is
replaced by its expectation under that noise. The covariance is the inverse of
X'HX - X'H (Q + H)^-1 HX + ridge, which takes one solve on the graph for each term.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.loss import Logistic, Quadratic
from sdcm_dask.kernels.newton import damped, gram
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm import Point, Stop, solve
from sdcm_dask.solvers.block_update import coefficient_step

_MOST_PASSES = 30
_SETTLED = 1e-3  # A pass that moves the log-odds less, as a root mean square, is the last.
_VARIANCE_STEPS = 4


class Estimate(NamedTuple):
    """On the standardised scale. `mean_slope` is the mean of p (1 - p), which gives marginal effects."""

    coefficients: np.ndarray
    covariance: np.ndarray
    mean_slope: float
    converged: bool


def estimate(
    tasks: Tasks, problems: list[Handle], penalty: Penalty, optimum: Point, stop: Stop, *, offsets: bool
) -> Estimate:
    """`offsets` says whether the model has any; without them the optimum needs no correction."""
    point, converged = optimum, True
    with Progress("Intervals") as progress:
        if offsets:
            problems, point, converged = _correct(tasks, problems, penalty, optimum, stop, progress)
        curvatures = tasks.map("curvature", _curvature, problems, point.offsets or [], w=point.coefficients)
        parts = tasks.run("information", _information, problems, curvatures)
        information, weight = (np.sum(items, axis=0) for items in zip(*parts, strict=True))
        mean_slope = float(information[0, 0] / weight)
        if offsets:
            information, solved = _discount(tasks, problems, curvatures, information, penalty, stop, progress)
            converged = converged and solved
    covariance = np.linalg.inv(damped(information + np.diag(penalty.ridge(len(information)))))
    return Estimate(point.coefficients, covariance, mean_slope, converged)


def _correct(
    tasks: Tasks, problems: list[Handle], penalty: Penalty, point: Point, stop: Stop, progress: Progress
) -> tuple[list[Handle], Point, bool]:
    """Alternate between the variances and the optimum under them."""
    losses: list[Handle] = [None] * len(problems)
    loose = stop._replace(tol=max(stop.tol, _SETTLED / 10))
    for number in range(_MOST_PASSES):
        progress.step(f"correcting the bias, pass {number + 1}")
        shared = {"w": point.coefficients, "lam": penalty.lam}
        losses = tasks.map("offset-variances", _blurred, problems, losses, point.offsets or [], **shared)
        blurred = tasks.map("blur-loss", _with_loss, problems, losses)
        solution = solve(tasks, blurred, penalty, point, loose)
        move = solution.coefficients - point.coefficients
        point = solution.point
        if number and coefficient_step(solution.schur @ move, solution.schur) < _SETTLED:
            return blurred, point, solution.converged
    return blurred, point, False


def _discount(
    tasks: Tasks,
    problems: list[Handle],
    curvatures: list[Handle],
    information: np.ndarray,
    penalty: Penalty,
    stop: Stop,
    progress: Progress,
) -> tuple[np.ndarray, bool]:
    """What is left of X'HX when the offsets adjust. Whitened columns make each solve equally exact."""
    root = np.linalg.cholesky(damped(information) / information[0, 0])
    whiten = np.linalg.inv(root).T
    rows, converged = [], True
    for number, direction in enumerate(whiten.T):
        progress.step(f"term {number + 1} of {len(whiten)}")
        systems = tasks.map("linear-system", _absorbing, problems, curvatures, direction=direction)
        # Offsets absorb nearly all of the intercept, so the little that is left needs more digits.
        exact = stop._replace(tol=stop.tol / (100 if number == 0 else 1))
        solution = solve(tasks, systems, penalty, Point(np.empty(0)), exact)
        left = tasks.run("unabsorbed", _unabsorbed, problems, systems, solution.offsets)
        rows.append(np.sum(left, axis=0) @ whiten)
        converged = converged and solution.converged
    upper = np.triu(rows)
    return root @ (upper + np.triu(upper, 1).T) @ root.T, converged


def _log_odds(problem: Problem, offsets: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j", problem.features, w) + offsets[problem.rows]


def _curvature(problem: Problem, offsets: np.ndarray, w: np.ndarray) -> np.ndarray:
    return problem.loss.derivatives(_log_odds(problem, offsets, w), slice(None))[2]


def _blurred(
    problem: Problem, loss: Logistic | None, offsets: np.ndarray, w: np.ndarray, lam: float
) -> Logistic:
    assert isinstance(problem.loss, Logistic)
    loss, eta, edges = loss or problem.loss, _log_odds(problem, offsets, w), problem.edges
    precision = 2 * (lam * (edges.inner_degree + edges.cut_degree) + problem.gamma)[problem.rows]
    for _ in range(_VARIANCE_STEPS):
        loss = loss._replace(spread=1 / np.sqrt(precision + loss.derivatives(eta, slice(None))[2]))
    return loss


def _with_loss(problem: Problem, loss: Logistic) -> Problem:
    return problem._replace(loss=loss)


def _information(problem: Problem, curvature: np.ndarray) -> tuple[np.ndarray, float]:
    return gram(problem.features, curvature), float(problem.loss.weights.sum())


def _absorbing(problem: Problem, curvature: np.ndarray, direction: np.ndarray) -> Problem:
    """The problem whose optimum is b = (Q + H)^-1 H x, for the column x = X direction."""
    loss = Quadratic(np.einsum("ij,j", problem.features, direction), curvature)
    return problem._replace(features=np.empty((len(curvature), 0), np.float32), loss=loss)


def _unabsorbed(problem: Problem, system: Problem, offsets: np.ndarray) -> np.ndarray:
    return -np.einsum(
        "i,ij", system.loss.derivatives(offsets[problem.rows], slice(None))[1], problem.features
    )
