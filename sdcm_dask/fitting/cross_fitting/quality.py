"""How well a cross-fitted model predicts the labels that each fold held out, beside a plain logit."""

import numpy as np

from sdcm_dask.fitting.cross_fitting.calibration import Calibration, Calibrator
from sdcm_dask.fitting.cross_fitting.folded import CrossFit, FoldedProblems
from sdcm_dask.graph.loading.terms import load_terms
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import AnyProblem, Multinomial
from sdcm_dask.kernels.family import Loss
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.results.manifest import CrossFitQuality
from sdcm_dask.results.scores import LeftOut
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.regression import regress, regression

_TOL = 1e-3


def judge_cross_fit(
    calibrator: Calibrator, calibration: Calibration, model: list[Handle]
) -> tuple[list[Handle], CrossFitQuality]:
    """Each block's `LeftOut` probabilities and their quality, from the `model`'s held-out log-odds for each row."""
    folded, tasks = calibrator.folded, calibrator.folded.tasks
    plain = Calibrator(folded, calibrator.left_out, calibrator.alpha, fixed=0.0)
    logit = plain.held_out(plain.fit(calibration))
    quality = CrossFitQuality(
        folded.count,
        sum(tasks.run("count-labels", len, folded.folds)),
        calibration.slope,
        float(calibrator.alpha * calibrator.shrinkage),
        _quality(folded, model),
        _quality(folded, logit),
    )
    return tasks.map("left-out-scores", _left_out, folded.problems, model), quality


def with_young_left_out(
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
    log_odds = (
        load_terms(store, block, seen.rows[young]) @ calibration.coefficients
        + calibration.slope * offsets[young]
    )
    probability = seen.labels.probability(log_odds)
    return LeftOut(np.append(mature.rows, seen.rows[young]), np.append(mature.probability, probability))


def left_out_spread(store: Store, cross: CrossFit, slope: float, fitted: Fitted) -> float:
    """The deviation of the optimum's offsets times `slope`, if no node's offset has seen its own label."""
    given = cross.folded.seen.problems, cross.of_seen, fitted.blocks, [block.nodes for block in store.blocks]
    total, squares = (
        np.sum(cross.folded.tasks.run("offset-spread", _offset_sums, *given), axis=0) / store.nodes
    )
    return slope * float(np.sqrt(max(squares - total**2, 0)))


def _offset_sums(seen: Problem, left_out: np.ndarray, fit: BlockFit, nodes: int) -> tuple[float, float]:
    offsets = fit.offsets[0, :nodes].astype(np.float64)
    offsets[seen.rows] = left_out
    return float(offsets.sum()), float(offsets @ offsets)


def _quality(folded: FoldedProblems, log_odds: list[Handle]) -> dict[str, float | None]:
    """The family's metrics and, for labels, their slope on the log-odds, which is 1 if those are calibrated."""
    family, rows = folded.family, folded.tasks.run("held-out-rows", _with_labels, folded.problems, log_odds)
    outcomes, weights, eta = (np.concatenate(items) for items in zip(*rows, strict=True))
    if isinstance(family, Multinomial):
        return family.metrics(outcomes, weights, eta)
    features = np.asfortranarray(np.column_stack([np.ones_like(eta), eta]), np.float32)
    problem = regression(features, Loss(family, outcomes, weights))
    line = regress(Tasks(here=True), [problem], 1e-6, np.array([0.0, 1.0]), _TOL)
    slope = float(line.coefficients[1]) if line.converged else None
    return family.metrics(outcomes, weights, family.probability(eta.astype(np.float64))) | {
        "calibration_slope": slope
    }


def _with_labels(problem: AnyProblem, log_odds: np.ndarray) -> tuple[np.ndarray, ...]:
    """For choices, the probabilities take the place of the log-odds."""
    if isinstance(problem, Problem):
        return problem.labels.outcomes, problem.labels.weights, log_odds.astype(np.float32)
    return problem.loss.predictions(problem.loss.probability(log_odds))[:3]


def _left_out(problem: AnyProblem, log_odds: np.ndarray) -> LeftOut | np.ndarray:
    probability = problem.labels.probability(log_odds)
    return LeftOut(problem.rows, probability) if isinstance(problem, Problem) else probability
