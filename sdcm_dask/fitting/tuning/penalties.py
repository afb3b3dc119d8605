"""The search behind lam="auto": L-BFGS on the left-out log loss, over each kind's lam and the offsets' ridge.

The penalties are each kind's lam and a factor on the ridge of the offsets. Let b be a fold's optimum, r the
derivative of the loss in its left-out offsets, and u the offsets' part of the solution of H u = r, with H the
Hessian of the fold's objective in W and b. Then d loss / d log lam_k = -2 lam_k u' L_k b, so one more solve for
each fold gives every derivative. The calibration is at its own optimum, and so adds nothing to them.
"""

from dataclasses import replace
from itertools import product, starmap
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from sdcm_dask.fitting.cross_fitting.calibration import Calibration, Calibrator
from sdcm_dask.fitting.cross_fitting.folded import (
    FOLD_TOL,
    FoldedProblems,
    fold_problems,
    forward_problems,
)
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.kernels.family import Quadratic
from sdcm_dask.kernels.kinds import KindEdges
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.outcomes.outcome import predictions_at
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, Variant, solve_variants
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.problems import kind_weights, load_kind_edges
from sdcm_dask.solvers.sample import draw_sample

_FOLDS = 5
_FIRST_LAMS = (3.0, 0.5, 0.1, 0.02)
_LOCAL_PENALTIES = (1.0, 300.0)
"""A lam and a ridge's factor at which an offset hears little but its nearest neighbours."""
_USUAL, _DOUBT = (0.3, 1.0), 2.5
"""A weak prior on the logs, since the scale of all penalties trades against the slope of the calibration."""
_LAM_BOUNDS, _RIDGE_BOUNDS = (1e-4, 100.0), (0.1, 3000.0)
_LEAST_GAMMA = 0.001  # Stands in where gamma = kappa = 0 leave no ridge to tune.
SAMPLE_WORK = 4_000_000
_MOST_STEPS = 25
_STEP_SIZES = np.log([6.0, 2.0])
_SMALL_GRAPH, _FINE_TOL = 30_000, 1e-5
"""With so few nodes and edges the loss is so flat that the solver's error would steer the search."""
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
        self.penalty = Penalty(float(lams.max()), self.alpha)
        mix = {"weights": lams / self.penalty.lam, "lam": self.penalty.lam, "ridge": penalties[-1]}
        self.folded = replace(
            self.base, problems=self.tasks.map("mix-kinds", _mixed, self.base.problems, self.edges, **mix)
        )
        self.points = [fit.point for fit in self.folded.fits(self.penalty, self.stop, self.points)]
        left_out = None
        for fold, point in enumerate(self.points):
            left_out = self.folded.keep_left_out(left_out, fold, point.offsets or [])
        calibrator = Calibrator(self.folded.judged, left_out or [], self.alpha, self.fixed_slope)
        self.calibration = calibrator.fit(self.calibration and self.calibration._replace(slope=0.0))
        self.log_odds = calibrator.log_odds(self.calibration)
        return self.calibration.objective

    def without(self, kind: int, penalties: np.ndarray) -> float:
        """The loss with this kind's lam at 0. If that leaves no edges, it is that of a fit without offsets."""
        others = np.where(np.arange(len(penalties)) == kind, 0.0, penalties)
        if others[:-1].any():
            return self(others)
        return Calibrator(self.base.judged, [], self.alpha, fixed=0.0).fit().objective

    def gradient(self) -> np.ndarray:
        """In the logs of the penalties."""
        assert self.calibration is not None
        tasks, folded, forms = self.tasks, self.folded, np.zeros(len(self.penalties))
        if not self.calibration.slope:
            return forms

        def variant(fold: int, point: Point) -> Variant:
            rows = folded.problems, folded.folds, point.offsets or [], self.log_odds
            losses = tasks.map(
                "adjoint", _adjoint, *rows, hidden=folded.hidden_with(fold), coefficients=point.coefficients
            )
            return Variant(losses, Point(np.zeros(folded.store.recipe.coefficients)))

        # The solution is about the residuals over 2 lam, and is wanted to a share of its size.
        stop = self.stop._replace(tol=10 * self.stop.tol / (1 + 4 * self.penalty.lam))
        systems = tasks.map("free-offsets", _unshifted, folded.problems)
        variants = starmap(variant, enumerate(self.points))
        for point, u in zip(
            self.points, solve_variants(tasks, systems, variants, self.penalty, stop), strict=True
        ):
            b = point.offsets or []
            given = self.base.problems, self.edges, u.offsets, b, exchange(tasks, self.base.problems, b)
            parts = tasks.run("penalty-forms", _forms, *given, kinds=len(forms) - 1)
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
    hidden: tuple[int, ...],
    coefficients: np.ndarray,
) -> Quadratic:
    """H u = r as a loss. Its tilt cancels what r would do to W, since r acts on the offsets alone.

    The first of the `hidden` folds is the one that is judged.
    """
    loss = problem.labels
    curvature = loss.derivatives(problem.log_odds(coefficients, offsets))[2] * ~np.isin(folds, hidden)
    right_side = loss.derivatives(log_odds)[1] * (folds == hidden[0])
    return Quadratic(right_side, curvature, problem.sum_terms(right_side))


