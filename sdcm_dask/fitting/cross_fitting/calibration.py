"""Calibration: regress the labels on the terms and the left-out offsets, whose slope s is at least 0.

The model then predicts from the new coefficients and s times its offsets. If the graph says nothing, s is 0 and
the model is a plain logit. With many terms for few labels, the coefficients are shrunk as far as that helps.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdcm_dask.fitting.cross_fitting.folded import (
    CrossFit,
    FoldedProblems,
    cross_fit,
    fold_count,
    fold_problems,
    in_fold,
    with_young_folds,
)
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.kernels.family import shifted
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.regression import regress, without_edges
from sdcm_dask.wording import option

_TOL, _FOLD_TOL = 1e-5, 1e-3
_AMPLE_LABELS = 100  # Of the rarer class for each term. With more, no ridge is tried.
_CLEAR_GAIN = 2.0  # In the log-likelihood of all held-out labels.


class Calibration(NamedTuple):
    coefficients: np.ndarray
    slope: float
    objective: float
    """The loss, with the ridge on the coefficients and on a slope that was fitted."""
    converged: bool


@dataclass(frozen=True)
class Calibrator:
    """Fits calibrations to one set of left-out offsets. With a `fixed` slope, it fits the coefficients alone.

    The ridge on the slope is `alpha`, and that on the coefficients is `shrinkage` times as strong.
    """

    folded: FoldedProblems
    left_out: list[Handle]
    alpha: float
    fixed: float | None = None
    shrinkage: float = 1.0

    def fit(
        self, start: Calibration | None = None, hidden: tuple[int, ...] = (), tol: float = _TOL
    ) -> Calibration:
        """Fit to all the labels, or to all but those of the `hidden` folds."""
        folded, tasks = self.folded, self.folded.tasks
        problems = folded.hiding(*hidden) if hidden else folded.problems
        coefficients = start.coefficients if start else folded.cold_start(problems).coefficients
        ridge, stretch = self.alpha * self.shrinkage, np.sqrt(self.shrinkage)
        if self.fixed is None:
            both = tasks.map("calibration", without_edges, problems, self._times(stretch))
            found = regress(
                tasks, both, ridge, np.append(coefficients, start.slope / stretch if start else 0), tol
            )
            if (slope := float(found.coefficients[-1] * stretch)) > 0:
                return Calibration(found.coefficients[:-1], slope, found.objective, found.converged)
        alone = tasks.map("calibration", without_edges, problems)
        found = regress(
            tasks, alone, ridge, coefficients, tol, self._times(self.fixed) if self.fixed else None
        )
        return Calibration(found.coefficients, self.fixed or 0.0, found.objective, found.converged)

    def log_odds(self, calibration: Calibration) -> list[Handle]:
        """For each row, from its terms and its left-out offset."""
        return self.folded.tasks.map(
            "left-out-log-odds", _log_odds, self.folded.problems, self.left_out, calibration=calibration
        )

    def held_out(self, start: Calibration) -> list[Handle]:
        """Each row's log-odds from a calibration that was fitted without its fold too."""
        return self.by_fold(self.fit(start, (fold,), _FOLD_TOL) for fold in range(self.folded.count))

    def by_fold(self, calibrations: Iterable[Calibration]) -> list[Handle]:
        """Each row's log-odds from the one of its fold."""
        folded = self.folded
        kept: list[Handle] = [0.0] * len(folded.problems)
        for fold, log_odds in enumerate(map(self.log_odds, calibrations)):
            kept = folded.tasks.map("held-out-log-odds", in_fold, folded.folds, log_odds, kept, fold=fold)
        return kept

    def shrunk(self) -> "Calibrator":
        """With the ridge that predicts held-out labels best, where many terms for few labels make that clear."""
        tasks, problems = self.folded.tasks, self.folded.problems
        ridges, ample = self.folded.family.ridges, _AMPLE_LABELS * self.folded.store.recipe.coefficients
        if not self.alpha or not ridges or self.folded.most > ample:
            return self
        labels, weight = np.sum(tasks.run("count-labels", _label_sums, problems), axis=0)
        losses = {}
        start = None
        unit = weight / labels
        for ridge in [self.alpha, *(unit * ridge for ridge in ridges if unit * ridge > self.alpha)]:
            other = replace(self, shrinkage=ridge / self.alpha)
            start = other.fit(start, tol=_FOLD_TOL)
            losses[other.shrinkage] = loss = (
                sum(tasks.run("held-out-loss", _loss, problems, other.held_out(start))) / unit
            )
            if loss > min(losses.values()) + _CLEAR_GAIN:
                break
        best = min(losses, key=losses.__getitem__)
        return replace(self, shrinkage=best) if losses[best] < losses[1.0] - _CLEAR_GAIN else self

    def without_offsets(self) -> "Calibrator":
        """A plain logit, with the same ridge on the coefficients."""
        return replace(self, fixed=0.0)

    def _times(self, factor: float) -> list[Handle]:
        if factor == 1:
            return self.left_out
        return self.folded.tasks.map(
            "scale-offsets", np.multiply, self.left_out, [factor] * len(self.left_out)
        )


def cross_fit_training(spec: Spec, training: Training, title: str | None = None) -> CrossFit:
    folded = fold_problems(spec, training, fold_count(training.store), draw=1)
    return cross_fit(spec, with_young_folds(spec, training, folded), title)


def calibrated(fitted: Fitted, cross: CrossFit, calibration: Calibration) -> Fitted:
    blocks = cross.folded.tasks.map(
        "calibrate-offsets", scaled_offsets, fitted.blocks, slope=calibration.slope
    )
    fitted = fitted._replace(coefficients=calibration.coefficients[None], blocks=blocks)
    if not fitted.converged or (cross.converged and calibration.converged):
        return fitted
    notice = (
        f"The fits behind the calibration stopped early. Raise {option('max_rounds')}, or {option('alpha')}."
    )
    return fitted._replace(converged=False, notices=(*fitted.notices, notice))


def _log_odds(problem: Problem, left_out: np.ndarray, calibration: Calibration) -> np.ndarray:
    return shifted(problem.log_odds(calibration.coefficients), calibration.slope * left_out)


def _label_sums(problem: Problem) -> tuple[int, float]:
    return len(problem.rows), problem.labels.weights.sum()


def _loss(problem: Problem, log_odds: np.ndarray) -> float:
    return problem.labels.derivatives(log_odds)[0]


def scaled_offsets(fit: BlockFit, slope: float) -> BlockFit:
    return fit._replace(offsets=slope * fit.offsets + 0.0)
