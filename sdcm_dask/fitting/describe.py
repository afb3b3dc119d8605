"""From what a fit found to its `Result`: write the scores, and fill in the manifest."""

import time
import uuid
from typing import Any

import numpy as np

from sdcm_dask.errors import ConvergenceWarning, warn
from sdcm_dask.fitting.cross_fitting.search import Tuning
from sdcm_dask.fitting.outcome import Outcome, shift_to
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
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
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.solvers.problems import kind_weights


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
        young_labels=store.young,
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
