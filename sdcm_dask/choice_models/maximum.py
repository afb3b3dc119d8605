"""Maximum likelihood for a smooth model of choices. The blocks give sums, and SciPy's BFGS runs on those."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.sandwich import Information, Sandwich, sandwich
from sdcm_dask.kernels.choices.problem import ChoiceProblem
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.block_sums import sum_over_pieces

Array = np.ndarray

ROUGHLY_FLAT = 1e-5
"""An eigenvalue of the curvature's correlations that its differences cannot tell from 0."""
_DIFFERENCE = 1e-6
_LEAST_CURVATURE = 1e-3  # Of the first step's, on the same scale.
_ROUNDING = 1e-12  # Of the objective.
_NEAR = 0.02  # In standard errors. A search that rounding stops so near the optimum has found it.


class SmoothLoss(ABC):
    """A negative log-likelihood in one vector of parameters."""

    work = 0
    """As in `sum_over_pieces`."""

    @abstractmethod
    def loss(self, piece: ChoiceProblem, parameters: Array) -> tuple[float, Array, Array]:
        """Its value; the gradient of each independent unit, such as a chooser; and each unit's first row."""

    @abstractmethod
    def ridge(self, alpha: float) -> Array:
        """The curvature of the penalty on each parameter."""


class Maximum(NamedTuple):
    """`loss` is without the ridge."""

    parameters: Array
    loss: float
    objective: float
    converged: bool
    history: list[dict[str, float]]


def loss_sums(
    tasks: Tasks, problems: list[Handle], model: SmoothLoss, parameters: Array, squares: bool = False
) -> list[Array]:
    """The loss and its gradient over all blocks and, if asked for, the sum of the units' gradients' `squares`."""
    sums = partial(_sums, model=model, parameters=parameters, squares=squares)
    return sum_over_pieces(tasks, "likelihood", sums, len(parameters), problems, model.work)


def _sums(piece: ChoiceProblem, model: SmoothLoss, parameters: Array, squares: bool) -> tuple:
    loss, gradients, _ = model.loss(piece, parameters)
    return loss, gradients.sum(0), *([gradients.T @ gradients] if squares else [])


def maximise(
    tasks: Tasks,
    problems: list[Handle],
    model: SmoothLoss,
    start: Array,
    alpha: float,
    stop: Stop,
    progress: Progress,
) -> Maximum:
    """The search runs in units of about one standard error, so `stop.tol` is in those, and no scale matters."""
    from scipy.optimize import minimize

    began, ridge = time.perf_counter(), model.ridge(alpha)
    loss, gradient, squares = loss_sums(tasks, problems, model, start, squares=True)
    shape = Information.of(squares + np.diag(ridge))
    axes = shape.vectors / shape.sizes[:, None] / np.sqrt(np.maximum(shape.values, _LEAST_CURVATURE))
    # BFGS first tries a step of length 1, which this makes the whole Newton step.
    reach = max(float(np.linalg.norm((gradient + ridge * start) @ axes)), 1.0)
    seen = {np.zeros(len(start)).tobytes(): [loss, gradient]}
    history: list[dict[str, float]] = []

    def objective(place: Array) -> tuple[float, Array]:
        parameters = start + reach * axes @ place
        if place.tobytes() not in seen:
            seen[place.tobytes()] = loss_sums(tasks, problems, model, parameters)
        loss, gradient = seen[place.tobytes()]
        value = float(loss + ridge @ parameters**2 / 2)
        return value / reach**2 if np.isfinite(value) else np.inf, (
            gradient + ridge * parameters
        ) @ axes / reach

    def record(place: Array) -> None:
        value, slopes = objective(place)
        row = {"round": len(history), "objective": value * reach**2}
        row |= {
            "coefficient_residual": float(reach * np.abs(slopes).max()),
            "seconds": time.perf_counter() - began,
        }
        history.append(row)
        progress.step(f"round {row['round']}, objective {row['objective']:.8g}")

    record(origin := np.zeros(len(start)))
    tol = max(stop.tol, float(np.sqrt(_ROUNDING * abs(loss))))
    limits = {"gtol": tol / reach, "maxiter": stop.max_rounds}
    with np.errstate(all="ignore"):
        place = minimize(objective, origin, jac=True, method="BFGS", callback=record, options=limits).x
    value, slopes = objective(place)
    converged = reach * np.abs(slopes).max() <= (max(tol, _NEAR) if len(history) <= stop.max_rounds else tol)
    return Maximum(
        start + reach * axes @ place,
        float(seen[place.tobytes()][0]),
        value * reach**2,
        bool(converged),
        history,
    )


class _AtMaximum(NamedTuple):
    """The `Optimum` of a sandwich. The curvature comes from differences of the exact gradient."""

    model: SmoothLoss
    parameters: Array

    def information(self, piece: ChoiceProblem) -> Array:
        steps = np.vstack([np.zeros(len(self.parameters)), _DIFFERENCE * np.eye(len(self.parameters))])
        gradients = np.array([self.model.loss(piece, self.parameters + step)[1].sum(0) for step in steps])
        curvature = (gradients[1:] - gradients[0]) / _DIFFERENCE
        return (curvature + curvature.T) / 2

    def scores(self, piece: ChoiceProblem, inverse: Array) -> Array:
        """A unit's gradient stands in its first row, which so names its cluster."""
        _, gradients, firsts = self.model.loss(piece, self.parameters)
        scores = np.zeros((len(piece.rows), len(self.parameters)))
        np.add.at(scores, firsts, gradients)
        return scores


def covariances(data: FitData, problems: list[Handle], model: SmoothLoss, parameters: Array) -> Sandwich:
    return sandwich(
        data, problems, _AtMaximum(model, parameters), model.ridge(data.penalty.alpha), model.work
    )


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """By central differences."""
    steps = _DIFFERENCE * np.eye(len(point))
    return np.column_stack(
        [(function(point + step) - function(point - step)) / (2 * _DIFFERENCE) for step in steps]
    )
