"""Cross-validation, the path over lam, and the comparison of models. All hide labels and keep the graph."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from sdcm_dask.annotations import Ids
from sdcm_dask.boosting.fit import predict_tested
from sdcm_dask.errors import ConvergenceWarning, InputError, warn
from sdcm_dask.fitting.class_count import choose_settings
from sdcm_dask.fitting.cross_fitting.calibration import as_predictor
from sdcm_dask.fitting.cross_fitting.folded import FEWEST_FOLDS, fold_count
from sdcm_dask.fitting.cross_fitting.search import Tuning
from sdcm_dask.fitting.fit import record
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec, checked, family_of
from sdcm_dask.fitting.training_data import Predictions, Training, open_training
from sdcm_dask.fitting.tuning import LAMS, curve, fold_trainings, side_by_side
from sdcm_dask.graph.graph import Graph, checked_store
from sdcm_dask.graph.store import column
from sdcm_dask.kernels.choices.problem import AnyProblem, Multinomial
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.models.base import Model, WithOffsets
from sdcm_dask.models.estimators import COMPARED, Logit
from sdcm_dask.results.manifest import MODEL_NAMES
from sdcm_dask.results.result import Result
from sdcm_dask.runtime import files
from sdcm_dask.runtime.html import without_maths
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.problems import cold_start

MAJORITY = "Majority class"
_GAPS_CAPTION = "Difference from Logit on the same folds: mean +/- standard error"


def _metrics(table: pd.DataFrame) -> list[str]:
    """Those that a table has, which depend on the kind of outcome."""
    return [
        name for name in dict.fromkeys([*LOGISTIC.metric_names, *Multinomial.metric_names]) if name in table
    ]


def _with_spread(table: pd.DataFrame) -> pd.DataFrame:
    text = table.map("{:.3f}".format)
    return pd.DataFrame({name: text[name] + " +/- " + text[f"{name}_std"] for name in _metrics(table)})


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. Print it to read it.

    Attributes
    ----------
    folds
        A frame with a row for each model and fold.
    table
        A frame with a row for each model: each metric's mean, and its standard deviation as `_std`. `_vs_logit` is
        its paired difference from the first `Logit` among the models, or else from `Logit()`, and
        `_vs_logit_error` the standard error of that.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> comparison = sdcm.compare(graph, {"plain": sdcm.Logit(), "linked": sdcm.LLGR()}, folds=2)
    >>> len(comparison.folds)
    6
    """

    folds: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """Each metric's mean and standard deviation over the folds, then its difference from Logit and the error."""
        by_model = self.folds.groupby("model", sort=False)[_metrics(self.folds)]
        gaps = self.folds.groupby("model", sort=False)[[f"{name}_vs_logit" for name in _metrics(self.folds)]]
        # Folds share training labels, so their differences are correlated: Nadeau and Bengio's correction.
        folds, fits = self.folds["fold"].nunique(), by_model.size().iloc[0]
        errors = (gaps.std() * np.sqrt(1 / fits + 1 / (folds - 1))).add_suffix("_error")
        return pd.concat([by_model.mean(), by_model.std().add_suffix("_std"), gaps.mean(), errors], axis=1)

    def _cells(self) -> pd.DataFrame:
        return _with_spread(self.table.rename_axis(None))

    def _gaps(self) -> pd.DataFrame:
        table = self.table.rename_axis(None)
        gaps, errors = table.map("{:+.3f}".format), table.map("{:.3f}".format)
        return pd.DataFrame(
            {
                name: gaps[f"{name}_vs_logit"] + " +/- " + errors[f"{name}_vs_logit_error"]
                for name in _metrics(table)
            }
        )

    def _caption(self) -> str:
        return f"Held-out labels: mean +/- standard deviation over {len(self.folds) // len(self.table)} folds"

    def __repr__(self) -> str:
        return (
            f"{self._caption()}\n{self._cells().to_string()}\n\n{_GAPS_CAPTION}\n{self._gaps().to_string()}"
        )

    def _repr_html_(self) -> str:
        return without_maths(
            f"<p>{self._caption()}</p>{self._cells().to_html()}<p>{_GAPS_CAPTION}</p>{self._gaps().to_html()}"
        )


