"""One fit from start to finish: choose lam, solve with checkpoints, and record the result."""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from sdcm_dask.errors import ConvergenceWarning, warn
from sdcm_dask.fitting.class_count import choose_settings
from sdcm_dask.fitting.cross_fitting.calibration import (
    Calibrator,
    calibrated,
    can_cross_fit,
    cross_fit_training,
)
from sdcm_dask.fitting.cross_fitting.quality import judge_cross_fit
from sdcm_dask.fitting.cross_fitting.search import Tuning
from sdcm_dask.fitting.inference.choices import describe_choices
from sdcm_dask.fitting.inference.intervals import find_intervals
from sdcm_dask.fitting.inference.likelihood import likelihood
from sdcm_dask.fitting.network_test import network_test
from sdcm_dask.fitting.outcome import Outcome, shift_to
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training, open_training
from sdcm_dask.fitting.warm_start import starting_fit
from sdcm_dask.graph.graph import Graph
from sdcm_dask.graph.store import PLAIN_KIND, Kind, Store
from sdcm_dask.results.manifest import (
    MODEL_NAMES,
    GraphReference,
    KindWorth,
    Manifest,
    Spread,
)
from sdcm_dask.results.result import Result
from sdcm_dask.results.scores import score_parts, training_facts, write_scores
from sdcm_dask.runtime import files
from sdcm_dask.runtime.progress import Progress, log
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.problems import kind_weights
from sdcm_dask.tables.columns import counted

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


def describe(
    spec: Spec, training: Training, outcome: Outcome, began: float, tuning: Tuning, owner: Scratch
) -> Result:
    """Write the scores to the temporary folder `owner`, describe the fit, and warn if it did not converge."""
    tasks, store, fitted, chosen = (
        training.tasks,
        training.store,
        outcome.fitted,
        spec.changed(**tuning.chosen).derived | tuning.chosen,
    )
    used, hidden = spec.changed(**chosen), training.hidden or [None] * len(store.blocks)
    linear = used.prior is not None and outcome.boosting is None
    facts = tasks.map("node-facts", training_facts, store.numbers, hidden, store=store)

    def write(found: Outcome) -> tuple[int, float | None, Spread]:
        given = facts, bool(spec.classes), owner.path, found.left_out, found.probabilities
        return write_scores(tasks, store, spec.family, found.fitted, *given)

    (labeled, mean, spread), held_out, shift = write(outcome), _held_out(spec, training, outcome), 0.0
    if spec.base_rate:
        shift = shift_to(spec.base_rate, tasks, score_parts(owner.path, len(store.blocks)), store.nodes)
        labeled, mean, spread = write(outcome := outcome.shifted(tasks, shift))
    manifest = Manifest(
        model=spec.model,
        objective=float(fitted.objective),
        converged=bool(fitted.converged),
        rounds=int(fitted.history[-1]["round"]),
        nodes=store.nodes,
        edges=store.edges,
        blocks=len(store.blocks),
        communities=store.communities,
        labeled=labeled,
        mean_probability=mean,
        spread=spread,
        lam=used.penalty.lam if linear else None,
        gamma=used.gamma if linear else None,
        settings=spec.settings,
        chosen=chosen,
        notices=list(fitted.notices),
        held_out=held_out,
        shares=fitted.shares.tolist(),
        standardized=outcome.fitted.coefficients.tolist(),
        intervals=outcome.intervals,
        effects=outcome.effects,
        likelihood=outcome.likelihood,
        choices=outcome.choices,
        selection=tuning.trials,
        class_selection=tuning.class_trials,
        recipe=store.recipe,
        audit=store.audit,
        graph=GraphReference(store.path, store.fingerprint),
        history=[{name: _plain(value) for name, value in row.items()} for row in fitted.history],
        network_test=outcome.network_test,
        kinds=_kinds(used, store, tuning) if spec.prior else {},
        cross_fit=outcome.quality,
        boosting=outcome.boosting,
        base_rate_shift=shift,
        fit_id=uuid.uuid4().hex,
        seconds={"prepare": store.seconds, "fit": time.perf_counter() - began},
    )
    if fitted.notices:
        lead = [] if fitted.converged else [f"{MODEL_NAMES[spec.model]} did not converge."]
        warn(" ".join([*lead, *fitted.notices]), ConvergenceWarning)
    return Result(owner.path, manifest, training.graph, owner)


def _kinds(spec: Spec, store: Store, tuning: Tuning) -> dict[str, KindWorth]:
    weights, kinds = (
        kind_weights(store, spec.kind_weights),
        store.kinds or [Kind(PLAIN_KIND, store.edges, 1.0, 0)],
    )
    return {
        kind.name: KindWorth(float(weight), kind.edges, kind.values, tuning.lost.get(kind.name))
        for kind, weight in zip(kinds, weights / weights.max(), strict=True)
    }


def _plain(value: Any) -> Any:
    """A number as JSON holds it."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _held_out(spec: Spec, training: Training, outcome: Outcome) -> dict[str, Any] | None:
    if training.tested is None:
        return None
    if outcome.probabilities:
        held = training.predictions_among(outcome.probabilities)
    else:
        held = training.predictions(spec.family, outcome.fitted)
    count = len(held.outcome)
    return {"nodes": count, **spec.family.metrics(*held)} if count else None
