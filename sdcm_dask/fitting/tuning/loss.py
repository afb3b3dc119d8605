"""The left-out log loss as a function of the penalties, and its gradient.

The penalties are each kind's lam and a factor on the ridge of the offsets. Let b be a fold's optimum, r the
derivative of the loss in its left-out offsets, and u the offsets' part of the solution of H u = r, with H the
Hessian of the fold's objective in W and b. Then d loss / d log lam_k = -2 lam_k u' L_k b, so one more solve for
each fold gives every derivative. The calibration is at its own optimum, and so adds nothing to them.
"""

from dataclasses import replace
from itertools import starmap

import numpy as np

from sdcm_dask.fitting.cross_fitting.calibration import Calibration, Calibrator
from sdcm_dask.fitting.cross_fitting.folded import FoldedProblems
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.kernels.family import Quadratic
from sdcm_dask.kernels.kinds import KindEdges
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.admm.algorithm import Point, Variant, solve_variants
from sdcm_dask.solvers.admm.stop import Stop

_MOST_ROUNDS = 100


class LeftOutLoss:
    """Call it with the penalties: each kind's lam, then the ridge's factor. `gradient` is at the last call.

    `folded` has the problems at the ridge's factor 1, and `edges` their `KindEdges`. With a `fixed_slope`, the
    offsets are taken as they are and not calibrated. Each call starts from the fits of the one before.
    """

    def __init__(
        self,
        folded: FoldedProblems,
        edges: list[Handle],
        alpha: float,
        fixed_slope: float | None,
        tol: float,
    ) -> None:
        self.base, self.edges, self.alpha, self.fixed_slope = folded, edges, alpha, fixed_slope
        self.tasks, self.stop = folded.tasks, Stop(tol, _MOST_ROUNDS)
        self.points: list[Point] = []
        self.calibration: Calibration | None = None

    def __call__(self, penalties: np.ndarray) -> float:
        lams, self.penalties = penalties[:-1], penalties
        self.penalty = Penalty(float(lams.max()) or 1.0, self.alpha)
        mix = {"weights": lams / self.penalty.lam, "lam": self.penalty.lam, "ridge": penalties[-1]}
        self.folded = replace(
            self.base, problems=self.tasks.map("mix-kinds", _mixed, self.base.problems, self.edges, **mix)
        )
        self.points = [fit.point for fit in self.folded.fits(self.penalty, self.stop, self.points)]
        left_out = None
        for fold, point in enumerate(self.points):
            left_out = self.folded.keep_left_out(left_out, fold, point.offsets or [])
        calibrator = Calibrator(self.folded, left_out or [], self.alpha, self.fixed_slope)
        self.calibration = calibrator.fit(self.calibration and self.calibration._replace(slope=0.0))
        self.log_odds = calibrator.log_odds(self.calibration)
        return self.calibration.objective

    def gradient(self) -> np.ndarray:
        """In the logs of the penalties."""
        assert self.calibration is not None
        tasks, folded, forms = self.tasks, self.folded, np.zeros(len(self.penalties))
        if not self.calibration.slope:
            return forms

        def variant(fold: int, point: Point) -> Variant:
            rows = folded.problems, folded.folds, point.offsets or [], self.log_odds
            losses = tasks.map("adjoint", _adjoint, *rows, fold=fold, coefficients=point.coefficients)
            return Variant(losses, Point(np.zeros(folded.store.recipe.coefficients)))

        # The solution is about the residuals over 2 lam, and is wanted to a share of its size.
        stop = self.stop._replace(tol=10 * self.stop.tol / (1 + 4 * self.penalty.lam))
        systems = tasks.map("free-offsets", _unshifted, folded.problems)
        variants = starmap(variant, enumerate(self.points))
        for point, u in zip(
            self.points, solve_variants(tasks, systems, variants, self.penalty, stop), strict=True
        ):
            b = point.offsets or []
            known = {"halo": exchange(tasks, b), "kinds": len(forms) - 1}
            parts = tasks.run("penalty-forms", _forms, self.base.problems, self.edges, u.offsets, b, **known)
            forms += np.sum(parts, axis=0)
        return -2 * self.calibration.slope * self.penalties * forms


def _mixed(problem: Problem, edges: KindEdges, weights: np.ndarray, lam: float, ridge: float) -> Problem:
    return problem._replace(
        edges=edges.mixed(weights), gamma=ridge * problem.gamma + lam * edges.leaving(weights)
    )


def _unshifted(problem: Problem) -> Problem:
    """With `free` given, the solver does not trade the offsets' mean against the intercept, which r would feel."""
    return problem._replace(free=np.ones(len(problem.gamma), bool))


def _adjoint(
    problem: Problem,
    folds: np.ndarray,
    offsets: np.ndarray,
    log_odds: np.ndarray,
    fold: int,
    coefficients: np.ndarray,
) -> Quadratic:
    """H u = r as a loss. Its tilt cancels what r would do to W, since r acts on the offsets alone."""
    hidden, loss = folds == fold, problem.labels
    curvature = loss.derivatives(problem.log_odds(coefficients, offsets))[2] * ~hidden
    right_side = loss.derivatives(log_odds)[1] * hidden
    return Quadratic(right_side, curvature, problem.sum_terms(right_side))


def _forms(
    problem: Problem, edges: KindEdges, u: np.ndarray, b: np.ndarray, halo: np.ndarray, kinds: int
) -> np.ndarray:
    return np.append(edges.laplacian_forms(u, b, halo, kinds), problem.gamma @ (u * b))
