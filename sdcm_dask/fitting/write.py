"""From what a fit found to its `Result`: write the scores, and fill in the manifest."""

import time
import uuid
from dataclasses import replace
from typing import Any

import numpy as np
from msgspec import structs

from sdcm_dask.errors import ConvergenceWarning, InputWarning, warn
from sdcm_dask.findings import Audit
from sdcm_dask.fitting.base_rate import shift_to, shifted_left_out
from sdcm_dask.fitting.cross_fitting.predictor import Predictor
from sdcm_dask.fitting.forward import TOO_FEW_FOR_FORWARD, Validation
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.fitting.tuning.penalties import Tuning
from sdcm_dask.graph.store import PLAIN_KIND, Kind, Store
from sdcm_dask.manifest import MODEL_NAMES, GraphReference, KindWorth, Manifest
from sdcm_dask.outcomes.outcome import Inferred
from sdcm_dask.outcomes.scores import SCORES, table_parts
from sdcm_dask.results.result import FORWARD, Result
from sdcm_dask.results.scores import Scoring, training_facts, write_scores
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.problems import kind_weights


def write_result(
    result_type: type[Result],
    spec: Spec,
    tuning: Tuning,
    training: Training,
    predictor: Predictor,
    inferred: Inferred,
    validation: Validation | None,
) -> Result:
    """Write the scores to a temporary folder, describe the fit, and warn if it did not converge."""
    tasks, store, fitted = training.tasks, training.store, predictor.fitted
    if inferred.notice:
        fitted = fitted._replace(converged=False, notices=(*fitted.notices, inferred.notice))
    chosen = spec.changed(**tuning.chosen).derived | tuning.chosen
    tuned, owner = spec.changed(**chosen), predictor.folder or Scratch(tasks, store.path)
    classes = tuned.class_count if tuned.classes else None
    facts = tasks.map("node-facts", training_facts, store.numbers, training.masks, store=store)
    if predictor.left_out:
        outcome = training.outcome.judged_by(tasks, store, facts, predictor.left_out, bool(spec.prior))
        store = training.store = replace(store, recipe=replace(store.recipe, outcome=outcome))

    def write(predictor: Predictor, left_out: list[Handle] | None) -> dict[str, Any]:
        scoring = Scoring(
            predictor.fitted,
            classes,
            facts,
            left_out,
            predictor.probabilities,
            result_type.omitted_scores,
            predictor.node_columns,
        )
        return write_scores(tasks, store, scoring, owner.path) | predictor.fields()

    fields: dict[str, Any] = {"lam": None, "gamma": None, "intervals": None}
    if spec.prior:
        fields |= {"lam": tuned.penalty.lam, "gamma": tuned.gamma, "kinds": _kinds(tuned, store, tuning)}
    fields |= inferred.fields | write(predictor, predictor.left_out)
    if spec.base_rate:
        shift = shift_to(
            spec.base_rate, tasks, table_parts(owner.path, SCORES, len(store.blocks)), store.nodes
        )
        left_out = predictor.left_out and tasks.map(
            "shift-scores", shifted_left_out, predictor.left_out, shift=shift
        )
        fields |= write(predictor.shifted(tasks, shift), left_out) | {"base_rate_shift": shift}
        if intervals := fields["intervals"]:
            corrected = [intervals.corrected[0] + shift, *intervals.corrected[1:]]
            fields["intervals"] = structs.replace(intervals, corrected=corrected)
    audit = store.audit
    if validation:
        fields["forward"] = validation.record
        write_parquet(validation.rows, f"{owner.path}/{FORWARD}")
    elif store.recipe.timing and not fields.get("later"):
        audit += Audit(notices=[TOO_FEW_FOR_FORWARD])
        warn(TOO_FEW_FOR_FORWARD, InputWarning)
    manifest = Manifest(
        **fit_facts(spec, training),
        objective=float(fitted.objective),
        converged=bool(fitted.converged),
        rounds=int(fitted.history[-1]["round"]),
        chosen=chosen,
        notices=list(fitted.notices),
        held_out=_held_out(training, predictor),
        shares=fitted.shares.tolist(),
        starts=list(fitted.starts),
        selection=tuning.trials,
        class_selection=tuning.class_trials,
        audit=audit,
        history=[{name: _plain(value) for name, value in row.items()} for row in fitted.history],
        **fields,
    )
    if fitted.notices:
        lead = [] if fitted.converged else [f"{MODEL_NAMES[spec.model]} did not converge."]
        warn(" ".join([*lead, *fitted.notices]), ConvergenceWarning)
    return result_type(owner.path, manifest, training.graph, owner)


def fit_facts(spec: Spec, training: Training) -> dict[str, Any]:
    """The fields of the manifest that say what was fitted to which graph."""
    store = training.store
    return {
        "model": spec.model,
        "settings": spec.settings,
        "nodes": store.nodes,
        "edges": store.edges,
        "blocks": len(store.blocks),
        "communities": store.communities,
        "recipe": store.recipe,
        "graph": GraphReference(store.path, store.fingerprint),
        "young_labels": store.young,
        "fit_id": uuid.uuid4().hex,
        "seconds": {"prepare": store.seconds, "fit": time.perf_counter() - training.began},
    }


def _kinds(spec: Spec, store: Store, tuning: Tuning) -> dict[str, KindWorth]:
    weights = kind_weights(store, spec.kind_weights)
    kinds = store.kinds or [Kind(PLAIN_KIND, store.edges, 1.0, 0)]
    return {
        kind.name: KindWorth(float(weight), kind.edges, kind.values, tuning.lost.get(kind.name))
        for kind, weight in zip(kinds, weights / weights.max(), strict=True)
    }


def _plain(value: Any) -> Any:
    """A number as JSON holds it."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _held_out(training: Training, predictor: Predictor) -> dict[str, Any] | None:
    if training.tested is None:
        return None
    held = predictor.predictions(training)
    return (
        {"nodes": len(held.outcome), **training.outcome.family.metrics(*held)} if len(held.outcome) else None
    )