@dataclass(frozen=True, repr=False, eq=False)
class LamPath:
    """What `lam_path` returns. Print it to read it.

    Attributes
    ----------
    table
        A frame of each `lam` and its cross-validated metrics.
    models
        The model at each `lam`, fitted on all labels.
    best
        The one with the least held-out log loss.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> path = sdcm.lam_path(sdcm.LLGR(), graph, [1.0, 0.1], folds=2)
    >>> path.best in path.models
    True
    """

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
    model: Model, graph: Graph, *, folds: int = 5, repeats: int = 1, seed: int = 0, hide: Ids | None = None
) -> pd.DataFrame:
    """Measure a model on held-out labels. Each fold hides labels, and keeps every node and edge.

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
        `converged`. Choices have `accuracy`, `log_loss` and `rho_squared`.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> sdcm.cross_validate(sdcm.LLGR(), graph, folds=3)["fold"].tolist()
    [0, 1, 2]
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
    hide: Ids | None = None,
) -> Comparison:
    """Cross-validate several models on the same folds, beside always answering with the majority class.

    Parameters
    ----------
    graph
        From `prepare` or `open_graph`.
    models
        The models by name. By default all but `Boosted`, with their default settings.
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
    Comparison
        The metrics of each fold, and their means.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> comparison = sdcm.compare(graph, {"plain": sdcm.Logit(), "linked": sdcm.LLGR()}, folds=2)
    >>> comparison.table.index.tolist()
    ['Majority class', 'plain', 'linked']
    """
    if models is None:
        models = {MODEL_NAMES[name]: model() for name, model in COMPARED.items()}
    if not isinstance(models, Mapping) or not models or MAJORITY in models:
        raise InputError(f"`models` is a dict such as {{'mine': LLGR()}}, with any names but {MAJORITY!r}.")
    logit = next((name for name, model in models.items() if isinstance(model, Logit)), None)
    unused = " " + max(map(str, models), key=len)
    table = _cross_validate(
        models if logit is not None else {**models, unused: Logit()}, graph, folds, repeats, seed, hide
    )
    baseline = table.loc[table["model"] == (unused if logit is None else logit), _metrics(table)].to_numpy()
    table = table[table["model"] != unused]
    gaps = table[_metrics(table)] - np.tile(baseline, (len(table) // len(baseline), 1))
    return Comparison(table.join(gaps.add_suffix("_vs_logit")))


def lam_path(
    model: Model,
    graph: Graph,
    lams: Sequence[float] = LAMS,
    *,
    folds: int = 5,
    seed: int = 0,
    hide: Ids | None = None,
) -> LamPath:
    """Fit and cross-validate a model at several values of lam.

    Parameters
    ----------
    model
        An `LLGR` or an `LCGR`, which gives the other settings.
    graph
        From `prepare` or `open_graph`.
    lams
        The values, in the order to fit them. Each fit starts from the one before it.
    folds
        The number of stratified folds of the labels.
    seed
        Seeds the folds.
    hide
        Ids whose labels take no part, in fitting or in judging.

    Returns
    -------
    LamPath
        The fitted models and their held-out metrics.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> path = sdcm.lam_path(sdcm.LLGR(), graph, [1.0, 0.1], folds=2)
    >>> [model.lam_ for model in path.models]
    [1.0, 0.1]
    """
    checked(folds=folds, seed=seed)
    if not isinstance(model, WithOffsets) or not len(lams) or "auto" in map(str, lams):
        raise InputError("A path needs an LLGR or LCGR model, and at least one number for lam.")
    if model.get_params().get("classes") == "auto":
        raise InputError("Each fit of a path starts from the one before, so give `classes` a number.")
    models: list[Model] = [clone(model).set_params(lam=lam) for lam in lams]
    specs = [step._spec(checked_store(graph).recipe) for step in models]
    with open_training(graph, hide, specs[0].copies) as training:
        table = curve(specs, fold_trainings(training, folds, seed), "Cross-validating")
        fitted = None
        for step, spec in zip(models, specs, strict=True):
            began = time.perf_counter()
            fitted = solve_spec(spec, training, fitted)
            step._fit = record(spec, training, fitted, began, Tuning())
    return LamPath(table.drop(columns="gamma").assign(converged=[step.converged_ for step in models]), models)


def _cross_validate(
    models: Mapping[str, Model], graph: Graph, folds: int, repeats: int, seed: int, hide: Ids | None
) -> pd.DataFrame:
    checked(folds=folds, repeats=repeats, seed=seed)
    specs = {name: model._spec(checked_store(graph).recipe) for name, model in models.items()}
    with open_training(graph, hide, max(spec.copies for spec in specs.values())) as training:
        trainings = [
            fold for repeat in range(repeats) for fold in fold_trainings(training, folds, seed, repeat)
        ]
        results = side_by_side(lambda fold: _judge_all(specs, fold), trainings, "Cross-validating")
    table = pd.DataFrame(
        {"model": name, "repeat": number // folds, "fold": number % folds, **result[name]}
        for name in results[0]
        for number, result in enumerate(results)
    )
    for name, failures in table[~table["converged"]].groupby("model", sort=False).size().items():
        message = f"{name or 'The model'} did not converge in {failures} of {len(results)} folds."
        warn(f"{message} Fit it once to see why.", ConvergenceWarning)
    return table


def held_out_log_likelihood(result: Result) -> float | None:
    """From the fit's own cross-fit, or else from the same folds now. None if the graph is gone."""
    fit = result.manifest
    if fit.held_out_log_likelihood is not None or (store := result.find_store()) is None:
        return fit.held_out_log_likelihood
    spec = Spec.of(fit.model, fit.settings | fit.chosen, family_of(fit.recipe))
    with open_training(Graph(store), None, spec.copies) as training:
        training.hidden = training.tasks.map("hide-labels", _unseen, result.score_parts())
        folds = fold_trainings(
            training, fold_count(training.store), spec.seed, draw=(1,), fewest=FEWEST_FOLDS
        )
        found = side_by_side(lambda fold: predict_fold(spec, fold).predictions, folds, "Cross-validating")
    return float(sum(one.weight @ one.log_likelihoods() for one in found))


