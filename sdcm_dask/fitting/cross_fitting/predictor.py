"""From an optimum to what predicts: calibrate it, and judge it on each fold's labels beside a plain logit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from msgspec import structs

from sdcm_dask.fitting.cross_fitting.calibration import (
    Calibration,
    Calibrator,
    calibrated,
    cross_fit_training,
    scaled_offsets,
)
from sdcm_dask.fitting.cross_fitting.folded import FEWEST_FOLDS, CrossFit
from sdcm_dask.fitting.cross_fitting.leverages import left_out_by_leverage
from sdcm_dask.fitting.folds import most_folds
from sdcm_dask.fitting.forward import Validation, recalibration
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Predictions, Training
from sdcm_dask.graph.loading.terms import load_terms
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.family import shifted
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.manifest import CrossFitQuality, Numbers
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.outcomes.scores import LeftOut
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.sample import graph_work

_QUICK_WORK = 4_000_000  # As `graph_work` counts it: about 100,000 nodes with a million edges.


@dataclass(frozen=True)
class Predictor:
    """What the scores come from. Without `probabilities` for each block, they follow from `fitted`."""

    fitted: Fitted
    quality: CrossFitQuality | None = None
    left_out: list[Handle] | None = None
    """Each block's `LeftOut` probabilities."""
    left_out_offsets: list[Handle] | None = None
    probabilities: list[Handle] | None = None
    folder: Scratch | None = None
    """The result's, if files were written to it already."""
    node_columns: list[Handle] | None = None
    """For each block, more columns of the nodes' scores."""

    def predictions(self, training: Training) -> Predictions:
        """For the labels that it tests."""
        if self.probabilities:
            return training.predictions_among(self.probabilities)
        return training.predictions(self.fitted)

    def fields(self) -> dict[str, Any]:
        """Of the manifest."""
        return {"cross_fit": self.quality, "standardized": self.fitted.coefficients.tolist()}

    def shifted(self, tasks: Tasks, shift: float) -> Self:
        """With `shift` added to the log-odds of every node."""
        coefficients = self.fitted.coefficients.copy()
        coefficients[:, 0] += shift
        return replace(self, fitted=self.fitted._replace(coefficients=coefficients))


def cross_fitted(
    spec: Spec, training: Training, optimum: Fitted, judged: bool, validation: Validation | None
) -> Predictor:
    """Cross-fit if the model is to be `judged` or calibrated, or if its intervals can use left-out offsets.

    So it is, where that is quick, for an outcome whose scores have held-out predictions.
    With times, a calibrated model is also made as sure as the forward `validation` shows that it should be.
    """
    holds_out = training.outcome.holds_out
    if holds_out and not spec.prior:
        return Predictor(optimum, left_out=left_out_by_leverage(training.data(spec), optimum.coefficients[0]))
    is_useful = spec.intervals or (holds_out and graph_work(training.store) <= _QUICK_WORK)
    if not (judged or (is_useful and spec.prior and most_folds(training) >= FEWEST_FOLDS)):
        return Predictor(optimum)
    cross = cross_fit_training(spec, training, "Cross-fitting")
    calibrator = Calibrator(cross.folded, cross.left_out, spec.alpha, None if spec.calibrate else 1.0)
    calibrator = calibrator.shrunk() if spec.calibrate else calibrator
    calibration = calibrator.fit()
    if holds_out and not spec.calibrate:  # Prediction intervals need the errors of the fit as it is.
        held_out = calibrator.by_fold(calibration._replace(coefficients=own) for own in cross.coefficients)
    else:
        held_out = calibrator.held_out(calibration)
    left_out, quality = judge_cross_fit(calibrator, calibration, held_out)
    fitted = calibrated(optimum, cross, calibration) if spec.calibrate else optimum
    return Predictor(
        _rescaled(training.tasks, fitted, *recalibration(validation.predictions))
        if validation and spec.calibrate
        else fitted,
        structs.replace(
            quality, offset_spread=_left_out_spread(training.store, cross, calibration.slope, optimum)
        ),
        _with_young_left_out(training.store, cross, calibration, left_out),
        cross.left_out,
    )


