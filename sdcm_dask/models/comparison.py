"""Compare models on the same folds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sdcm_dask.annotations import Ids
from sdcm_dask.errors import InputError
from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.models.base import Model
from sdcm_dask.models.cross_validation import judge_on_folds, metric_columns, with_spread
from sdcm_dask.models.estimators import MODELS, Logit, usual_models
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.preparing.graph import Graph, checked_store
from sdcm_dask.runtime.formats.html import without_maths


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns. Print it to read it.

    Attributes
    ----------
    folds
        A frame with a row for each model and fold.
    forward
        Whether the folds are periods of later rows, as they are with times.
    table
        A frame with a row for each model: each metric's mean, and its standard deviation as `_std`. `_vs_logit` is
        its paired difference from the first `Logit` or `GLM` among the models, or else from a default one, and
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
    forward: bool = False
    _plain: str = "Logit"

    @property
    def _gaps_caption(self) -> str:
        return f"Difference from {self._plain} on the same folds: mean +/- standard error"

    @property
    def table(self) -> pd.DataFrame:
        """Each metric's mean and standard deviation over the folds, then its difference from Logit and the error."""
        by_model = self.folds.groupby("model", sort=False)[metric_columns(self.folds)]
        gaps = self.folds.groupby("model", sort=False)[
            [f"{name}_vs_logit" for name in metric_columns(self.folds)]
        ]
        # Folds share training labels, so their differences are correlated: Nadeau and Bengio's correction.
        folds, fits = self.folds["fold"].nunique(), by_model.size().iloc[0]
        errors = (gaps.std() * np.sqrt(1 / fits + 1 / (folds - 1))).add_suffix("_error")
        return pd.concat([by_model.mean(), by_model.std().add_suffix("_std"), gaps.mean(), errors], axis=1)

    def _cells(self) -> pd.DataFrame:
        return with_spread(self.table.rename_axis(None))

    def _gaps(self) -> pd.DataFrame:
        table = self.table.rename_axis(None)
        gaps, errors = table.map("{:+.3f}".format), table.map("{:.3f}".format)
        return pd.DataFrame(
            {
                name: gaps[f"{name}_vs_logit"] + " +/- " + errors[f"{name}_vs_logit_error"]
                for name in metric_columns(table)
            }
        )

    def _caption(self) -> str:
        count = len(self.folds) // len(self.table)
        if self.forward:
            return (
                "Later rows, each period from a fit as of its start: mean +/- standard deviation over "
                f"{count} periods"
            )
        return f"Held-out labels: mean +/- standard deviation over {count} folds"

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self._cells().to_string()}\n\n{self._gaps_caption}\n{self._gaps().to_string()}"

    def _repr_html_(self) -> str:
        return without_maths(
            f"<p>{self._caption()}</p>{self._cells().to_html()}<p>{self._gaps_caption}</p>{self._gaps().to_html()}"
        )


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
        The models by name. By default all but `Boosted`, with their default settings; for events, `Logit`, `LLGR` and
        `Boosted`; with an `outcome`, `GLM` and `LLGR`.
    folds
        The number of stratified folds of the labels or, with times, of periods of later rows.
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
    recipe = checked_store(graph).recipe
    if models is None:
        models = {MODEL_NAMES[name]: MODELS[name]() for name in usual_models(vars(recipe.options))}
    outcome = outcome_of(recipe)
    constant, plain = outcome.words.constant, MODELS[outcome.plain_model]
    if not isinstance(models, Mapping) or not models or constant in models:
        raise InputError(f"`models` is a dict such as {{'mine': LLGR()}}, with any names but {constant!r}.")
    logit = next((name for name, model in models.items() if isinstance(model, Logit)), None)
    unused = " " + max(map(str, models), key=len)
    table = judge_on_folds(
        models if logit is not None else {**models, unused: plain()}, graph, folds, repeats, seed, hide
    )
    baseline = table.loc[
        table["model"] == (unused if logit is None else logit), metric_columns(table)
    ].to_numpy()
    table = table[table["model"] != unused]
    gaps = table[metric_columns(table)] - np.tile(baseline, (len(table) // len(baseline), 1))
    return Comparison(
        table.join(gaps.add_suffix("_vs_logit")), recipe.timing is not None, MODEL_NAMES[outcome.plain_model]
    )
