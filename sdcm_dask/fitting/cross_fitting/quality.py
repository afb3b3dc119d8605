"""How well a cross-fitted model predicts the labels that each fold held out, beside a plain logit."""

import numpy as np

from sdcm_dask.fitting.cross_fitting.calibration import Calibration, Calibrator
from sdcm_dask.kernels.family import Family, Loss
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.results.manifest import CrossFitQuality
from sdcm_dask.results.scores import LeftOut
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.regression import regress, regression

_TOL = 1e-3


def judge_cross_fit(
    calibrator: Calibrator, calibration: Calibration, model: list[Handle]
) -> tuple[list[Handle], CrossFitQuality]:
    """Each block's `LeftOut` probabilities and their quality, from the `model`'s held-out log-odds for each row."""
    folded, tasks = calibrator.folded, calibrator.folded.tasks
    plain = Calibrator(folded, calibrator.left_out, calibrator.alpha, fixed=0.0)
    logit = plain.held_out(plain.fit(calibration))
    rows = tasks.run("held-out-rows", _with_labels, folded.problems, model, logit)
    outcomes, weights, *log_odds = (np.concatenate(items) for items in zip(*rows, strict=True))
    qualities = (_quality(folded.family, outcomes, weights, eta) for eta in log_odds)
    quality = CrossFitQuality(
        folded.count,
        len(outcomes),
        calibration.slope,
        float(calibrator.alpha * calibrator.shrinkage),
        *qualities,
    )
    return tasks.map("left-out-scores", _left_out, folded.problems, model), quality


def _quality(
    family: Family, outcomes: np.ndarray, weights: np.ndarray, eta: np.ndarray
) -> dict[str, float | None]:
    """The family's metrics, and the slope of the labels on the log-odds, which is 1 if they are calibrated."""
    features = np.asfortranarray(np.column_stack([np.ones_like(eta), eta]), np.float32)
    line = regress(
        Tasks(here=True),
        [regression(features, Loss(family, outcomes, weights))],
        1e-6,
        np.array([0.0, 1.0]),
        _TOL,
    )
    slope = float(line.coefficients[1]) if line.converged else None
    return family.metrics(outcomes, weights, family.probability(eta.astype(np.float64))) | {
        "calibration_slope": slope
    }


def _with_labels(problem: Problem, *log_odds: np.ndarray) -> tuple[np.ndarray, ...]:
    return problem.labels.outcomes, problem.labels.weights, *(eta.astype(np.float32) for eta in log_odds)


def _left_out(problem: Problem, log_odds: np.ndarray) -> LeftOut:
    return LeftOut(problem.rows, problem.labels.family.probability(log_odds))