def as_predictor(spec: Spec, training: Training, optimum: Fitted) -> Fitted:
    """The optimum as the model predicts from it, without judging it."""
    if not spec.calibrate:
        return optimum
    cross = cross_fit_training(spec, training)
    return calibrated(optimum, cross, Calibrator(cross.folded, cross.left_out, spec.alpha).shrunk().fit())


def _rescaled(tasks: Tasks, fitted: Fitted, intercept: float, slope: float) -> Fitted:
    """With log-odds that are the `intercept` plus the `slope` times its own."""
    coefficients = slope * fitted.coefficients
    coefficients[:, 0] += intercept
    return fitted._replace(
        coefficients=coefficients,
        blocks=tasks.map("calibrate-offsets", scaled_offsets, fitted.blocks, slope=slope),
    )


def judge_cross_fit(
    calibrator: Calibrator, calibration: Calibration, model: list[Handle]
) -> tuple[list[Handle], CrossFitQuality]:
    """Each block's `LeftOut` probabilities and their quality, from the `model`'s held-out log-odds for each row."""
    folded, tasks = calibrator.folded, calibrator.folded.tasks
    plain = Calibrator(folded, calibrator.left_out, calibrator.alpha, fixed=0.0)
    logit = plain.held_out(plain.fit(calibration))

    def judge(log_odds: list[Handle]) -> Numbers:
        sample, own = folded.sampled(log_odds)
        return outcome_of(folded.store.recipe).held_out_quality(tasks, sample.problems, own)

    quality = CrossFitQuality(
        folded.count,
        sum(tasks.run("count-labels", len, folded.folds)),
        calibration.slope,
        float(calibrator.alpha * calibrator.shrinkage),
        judge(model),
        judge(logit),
    )
    return tasks.map("left-out-scores", _left_out, folded.problems, model), quality


def _with_young_left_out(
    store: Store, cross: CrossFit, calibration: Calibration, mature: list[Handle]
) -> list[Handle]:
    """Each block's `LeftOut`, with the probabilities of its young labels too."""
    if cross.folded.with_young is None:
        return mature
    given = store.numbers, cross.folded.seen.problems, cross.of_seen, mature
    return cross.folded.tasks.map(
        "left-out-scores", _with_young, *given, store=store, calibration=calibration
    )


def _with_young(
    block: int, seen: Problem, offsets: np.ndarray, mature: LeftOut, store: Store, calibration: Calibration
) -> LeftOut:
    young = store.is_young(block)[seen.rows]
    rows = seen._replace(features=load_terms(store, block, seen.rows[young]), rows=seen.rows[young])
    log_odds = shifted(rows.log_odds(calibration.coefficients), calibration.slope * offsets[young])
    return LeftOut(*map(np.concatenate, zip(mature, _left_out(rows, log_odds), strict=True)))


def _left_out_spread(store: Store, cross: CrossFit, slope: float, fitted: Fitted) -> float:
    """The deviation of the optimum's offsets times `slope`, if no node's offset has seen its own label."""
    given = cross.folded.seen.problems, cross.of_seen, fitted.blocks, [block.nodes for block in store.blocks]
    total, squares = (
        np.sum(cross.folded.tasks.run("offset-spread", _offset_sums, *given), axis=0) / store.nodes
    )
    return slope * float(np.sqrt(max(np.mean(squares - total**2), 0)))


def _offset_sums(seen: Problem, left_out: np.ndarray, fit: BlockFit, nodes: int) -> tuple[Any, Any]:
    offsets = fit.offsets[0, :nodes].astype(np.float64)
    offsets[seen.rows] = left_out
    return offsets.sum(0), np.einsum("i...,i...->...", offsets, offsets)


def _left_out(problem: AnyProblem, log_odds: np.ndarray) -> LeftOut:
    return LeftOut(problem.rows, problem.labels.probability(log_odds))