def _unseen(scores: str) -> np.ndarray:
    return ~column(files.read_parquet(scores, ["labeled"]), "labeled")


class Judged(NamedTuple):
    """A fold's predictions, whether the fit converged, and the share of positives that it learned from."""

    predictions: Predictions
    converged: bool
    rate: float


def predict_fold(spec: Spec, fold: Training) -> Judged:
    """Tune and fit from a cold start without the fold's hidden labels, and predict those that it tests."""
    spec = spec.changed(**choose_settings(spec, fold, shown=False).chosen)
    fitted, rate = solve_spec(spec, fold), fold.problems(spec)[1]
    if spec.model == "boosted":
        return Judged(*predict_tested(spec, fold, fitted), rate)
    fitted = as_predictor(spec, fold, fitted)
    return Judged(fold.predictions(spec.family, fitted), fitted.converged, rate)


def _judge_all(specs: Mapping[str, Spec], fold: Training) -> dict[str, dict[str, Any]]:
    """Each model's metrics on a fold, after those of always answering with the training labels' rate."""
    rows: dict[str, dict[str, Any]] = {}
    for name, spec in specs.items():
        predictions, converged, rate = predict_fold(spec, fold)
        if not rows:
            rows[MAJORITY] = {
                **spec.family.metrics(*_at_rate(spec, fold, predictions, rate)),
                "converged": True,
            }
        rows[name] = {**spec.family.metrics(*predictions), "converged": converged}
    return rows


def _at_rate(spec: Spec, fold: Training, like: Predictions, rate: Any) -> Predictions:
    """Choices get the constants that follow from each alternative's share, or equal shares without constants."""
    if not fold.store.recipe.choices:
        return like._replace(probability=np.full(len(like.outcome), rate))
    blocks = fold.tasks.map("no-offsets", _no_offsets, fold.problems(spec)[0])
    start = cold_start(fold.store, spec.family, rate).coefficients
    return fold.predictions(spec.family, Fitted(start[None], blocks, np.ones(1)))


def _no_offsets(problem: AnyProblem) -> BlockFit:
    return BlockFit(problem.zero_offsets()[None], np.ones((1, len(problem.gamma))))
