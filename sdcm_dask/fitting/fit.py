"""One fit from start to finish: choose lam, solve with checkpoints, and record the result."""

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from sdcm_dask.errors import ConvergenceWarning, warn
from sdcm_dask.fitting.training_data import Training, open_training
from sdcm_dask.fitting.tuning import best_of, metrics, search
from sdcm_dask.fitting.warm_start import starting_fit
from sdcm_dask.graph.graph import Graph
from sdcm_dask.report.summary import MODEL_NAMES
from sdcm_dask.results.result import FORMAT_VERSION, Result, to_user_units
from sdcm_dask.results.scores import training_marks, write_scores
from sdcm_dask.runtime import files
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.intervals import estimate
from sdcm_dask.tables.columns import counted

if TYPE_CHECKING:
    from sdcm_dask.models.base import Model


def fit_result(
    model: "Model", graph: Graph, hide: Any, earlier: Result | None, checkpoint: files.PathLike | None
) -> Result:
    settings, began = model._settings(), time.perf_counter()
    with (
        open_training(graph, hide, copies=model._copies()) as training,
        Scratch(training.tasks, training.store.path) as scratch,
        _checkpoints(model, training, checkpoint, scratch) as checkpoints,
    ):
        notes = checkpoints.notes if checkpoints else {}
        if settings.get("lam") == "auto" and "selection" not in notes:
            notes["selection"] = search(model, training, "Choosing lam")
        selection = notes.get("selection", [])
        chosen = model._changed(**best_of(selection))
        start = starting_fit(training.tasks, training.store, earlier, chosen, scratch) if earlier else None
        with Progress(f"Fitting {MODEL_NAMES[model._name]}") as progress:
            fitted = chosen._solve(training, start, progress, checkpoints)
        return record(model, training, fitted, began, selection)


@contextmanager
def _checkpoints(
    model: "Model", training: Training, folder: files.PathLike | None, scratch: str
) -> Iterator[Checkpoints | None]:
    """A cluster always writes some, so that a lost worker does not replay the whole fit."""
    if folder is None and training.tasks.client is None:
        yield None
        return
    settings = {
        name: value for name, value in model._settings().items() if name not in ("max_rounds", "intervals")
    }
    data = {"graph": training.store.fingerprint, "hidden labels": training.hidden_digest}
    place = f"{scratch}/checkpoints" if folder is None else files.resolve(folder)
    checkpoints = Checkpoints(training.tasks, place, {**data, "model": model._name, **settings})
    yield checkpoints
    checkpoints.clear()


def record(
    model: "Model", training: Training, fitted: Fitted, began: float, selection: list[dict[str, float]]
) -> Result:
    """Write the scores to a temporary folder, describe the fit, and warn if it did not converge."""
    tasks, store, settings = training.tasks, training.store, model._settings()
    chosen = best_of(selection) | model._derived()
    rounds = int(fitted.history[-1]["round"])
    if not fitted.converged and not any("no finite optimum" in notice for notice in fitted.notices):
        remedy = "Raise --max-rounds (max_rounds=), or --tol (tol=)."
        fitted = fitted._replace(
            notices=(f"It stopped after {counted(rounds, 'round')}. {remedy}", *fitted.notices)
        )
    intervals = None
    if settings["intervals"]:
        fitted, intervals = _intervals(model._changed(**chosen), training, fitted)
    owner = Scratch(tasks, store.path)
    marks = tasks.map(
        "mark-nodes",
        training_marks,
        store.numbers,
        training.hidden or [None] * len(store.blocks),
        store=store,
    )
    totals = write_scores(tasks, store, fitted, marks, "classes" in settings, owner.path)
    manifest = {
        "format_version": FORMAT_VERSION,
        "model": model._name,
        "objective": float(fitted.objective),
        "converged": bool(fitted.converged),
        "rounds": rounds,
        "nodes": store.nodes,
        "edges": store.edges,
        "blocks": len(store.blocks),
        "communities": store.communities,
        **totals,
        "lam": (settings | chosen).get("lam"),
        "gamma": (settings | chosen).get("gamma"),
        "seconds": {"prepare": store.seconds},
        "settings": settings,
        "chosen": chosen,
        "notices": list(fitted.notices),
        "held_out": _held_out(training, fitted),
        "shares": fitted.shares.tolist(),
        "standardized": fitted.coefficients.tolist(),
        "intervals": intervals,
        "selection": selection,
        "encoding": msgspec.to_builtins(store.recipe),
        "audit": msgspec.to_builtins(store.audit),
        "graph": {"path": store.path, "fingerprint": store.fingerprint},
        "history": [{name: _plain(value) for name, value in row.items()} for row in fitted.history],
        "fit_id": uuid.uuid4().hex,
    }
    manifest["seconds"]["fit"] = time.perf_counter() - began
    if fitted.notices:
        lead = [] if fitted.converged else [f"{MODEL_NAMES[model._name]} did not converge."]
        warn(" ".join([*lead, *fitted.notices]), ConvergenceWarning)
    return Result(owner.path, manifest, training.graph, owner)


def _plain(value: Any) -> Any:
    """A number as JSON holds it."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _held_out(training: Training, fitted: Fitted) -> dict[str, Any] | None:
    if training.tested is None or not len((predictions := training.predictions(fitted)).positive):
        return None
    return {"nodes": len(predictions.positive), **metrics(predictions)}


def _intervals(model: "Model", training: Training, fitted: Fitted) -> tuple[Fitted, dict[str, Any]]:
    tasks, prior = training.tasks, model._prior()
    problems, _ = training.problems(prior)
    found = estimate(
        tasks,
        training.store,
        problems,
        model._penalty(),
        fitted.point(tasks),
        model._stop(),
        offsets=bool(prior),
    )
    if not found.converged:
        notice = "The solves behind the intervals stopped early. Raise --max-rounds (max_rounds=) or --gamma (gamma=)."
        fitted = fitted._replace(converged=False, notices=(*fitted.notices, notice))
    units = to_user_units(training.store.recipe.encoding)
    return fitted, {
        "corrected": found.coefficients.tolist(),
        "std_error": np.sqrt(
            np.abs(np.einsum("ij,jk,ik->i", units, found.covariance, units, optimize=True))
        ).tolist(),
        "mean_slope": found.mean_slope,
    }
