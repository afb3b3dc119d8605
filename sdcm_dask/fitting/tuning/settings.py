"""Tune the penalties, and then the number of classes: one more, while that clearly lowers the held-out log loss."""

from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from sdcm_dask.fitting.folds import fold_trainings, side_by_side
from sdcm_dask.fitting.periods import last_period
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import MAX_CLASSES, Spec
from sdcm_dask.fitting.training_data import Predictions, Training
from sdcm_dask.fitting.tuning.penalties import Tuning, tune_penalties
from sdcm_dask.kernels.choices.problem import AnyFamily
from sdcm_dask.solvers.em.notices import redundant_classes

_FOLDS = 5
_CLEAR_Z = 2.0  # Standard errors of the gain.


class _Gain(NamedTuple):
    """A fall in the log loss of the same held-out labels, and its standard error."""

    mean: float
    error: float

    @property
    def is_clear(self) -> bool:
        return self.mean > _CLEAR_Z * self.error


def tune(spec: Spec, training: Training, shown: bool = True) -> Tuning:
    """Choose every setting that is "auto". A choice that is not `shown` has no progress bar or losses by kind."""
    tuning = tune_penalties(spec, training, "Choosing lam" if shown else None, with_losses=shown)
    if spec.classes != "auto":
        return tuning
    trials = _try_classes(spec.changed(**tuning.chosen), training, shown)
    count = next(trial["classes"] for trial in trials if trial["chosen"])
    return replace(tuning, chosen=tuning.chosen | {"classes": count}, class_trials=trials)


def _try_classes(spec: Spec, training: Training, shown: bool) -> list[dict[str, Any]]:
    """A row for each number of classes, up to the first that is no better than the one before."""
    period = last_period(training) if training.store.recipe.timing else None
    folds, family = (
        [period] if period else fold_trainings(training, _FOLDS, spec.seed),
        training.outcome.family,
    )
    trials: list[dict[str, Any]] = []
    before = None
    for count in range(1, MAX_CLASSES + 1):
        title = f"Trying {count} {'class' if count == 1 else 'classes'}" if shown else None
        tried = spec.changed(classes=count)
        found, redundant = _held_out(tried, folds, title)
        gain = None if before is None else _gain(family, before, found)
        if gain and gain.is_clear and not redundant and count > 2 and spec.prior and spec.coupling is None:
            # The default coupling rises with the classes, and that alone may explain the gain.
            fewer, _ = _held_out(spec.changed(classes=count - 1, **tried.derived), folds, title)
            gain = min(gain, _gain(family, fewer, found))
        trials.append(
            {"classes": count, **family.metrics(*found), "gain": gain and gain.mean}
            | {"gain_error": gain and gain.error, "redundant": redundant, "chosen": False}
        )
        if gain and (redundant or not gain.is_clear):
            break
        best, before = trials[-1], found
    best["chosen"] = True
    return trials


def _held_out(spec: Spec, folds: list[Training], title: str | None) -> tuple[Predictions, bool]:
    """Every label's prediction, and whether most folds have a class that is empty or nearly the same as another."""

    def predict(fold: Training) -> tuple[Predictions, bool]:
        fitted = solve_spec(spec, fold)
        redundant = redundant_classes(fold.tasks, fold.problems(spec)[0], fitted)
        return fold.predictions(fitted), bool(redundant)

    predictions, redundant = zip(*side_by_side(predict, folds, title), strict=True)
    return Predictions.joined(predictions), 2 * sum(redundant) > len(folds)


def _gain(family: AnyFamily, before: Predictions, after: Predictions) -> _Gain:
    gains, weights = after.log_likelihoods(family) - before.log_likelihoods(family), after.weight
    mean = np.average(gains, weights=weights)
    return _Gain(float(mean), float(np.linalg.norm(weights * (gains - mean)) / weights.sum()))
