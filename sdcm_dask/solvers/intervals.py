"""A bias-corrected estimate of W, and its covariance.

Each offset absorbs part of its own label, which shrinks the optimal W. So each offset gets as its variance
the diagonal of (Q + H)^-1, where Q = 2 lam L + 2 diag(gamma) and H holds the loss's curvatures h, and the loss
is replaced by its expectation under that noise. That variance is 1 / (Q_ii + h_i) times an inflation for the
neighbours' own uncertainty, which a few solves with random signs estimate. The covariance is the inverse of
X'HX - X'H (Q + H)^-1 HX + ridge, which takes one solve on the graph for each term.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.fitting.folds import draw
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.logistic import Logistic, Quadratic
from sdcm_dask.kernels.newton import damped
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, solve
from sdcm_dask.solvers.admm.block_update import coefficient_step
from sdcm_dask.solvers.admm.consensus import Stop

_MOST_PASSES = 30
_SETTLED = 1e-3  # A pass that moves the log-odds less, as a root mean square, is the last.
_VARIANCE_STEPS = 4
_PROBES = 8  # Their errors are independent between nodes, and so cancel in W.
_PROBE_TOL = 1e-2
_COLUMN_TOL = 2e-3  # In standard deviations of the column, at the worst node.
_PROBE_SALT = np.uint64(0x9E3779B97F4A7C15)


class Estimate(NamedTuple):
    """On the standardised scale. `mean_slope` is the mean of p (1 - p), which gives marginal effects."""

    coefficients: np.ndarray
    covariance: np.ndarray
    mean_slope: float
    converged: bool


def estimate(
    tasks: Tasks,
    store: Store,
    problems: list[Handle],
    penalty: Penalty,
    optimum: Point,
    stop: Stop,
    *,
    offsets: bool,
) -> Estimate:
    """`offsets` says whether the model has any; without them the optimum needs no correction."""
    point, converged = optimum, True
    with Progress("Intervals") as progress:
        if offsets:
            problems, point, converged = _correct(tasks, store, problems, penalty, optimum, stop, progress)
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
    tasks: Tasks,
    store: Store,
    problems: list[Handle],
    penalty: Penalty,
    point: Point,
    stop: Stop,
    progress: Progress,
) -> tuple[list[Handle], Point, bool]:
    """Alternate between the variances and the optimum under them."""
    losses: list[Handle] = [None] * len(problems)
    inflations: list[Handle] = [1.0] * len(problems)
    loose, probed = stop._replace(tol=max(stop.tol, _SETTLED / 10)), True
    for number in range(_MOST_PASSES):
        progress.step(f"correcting the bias, pass {number + 1}")
        shared = {"w": point.coefficients, "lam": penalty.lam}
        losses = tasks.map(
            "offset-variances", _blurred, problems, losses, inflations, point.offsets or [], **shared
        )
        blurred = tasks.map("blur-loss", _with_loss, problems, losses)
        solution = solve(tasks, blurred, penalty, point, loose)
        move = solution.coefficients - point.coefficients
        point = solution.point
        if number == 0:  # Later passes hardly change the inflation.
            inflations, probed = _inflations(tasks, store, blurred, penalty, point, stop, progress)
        elif coefficient_step(solution.schur @ move, solution.schur) < _SETTLED:
            return blurred, point, solution.converged and probed
    return blurred, point, False


def _inflations(
    tasks: Tasks,
    store: Store,
    problems: list[Handle],
    penalty: Penalty,
    point: Point,
    stop: Stop,
    progress: Progress,
) -> tuple[list[Handle], bool]:
    """Hutchinson's estimate of the diagonal of (Q + H)^-1 diag(Q + H), on the labelled nodes."""
    curvatures = tasks.map("curvature", _curvature, problems, point.offsets or [], w=point.coefficients)
    bits = tasks.map("probe-signs", _random_bits, store.numbers, problems, store=store)
    means: list[Handle] = [0.0] * len(problems)
    converged = True
    for probe in range(_PROBES):
        progress.step(f"probe {probe + 1} of {_PROBES}")
        systems = tasks.map(
            "linear-system", _probing, problems, curvatures, bits, probe=probe, lam=penalty.lam
        )
        solution = solve(tasks, systems, penalty, Point(np.empty(0)), stop._replace(tol=_PROBE_TOL))
        means = tasks.map("add-probe", _add_probe, means, systems, solution.offsets)
        converged = converged and solution.converged
    return means, converged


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
        exact = stop._replace(tol=_COLUMN_TOL / (100 if number == 0 else 1))
        solution = solve(tasks, systems, penalty, Point(np.empty(0)), exact)
        left = tasks.run("unabsorbed", _unabsorbed, problems, systems, solution.offsets)
        rows.append(np.sum(left, axis=0) @ whiten)
        converged = converged and solution.converged
    upper = np.triu(rows)
    return root @ (upper + np.triu(upper, 1).T) @ root.T, converged


