"""One fit from start to finish: choose lam, solve with checkpoints, and record the result."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec

from sdcm_dask.fitting.class_count import choose_settings
from sdcm_dask.fitting.cross_fitting.calibration import (
    Calibrator,
    calibrated,
    can_cross_fit,
    cross_fit_training,
)
from sdcm_dask.fitting.cross_fitting.quality import judge_cross_fit, left_out_spread, with_young_left_out
from sdcm_dask.fitting.cross_fitting.search import Tuning
from sdcm_dask.fitting.describe import describe
from sdcm_dask.fitting.inference.choices import describe_choices
from sdcm_dask.fitting.inference.intervals import find_intervals
from sdcm_dask.fitting.inference.likelihood import likelihood
from sdcm_dask.fitting.network_test import network_test
from sdcm_dask.fitting.outcome import Outcome
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training, open_training
from sdcm_dask.fitting.warm_start import starting_fit
from sdcm_dask.graph.graph import Graph
from sdcm_dask.results.manifest import (
    MODEL_NAMES,
)
from sdcm_dask.results.result import Result
from sdcm_dask.runtime import files
from sdcm_dask.runtime.progress import Progress, log
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.wording import counted

Finish = Callable[[Spec, Training, Fitted, float, Tuning], Result]
"""Goes from an optimum to a result, as `record` does. The number is when the fit began."""


def fit_result(
    spec: Spec,
    graph: Graph,
    hide: Any,
    earlier: Result | None,
    checkpoint: files.PathLike | None,
    finish: Finish,
) -> Result:
    began = time.perf_counter()
    with (
        open_training(graph, hide, copies=spec.copies) as training,
        Scratch(training.tasks, training.store.path) as scratch,
        _checkpoints(spec, training, checkpoint, scratch) as checkpoints,
    ):
        for recipe in (training.store.recipe, earlier.recipe) if earlier else ():
            recipe.require_yes_or_no("A warm start")
        notes = checkpoints.notes if checkpoints else {}
        if "auto" in (spec.lam, spec.classes) and "tuning" not in notes:
            notes["tuning"] = msgspec.to_builtins(choose_settings(spec, training))
        tuning = msgspec.convert(notes.get("tuning", {}), Tuning)
        chosen = spec.changed(**tuning.chosen)
        if earlier and spec.classes == "auto" and len(earlier.shares) != chosen.class_count:
            log.info(
                "The warm start has another number of classes than was chosen, so the fit starts afresh."
            )
            earlier = None
        start = starting_fit(training.tasks, training.store, earlier, chosen, scratch) if earlier else None
        with Progress(f"Fitting {MODEL_NAMES[spec.model]}") as progress:
            fitted = solve_spec(chosen, training, start, progress, checkpoints)
        return finish(spec, training, fitted, began, tuning)


@contextmanager
def _checkpoints(
    spec: Spec, training: Training, folder: files.PathLike | None, scratch: str
) -> Iterator[Checkpoints | None]:
    """A fit on a cluster always has checkpoints, so that a lost worker does not make it start again."""
    if folder is None and training.tasks.client is None:
        yield None
        return
    settings = {
        name: value for name, value in spec.settings.items() if name not in ("max_rounds", "intervals")
    }
    data = {"graph": training.store.fingerprint, "hidden labels": training.hidden_digest}
    place = f"{scratch}/checkpoints" if folder is None else files.resolve(folder)
    checkpoints = Checkpoints(training.tasks, place, {**data, "model": spec.model, **settings})
    yield checkpoints
    checkpoints.clear()


def record(spec: Spec, training: Training, fitted: Fitted, began: float, tuning: Tuning) -> Result:
    """Add what the model asks for to its optimum, such as intervals and calibration, and `describe` it."""
    used, fitted, cross = spec.changed(**tuning.chosen), with_stop_notice(fitted), None
    intervals = effects = left_out = quality = test = choices = None
    if spec.cross_fits or (spec.intervals and spec.prior and can_cross_fit(used, training)):
        cross = cross_fit_training(used, training, "Cross-fitting")
    if training.store.recipe.choices:
        seen, choices = describe_choices(used, training, fitted, cross)
    else:
        seen = likelihood(used, training, fitted)
        if spec.intervals:
            fitted, intervals, effects = find_intervals(
                used, training, fitted, cross.left_out if cross else None
            )
    if cross:
        calibrator = Calibrator(cross.folded, cross.left_out, spec.alpha, None if used.calibrate else 1.0)
        calibrator = calibrator.shrunk() if used.calibrate else calibrator
        calibration = calibrator.fit()
        left_out, quality = judge_cross_fit(calibrator, calibration, calibrator.held_out(calibration))
        if not choices:
            left_out = with_young_left_out(training.store, cross, calibration, left_out)
            spread = left_out_spread(training.store, cross, calibration.slope, fitted)
            quality = msgspec.structs.replace(quality, offset_spread=spread)
        fitted = calibrated(fitted, cross, calibration) if used.calibrate else fitted
        del cross, calibrator
    if spec.prior and not choices:
        tested = spec.changed(classes=used.classes) if spec.classes else spec
        test = network_test(tested, training, fitted.shares @ fitted.coefficients)
    outcome = Outcome(
        fitted, test, left_out, quality, intervals, effects=effects, likelihood=seen, choices=choices
    )
    return describe(spec, training, outcome, began, tuning, Scratch(training.tasks, training.store.path))


def with_stop_notice(fitted: Fitted) -> Fitted:
    if fitted.converged or fitted.unbounded:
        return fitted
    rounds = counted(int(fitted.history[-1]["round"]), "round")
    notice = f"It stopped after {rounds}. Raise --max-rounds (max_rounds=), or --tol (tol=)."
    return fitted._replace(notices=(notice, *fitted.notices))
