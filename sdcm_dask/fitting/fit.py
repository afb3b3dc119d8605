"""One fit from start to finish: choose lam, solve with checkpoints, and record the result."""

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from sdcm_dask.errors import ConvergenceWarning, warn
from sdcm_dask.fitting.cross_fitting.calibration import Calibrator, calibrated, cross_fit_training
from sdcm_dask.fitting.cross_fitting.quality import judge_cross_fit
from sdcm_dask.fitting.cross_fitting.search import Tuning, tune
from sdcm_dask.fitting.network_test import network_test
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training, open_training
from sdcm_dask.fitting.warm_start import starting_fit
from sdcm_dask.graph.graph import Graph
from sdcm_dask.graph.store import PLAIN_KIND, Kind, Store
from sdcm_dask.results.manifest import MODEL_NAMES, GraphReference, Intervals, KindWorth, Manifest
from sdcm_dask.results.result import Result, to_user_units
from sdcm_dask.results.scores import training_facts, write_scores
from sdcm_dask.runtime import files
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.intervals import BiasCorrection
from sdcm_dask.solvers.problems import kind_weights
from sdcm_dask.tables.columns import counted


def fit_result(
    spec: Spec, graph: Graph, hide: Any, earlier: Result | None, checkpoint: files.PathLike | None
) -> Result:
    began = time.perf_counter()
    with (
        open_training(graph, hide, copies=spec.copies) as training,
        Scratch(training.tasks, training.store.path) as scratch,
        _checkpoints(spec, training, checkpoint, scratch) as checkpoints,
    ):
        notes = checkpoints.notes if checkpoints else {}
        if spec.lam == "auto" and "tuning" not in notes:
            notes["tuning"] = msgspec.to_builtins(tune(spec, training, "Choosing lam"))
        tuning = msgspec.convert(notes.get("tuning", {}), Tuning)
        chosen = spec.changed(**tuning.chosen)
        start = starting_fit(training.tasks, training.store, earlier, chosen, scratch) if earlier else None
        with Progress(f"Fitting {MODEL_NAMES[spec.model]}") as progress:
            fitted = solve_spec(chosen, training, start, progress, checkpoints)
        return record(spec, training, fitted, began, tuning)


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
    """Write the scores to a temporary folder, describe the fit, and warn if it did not converge."""
    tasks, store, chosen = training.tasks, training.store, tuning.chosen | spec.derived
    used, rounds, intervals = spec.changed(**chosen), int(fitted.history[-1]["round"]), None
    if not fitted.converged and not fitted.unbounded:
        notice = (
            f"It stopped after {counted(rounds, 'round')}. Raise --max-rounds (max_rounds=), or --tol (tol=)."
        )
        fitted = fitted._replace(notices=(notice, *fitted.notices))
    if spec.intervals:
        fitted, intervals = _intervals(used, training, fitted)
    left_out = quality = None
    if spec.cross_fits:
        cross = cross_fit_training(used, training, "Cross-fitting")
        calibrator = Calibrator(cross.folded, cross.left_out, spec.alpha, None if used.calibrate else 1.0)
        calibrator = calibrator.shrunk() if used.calibrate else calibrator
        calibration = calibrator.fit()
        left_out, quality = judge_cross_fit(calibrator, calibration)
        fitted = calibrated(fitted, cross, calibration) if used.calibrate else fitted
        del cross, calibrator
    test = network_test(spec, training, fitted.shares @ fitted.coefficients) if spec.prior else None
    owner, hidden = Scratch(tasks, store.path), training.hidden or [None] * len(store.blocks)
    facts = tasks.map("node-facts", training_facts, store.numbers, hidden, store=store)
    labeled, mean, spread = write_scores(
        tasks, store, spec.family, fitted, facts, bool(spec.classes), owner.path, left_out
    )
    manifest = Manifest(
        model=spec.model,
        objective=float(fitted.objective),
        converged=bool(fitted.converged),
        rounds=rounds,
        nodes=store.nodes,
        edges=store.edges,
        blocks=len(store.blocks),
        communities=store.communities,
        labeled=labeled,
        mean_probability=mean,
        spread=spread,
        lam=used.penalty.lam if used.prior else None,
        gamma=used.gamma if used.prior else None,
        settings=spec.settings,
        chosen=chosen,
        notices=list(fitted.notices),
        held_out=_held_out(spec, training, fitted),
        shares=fitted.shares.tolist(),
        standardized=fitted.coefficients.tolist(),
        intervals=intervals,
        selection=tuning.trials,
        recipe=store.recipe,
        audit=store.audit,
        graph=GraphReference(store.path, store.fingerprint),
        history=[{name: _plain(value) for name, value in row.items()} for row in fitted.history],
        network_test=test,
        kinds=_kinds(used, store, tuning) if spec.prior else {},
        cross_fit=quality,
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


def _held_out(spec: Spec, training: Training, fitted: Fitted) -> dict[str, Any] | None:
    if training.tested is None or not len((held := training.predictions(spec.family, fitted)).outcome):
        return None
    return {"nodes": len(held.outcome), **spec.family.metrics(*held)}


def _intervals(spec: Spec, training: Training, fitted: Fitted) -> tuple[Fitted, Intervals]:
    tasks, (problems, _) = training.tasks, training.problems(spec)
    correction = BiasCorrection(tasks, training.store, problems, fitted.point(tasks), spec.penalty, spec.stop)
    found = correction.estimate(offsets=bool(spec.prior))
    if not found.converged:
        notice = "The solves behind the intervals stopped early. Raise --max-rounds (max_rounds=) or --gamma (gamma=)."
        fitted = fitted._replace(converged=False, notices=(*fitted.notices, notice))
    units = to_user_units(training.store.recipe.encoding)
    errors = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", units, found.covariance, units, optimize=True)))
    return fitted, Intervals(found.coefficients.tolist(), errors.tolist(), found.mean_slope)