def _curvature(problem: Problem, offsets: np.ndarray, w: np.ndarray) -> np.ndarray:
    return problem.loss.derivatives(problem.log_odds(w, offsets), slice(None))[2]


def _precision(problem: Problem, lam: float) -> np.ndarray:
    """Q's diagonal on the labelled nodes."""
    edges = problem.edges
    return 2 * (lam * (edges.inner_degree + edges.cut_degree) + problem.gamma)[problem.rows]


def _random_bits(block: int, problem: Problem, store: Store) -> np.ndarray:
    """They depend on a node's id alone, so that the blocks and the order of rows change nothing."""
    lots = draw(block, None, store, _PROBE_SALT).lots[problem.rows]
    return (lots >> np.uint64(64 - _PROBES)).astype(np.min_scalar_type(2**_PROBES - 1))


def _probing(problem: Problem, curvature: np.ndarray, bits: np.ndarray, probe: int, lam: float) -> Problem:
    """The problem whose optimum is b = (Q + H)^-1 diag(Q + H) s, for random signs s."""
    diagonal = _precision(problem, lam) + curvature
    curvature = np.maximum(curvature, 1e-7 * diagonal)
    return _linear_system(problem, np.where(bits >> probe & 1, diagonal, -diagonal) / curvature, curvature)


def _add_probe(mean: np.ndarray | float, system: Problem, offsets: np.ndarray) -> np.ndarray:
    assert isinstance(system.loss, Quadratic)
    return mean + np.sign(system.loss.targets) * offsets[system.rows] / _PROBES


def _blurred(
    problem: Problem,
    loss: Logistic | None,
    inflation: np.ndarray | float,
    offsets: np.ndarray,
    w: np.ndarray,
    lam: float,
) -> Logistic:
    loss, eta, precision = loss or problem.labels, problem.log_odds(w, offsets), _precision(problem, lam)
    inflation = np.maximum(inflation, 1)  # Only the probes' noise can put it lower.
    for _ in range(_VARIANCE_STEPS):
        loss = loss._replace(spread=np.sqrt(inflation / (precision + loss.derivatives(eta, slice(None))[2])))
    return loss


def _with_loss(problem: Problem, loss: Logistic) -> Problem:
    return problem._replace(loss=loss)


def _information(problem: Problem, curvature: np.ndarray) -> tuple[np.ndarray, float]:
    return problem.gram(curvature), float(problem.loss.weights.sum())


def _absorbing(problem: Problem, curvature: np.ndarray, direction: np.ndarray) -> Problem:
    """The problem whose optimum is b = (Q + H)^-1 H x, for the column x = X direction."""
    return _linear_system(problem, problem.log_odds(direction), curvature)


def _linear_system(problem: Problem, targets: np.ndarray, curvature: np.ndarray) -> Problem:
    return problem._replace(
        features=np.empty((len(curvature), 0), np.float32), loss=Quadratic(targets, curvature)
    )


def _unabsorbed(problem: Problem, system: Problem, offsets: np.ndarray) -> np.ndarray:
    return -problem.sum_terms(system.loss.derivatives(offsets[problem.rows], slice(None))[1])
