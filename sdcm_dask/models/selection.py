"""Cross-validation, the path over lam, and the comparison of models. All hide labels and keep the graph."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.errors import ConvergenceWarning, InputError, warn
from sdcm_dask.fitting.fit import record
from sdcm_dask.fitting.spec import checked
from sdcm_dask.fitting.training_data import Training, open_training
from sdcm_dask.fitting.tuning import (
    LAMS,
    METRICS,
    best_of,
    curve,
    fold_trainings,
    metrics,
    search,
    side_by_side,
)
from sdcm_dask.graph.graph import Graph
from sdcm_dask.models.base import Model, WithOffsets
from sdcm_dask.models.estimators import MODELS
from sdcm_dask.report.summary import MODEL_NAMES
from sdcm_dask.runtime.html import without_maths

MAJORITY = "Majority class"


def _with_spread(table: pd.DataFrame) -> pd.DataFrame:
    text = table.map("{:.3f}".format)
    return pd.DataFrame({name: text[name] + " +/- " + text[f"{name}_std"] for name in METRICS})


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """`folds` has a row for each model and fold; `table` has each metric's mean and standard deviation."""

    folds: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        by_model = self.folds.groupby("model", sort=False)[METRICS]
        return pd.concat([by_model.mean(), by_model.std().add_suffix("_std")], axis=1)

    def _cells(self) -> pd.DataFrame:
        return _with_spread(self.table.rename_axis(None))

    def _caption(self) -> str:
        return f"Held-out labels: mean +/- standard deviation over {len(self.folds) // len(self.table)} folds"

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self._cells().to_string()}"

    def _repr_html_(self) -> str:
        return without_maths(f"<p>{self._caption()}</p>{self._cells().to_html()}")


@dataclass(frozen=True, repr=False, eq=False)
class LamPath:
    """`models` are fitted on all labels. `table` has their `lam`, and their cross-validated metrics."""

    table: pd.DataFrame
    models: list[Model]

    @property
    def best(self) -> Model:
        """The model with the least held-out log loss."""
        return self.models[self.table["log_loss"].argmin()]

    def __repr__(self) -> str:
        return str(_with_spread(self.table.set_index("lam")).to_string())

    def _repr_html_(self) -> str:
        return str(_with_spread(self.table.set_index("lam")).to_html())


def cross_validate(
    model: Model, graph: Graph, *, folds: int = 5, repeats: int = 1, seed: int = 0, hide: Any = None
) -> pd.DataFrame:
    """A row for each stratified fold: accuracy, ROC-AUC, average precision and log loss on its labels.

    Ids in `hide` take no part. With lam="auto", each fold chooses from its own training labels.
    """
    table = _cross_validate({"": model}, graph, folds, repeats, seed, hide)
    return table[table["model"] == ""].drop(columns="model").reset_index(drop=True)


def compare(
    graph: Graph,
    models: Mapping[str, Model] | None = None,
    *,
    folds: int = 5,
    repeats: int = 1,
    seed: int = 0,
    hide: Any = None,
) -> Comparison:
    """Cross-validate named models, by default all four, on the same folds and beside the majority class."""
    if models is None:
        models = {MODEL_NAMES[name]: model() for name, model in MODELS.items()}
    if not isinstance(models, Mapping) or not models or MAJORITY in models:
        raise InputError(f"`models` is a dict such as {{'mine': LLGR()}}, with any names but {MAJORITY!r}.")
    return Comparison(_cross_validate(models, graph, folds, repeats, seed, hide))


def lam_path(
    model: Model,
    graph: Graph,
    lams: Sequence[float] = LAMS,
    *,
    folds: int = 5,
    seed: int = 0,
    hide: Any = None,
) -> LamPath:
    """Fit and cross-validate `model` at each of `lams`, in that order, each warm-started from the last."""
    checked(folds=folds, seed=seed)
    if not isinstance(model, WithOffsets) or not len(lams) or "auto" in map(str, lams):
        raise InputError("A path needs an LLGR or LCGR model, and at least one number for lam.")
    models: list[Model] = [model._changed(lam=lam) for lam in lams]
    with open_training(graph, hide, max(step._copies() for step in models)) as training:
        table = curve(models, fold_trainings(training, folds, seed), "Cross-validating")
        fitted = None
        for step in models:
            began = time.perf_counter()
            fitted = step._solve(training, fitted)
            step._fit = record(step, training, fitted, began, [])
    return LamPath(table.drop(columns="gamma").assign(converged=[step.converged_ for step in models]), models)


def hold_out(model: Model, graph: Graph, folds: int, seed: int) -> dict[str, Any]:
    """The metrics on one stratified fold of so many, from a cold fit."""
    checked(folds=folds, seed=seed)
    with open_training(graph, copies=model._copies()) as training:
        return _judge({"": model}, fold_trainings(training, folds, seed)[0])[""]


def _cross_validate(
    models: Mapping[str, Model], graph: Graph, folds: int, repeats: int, seed: int, hide: Any
) -> pd.DataFrame:
    checked(folds=folds, repeats=repeats, seed=seed)
    copies = max((model._copies() for model in models.values()), default=1)
    with open_training(graph, hide, copies) as training:
        trainings = [
            fold for repeat in range(repeats) for fold in fold_trainings(training, folds, seed, repeat)
        ]
        results = side_by_side(lambda fold: _judge(models, fold), trainings, "Cross-validating")
    table = pd.DataFrame(
        {"model": name, "repeat": number // folds, "fold": number % folds, **result[name]}
        for name in results[0]
        for number, result in enumerate(results)
    )
    for name, failures in table[~table["converged"]].groupby("model", sort=False).size().items():
        message = f"{name or 'The model'} did not converge in {failures} of {len(results)} folds."
        warn(f"{message} Fit it once to see why.", ConvergenceWarning)
    return table


def _judge(models: Mapping[str, Model], fold: Training) -> dict[str, dict[str, Any]]:
    """Each model's metrics on a fold, after those of always answering with the training labels' rate."""
    rows: dict[str, dict[str, Any]] = {}
    majority: dict[str, Any] = {}
    for name, model in models.items():
        if getattr(model, "lam", None) == "auto":
            model = model._changed(**best_of(search(model, fold)))
        fitted = model._solve(fold)
        predictions = fold.predictions(fitted)
        rows[name] = metrics(predictions) | {"converged": fitted.converged}
        if not majority:
            weights = fold.problems(model._prior())[1]
            constant = np.full(len(predictions.positive), weights[1] / weights.sum())
            majority = metrics(predictions._replace(probability=constant)) | {"converged": True}
    return {MAJORITY: majority, **rows}