def _forms(
    problem: Problem, edges: KindEdges, u: np.ndarray, b: np.ndarray, halo: np.ndarray, kinds: int
) -> np.ndarray:
    return np.append(edges.laplacian_forms(u, b, halo, kinds), problem.gamma @ (u * b))


class Tuning(msgspec.Struct, frozen=True):
    """The settings that a search `chosen`, its `trials`, and how much the left-out log loss rises without each kind."""

    chosen: dict[str, Any] = {}
    trials: list[dict[str, float]] = []
    lost: dict[str, float] = {}
    class_trials: list[dict[str, Any]] = []


def tune_penalties(
    spec: Spec, training: Training, title: str | None = None, with_losses: bool = True
) -> Tuning:
    """Choose the penalties of a model with lam="auto". Latent classes take those of the model with one class."""
    if spec.lam != "auto":
        return Tuning()
    from scipy.optimize import minimize

    training = training.simplest()
    with Progress(title) as progress:
        search = _PenaltySearch(
            spec if spec.gamma or spec.kappa else spec.changed(gamma=_LEAST_GAMMA), training, progress
        )
        for lam, ridge in [*((lam, 1.0) for lam in _FIRST_LAMS), _LOCAL_PENALTIES]:
            search.value(search.point(lam, ridge))
        bounds = list(zip(*map(search.point, _LAM_BOUNDS, _RIDGE_BOUNDS), strict=True))
        if not training.outcome.has_one_predictor:
            _step_around(search, *np.transpose(bounds))
            return search.result(with_losses)
        options = {"maxfun": _MOST_STEPS, "maxls": 5, "ftol": 3e-5, "gtol": 0.05}
        minimize(
            search.value_and_gradient,
            search.best,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        return search.result(with_losses)


def _step_around(search: "_PenaltySearch", least: np.ndarray, most: np.ndarray) -> None:
    """A compass search, since the gradient needs one predictor a row. It goes on in a direction while that helps."""
    steps = 0
    for size, axis in product(_STEP_SIZES, range(len(least))):
        for move in size * np.eye(len(least))[axis] * [[1], [-1]]:
            while steps < _MOST_STEPS * len(least) / 2 and not search.has_tried(
                point := np.clip(search.best + move, least, most)
            ):
                search.value(point)
                steps += 1
                if not np.array_equal(search.best, point):
                    break


class _PenaltySearch:
    """A point holds logs: of one lam, or of each kind's if no weights were given, and last of the ridge's factor."""

    def __init__(self, spec: Spec, training: Training, progress: Progress) -> None:
        self.spec, self.progress, store = spec, progress, training.store
        spec.check_kinds(store.kind_names)
        self.names, given = store.kind_names, kind_weights(store, spec.kind_weights)
        self.mixing = np.eye(len(given)) if spec.kind_weights is None else given[:, None] / given.max()
        """From the lams of a point to those of the kinds."""
        evenly = spec.changed(kind_weights=None)
        folded = forward_problems(evenly, training, _FOLDS) or fold_problems(evenly, training, _FOLDS, draw=2)
        edges = training.tasks.map("load-kinds", load_kind_edges, store.numbers, folded.problems, store=store)
        folded, edges = _sample_communities(folded, edges, spec.seed)
        tol = _FINE_TOL if store.size + store.edges <= _SMALL_GRAPH else FOLD_TOL
        self.loss = LeftOutLoss(folded, edges, spec.alpha, None if spec.tunes_calibrated else 1.0, tol)
        rows, weight, self.amount, firmness = np.sum(
            folded.tasks.run("weigh-labels", _sizes, folded.problems), axis=0
        )
        self.unit, self.worth = self.amount / rows, firmness / weight
        """What a row weighs in the loss, and how many yes/no labels it is worth, with which the penalties grow."""
        self.trials: dict[tuple[float, ...], dict[str, float]] = {}
        self.best, self.least = self.point(*_USUAL), np.inf
        self.best_fits: list[Point] = []

    def point(self, lam: float, ridge: float) -> np.ndarray:
        return np.log([*[lam] * self.mixing.shape[1], ridge]) + np.log(self.worth)

    def has_tried(self, point: np.ndarray) -> bool:
        return any(np.allclose(point, tried) for tried in self.trials)

    def penalties(self, point: np.ndarray) -> np.ndarray:
        return np.append(self.mixing @ np.exp(point[:-1]), np.exp(point[-1]))

    def settings(self, point: np.ndarray) -> dict[str, Any]:
        *lams, ridge = self.penalties(point).tolist()
        settings = {"lam": max(lams), "gamma": ridge * self.spec.gamma, "kappa": ridge * self.spec.kappa}
        weights = {name: lam / max(lams) for name, lam in zip(self.names, lams, strict=True)}
        return settings | {"kind_weights": weights}

    def value(self, point: np.ndarray) -> float:
        """The left-out loss in units of one label of mean weight, with the prior."""
        if np.array_equal(point, self.best):
            self.loss.points = self.best_fits
        value = self.loss(self.penalties(point)) / self.unit
        value += np.sum((point - self.point(*_USUAL)) ** 2) / (2 * _DOUBT**2)
        if value < self.least - 1e-6:
            self.best, self.least, self.best_fits = point.copy(), value, self.loss.points
        settings = self.settings(point)
        if tuple(point) not in self.trials:
            self.trials[tuple(point)] = {
                "lam": settings["lam"],
                "gamma": settings["gamma"],
                **self._metrics(),
            }
        self.progress.step(
            f"lam {settings['lam']:.3g}, left-out log loss {self.trials[tuple(point)]['log_loss']:.5f}"
        )
        return value

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, by_kind = self.value(point), self.loss.gradient() / self.unit
        gradient = np.append(by_kind[:-1] @ (self.mixing > 0), by_kind[-1])
        return value, gradient + (point - self.point(*_USUAL)) / _DOUBT**2

    def _metrics(self) -> dict[str, float]:
        """Each metric's mean and deviation over the folds."""
        base, log_odds = self.loss.base.sampled(self.loss.log_odds)
        parts = base.tasks.run("tuning-labels", _predictions, base.problems, base.folds, log_odds)
        *predictions, folds = (np.concatenate(items) for items in zip(*parts, strict=True))
        by_fold = ([values[folds == fold] for values in predictions] for fold in range(base.count))
        table = pd.DataFrame([base.family.metrics(*one) for one in by_fold], dtype=float)
        return {**table.mean(), **table.std().add_suffix("_std")}

    def result(self, with_losses: bool) -> Tuning:
        penalties, lost = self.penalties(self.best), {}
        if with_losses:
            self.loss.points = self.best_fits
            whole = self.loss(penalties)
            for kind, name in enumerate(self.names):
                lost[name] = (self.loss.without(kind, penalties) - whole) / self.amount
        chosen = self.settings(self.best) | (
            {} if self.spec.classes else {"calibrate": self.spec.tunes_calibrated}
        )
        trials = [
            {name: float(value) for name, value in row.items()} | {"chosen": float(point == tuple(self.best))}
            for point, row in self.trials.items()
        ]
        return Tuning(chosen, trials, {name: float(value) for name, value in lost.items()})


def _sizes(problem: Problem) -> tuple[float, float, float, float]:
    loss = problem.labels
    return len(problem.rows), loss.weights.sum(), loss.amounts.sum(), loss.firmness


def _predictions(problem: Problem, folds: np.ndarray, log_odds: np.ndarray) -> tuple[np.ndarray, ...]:
    *predictions, rows = predictions_at(problem, log_odds)
    return *predictions, folds[rows]


def _sample_communities(
    folded: FoldedProblems, edges: list[Handle], seed: int
) -> tuple[FoldedProblems, list[Handle]]:
    """The problems and edges of a sample of whole communities, in this process. A small graph is its own sample.

    The blocks come back as they are if their communities are too large, or if a fold alone could not be fitted.
    """
    if (sample := draw_sample(folded.tasks, folded.store, folded.problems, SAMPLE_WORK, seed, edges)) is None:
        return folded, edges
    folds = sample.of_rows(folded.folds)
    for fold in range(folded.count):
        total, weight = sample.problem.part(folds == fold).labels.outcome_sums()
        if not np.all(weight) or not np.isfinite(folded.family.start(np.divide(total, weight))).all():
            return folded, edges
    return replace(folded, tasks=Tasks(here=True), problems=[sample.problem], folds=[folds]), [sample.edges]
