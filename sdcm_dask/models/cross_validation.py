"""Cross-validation, which hides labels and keeps the graph."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from sdcm_dask.annotations import Ids
from sdcm_dask.errors import ConvergenceWarning, warn
from sdcm_dask.fitting.cross_fitting.folded import FEWEST_FOLDS, fold_count
from sdcm_dask.fitting.folds import fold_trainings, judging_trainings, side_by_side
from sdcm_dask.fitting.solve import constant_fit
from sdcm_dask.fitting.spec import Spec, checked
from sdcm_dask.fitting.training_data import Judged, Predictions, Training, open_training
from sdcm_dask.graph.store import column
from sdcm_dask.methods import method_of, spec_of
from sdcm_dask.models.base import Model
from sdcm_dask.outcomes.registry import outcome_types
from sdcm_dask.preparing.graph import Graph
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import read_parquet


def metric_columns(table: pd.DataFrame) -> list[str]:
    """Those that a table has, which depend on the kind of outcome."""
    known = {name for outcome in outcome_types() for name in outcome.metric_names}
    return [name for name in table.columns if name in known]


def with_spread(table: pd.DataFrame) -> pd.DataFrame:
    text = table.map("{:.3f}".format)
    return pd.DataFrame({name: text[name] + " +/- " + text[f"{name}_std"] for name in metric_columns(table)})


def cross_validate(
    model: Model, graph: Graph, *, folds: int = 5, repeats: int = 1, seed: int = 0, hide: Ids | None = None
) -> pd.DataFrame:
    """Measure a model on held-out labels. Each fold hides labels, and keeps every node and edge.

    With times, the folds are periods of the later half of the mature rows, each predicted by a fit as of its start.

    Parameters
    ----------
    model
        The model to measure, which is left as it is. With lam="auto", each fold chooses from its own labels.
    graph
        From `prepare` or `open_graph`.
    folds
        The number of stratified folds of the labels.
    repeats
        How many times to draw the folds anew.
    seed
        Seeds the folds.
    hide
        Ids whose labels take no part, in fitting or in judging.

    Returns
    -------
    pandas.DataFrame
        A row for each fold: `repeat`, `fold`, `accuracy`, `roc_auc`, `average_precision`, `log_loss` and
        `converged`. Choices have `accuracy`, `log_loss` and `rho_squared`, and a graph with an `outcome` has its own.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> sdcm.cross_validate(sdcm.LLGR(), graph, folds=3)["fold"].tolist()
    [0, 1, 2]
    """
    table = judge_on_folds({"": model}, graph, folds, repeats, seed, hide)
    return table[table["model"] == ""].drop(columns="model").reset_index(drop=True)


def judge_on_folds(
    models: Mapping[str, Model], graph: Graph, folds: int, repeats: int, seed: int, hide: Ids | None
) -> pd.DataFrame:
    checked(folds=folds, repeats=repeats, seed=seed)
    specs = {name: model._spec_for(graph) for name, model in models.items()}
    with open_training(graph, hide, max(spec.copies for spec in specs.values())) as training:
        trainings = judging_trainings(training, folds, repeats, seed)
        results = side_by_side(lambda fold: _judge_all(specs, fold), trainings, "Cross-validating")
    table = pd.DataFrame(
        {"model": name, "repeat": number // folds, "fold": number % folds, **result[name]}
        for name in results[0]
        for number, result in enumerate(results)
    )
    table = table.astype(dict.fromkeys(metric_columns(table), float))
    for name, failures in table[~table["converged"]].groupby("model", sort=False).size().items():
        message = f"{name or 'The model'} did not converge in {failures} of {len(results)} folds."
        warn(f"{message} Fit it once to see why.", ConvergenceWarning)
    return table


def held_out_log_likelihood(result: Result) -> float | None:
    """From the fit's own cross-fit, or else from the same folds now. None if the graph is gone."""
    fit = result.manifest
    if not result.cross_validates:
        return None
    if fit.held_out_log_likelihood is not None or (store := result.find_store()) is None:
        return fit.held_out_log_likelihood
    spec = spec_of(fit)
    with open_training(Graph(store), None, spec.copies) as training:
        training.hidden = training.tasks.map("hide-labels", _unseen, result.score_parts())
        folds = fold_trainings(
            training, fold_count(training.store), spec.seed, draw=(1,), fewest=FEWEST_FOLDS
        )
        found = side_by_side(lambda fold: predict_fold(spec, fold).predictions, folds, "Cross-validating")
    joined = Predictions.joined(found)
    return -float(joined.weight.sum()) * cast(float, result.outcome.family.metrics(*joined)["log_loss"])


def _unseen(scores: str) -> np.ndarray:
    return ~column(read_parquet(scores, ["labeled"]), "labeled")


def predict_fold(spec: Spec, fold: Training) -> Judged:
    return method_of(spec.model, fold.store.recipe).predict_fold(spec, fold)


def _judge_all(specs: Mapping[str, Spec], fold: Training) -> dict[str, dict[str, Any]]:
    """Each model's metrics on a fold, after those of a model that has only constants."""
    judged = {fold.outcome.words.constant: Judged(fold.predictions(constant_fit(fold)), True)}
    judged |= {name: predict_fold(spec, fold) for name, spec in specs.items()}
    metrics = fold.outcome.family.metrics
    return {name: {**metrics(*one.predictions), "converged": one.converged} for name, one in judged.items()}
