"""Several models side by side, as journals print them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.errors import InputError
from sdcm_dask.inference.units import with_tests
from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.models.base import Model, as_result
from sdcm_dask.models.cross_validation import held_out_log_likelihood
from sdcm_dask.outcomes.outcome import Outcome
from sdcm_dask.report.regression_table import BENEATH, SCALES, STATISTICS, TableStyle, lay_out
from sdcm_dask.report.typeset import TextTable
from sdcm_dask.results.result import Result, term_names
from sdcm_dask.rules import FLAG, one_of, whole
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.formats.html import without_maths
from sdcm_dask.wording import listed, option

_COLUMNS = ["model", "term", "estimate", "std_error", "lower", "upper", "z", "p_value"]


class RegressionTable:
    """What `regression_table` returns. It prints as text, and shows as HTML in Jupyter.

    Attributes
    ----------
    estimates
        A frame with a row for each `model` and `term`: `estimate`, `std_error`, `lower`, `upper`, `z` and `p_value`.
    statistics
        A frame with a row for each model: `labels`, `clusters`, `log_likelihood`, `held_out_log_likelihood`, `aic`
        and `bic`; for choices, `situations`, `null_log_likelihood` and `rho_squared` against equal shares, and
        `constants_log_likelihood` and `rho_squared_constants` against constants alone; for a
        continuous outcome, `r_squared`. One that is not defined is NaN.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600, labeled=1)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> sdcm.regression_table(sdcm.Logit(intervals=True).fit(graph)).statistics["labels"].tolist()
    [200]
    """

    def __init__(self, estimates: pd.DataFrame, statistics: pd.DataFrame, text: TextTable) -> None:
        self.estimates, self.statistics, self._text = estimates, statistics, text

    def to_latex(self) -> str:
        """Set the table for LaTeX.

        Returns
        -------
        str
            A `table` environment, or one for each page of a long table. It needs no package.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> "tabular" in sdcm.regression_table(sdcm.Logit().fit(graph)).to_latex()
        True
        """
        return self._text.latex()

    def to_markdown(self) -> str:
        """Set the table for Markdown.

        Returns
        -------
        str
            The title, a pipe table and the note.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> "| AIC |" in sdcm.regression_table(sdcm.Logit().fit(graph)).to_markdown()
        True
        """
        return self._text.markdown()

    def to_html(self) -> str:
        """Set the table for a web page or a word processor.

        Returns
        -------
        str
            A `table` element.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> sdcm.regression_table(sdcm.Logit().fit(graph)).to_html()[:7]
        '<table>'
        """
        return self._text.html()

    def __repr__(self) -> str:
        return self._text.plain()

    def _repr_html_(self) -> str:
        return without_maths(self.to_html())


def regression_table(
    models: Model | PathLike | Sequence[Model | PathLike] | Mapping[str, Model | PathLike],
    *,
    scale: str | None = None,
    beneath: str | Sequence[str] = "std_error",
    robust: bool = False,
    stars: bool = True,
    digits: int = 3,
    names: Mapping[str, str] | None = None,
) -> RegressionTable:
    """Set fitted models side by side, with their errors, numbers of observations and likelihoods.

    Beside a graph model, each model that was not cross-fitted is cross-validated now, for its held-out likelihood.

    Parameters
    ----------
    models
        Fitted models or their folders: one, a list, or a dict by the heading of each.
    scale
        "effects", "log_odds" or "odds_ratios". By default effects, if every model has them. For a graph with an
        `outcome`, "log_odds" stands for the coefficients, which are the default, and "odds_ratios" for rate ratios too.
    beneath
        What stands under each estimate: any of "std_error", "z", "p_value" and "interval".
    robust
        Give the log-odds of `Logit` robust errors in place of classical ones. Effects always have them.
    stars
        Mark p-values below 0.05, 0.01 and 0.001.
    digits
        The number of decimals.
    names
        Words to print in place of terms.

    Returns
    -------
    RegressionTable
        The table, with `to_latex`, `to_markdown` and `to_html`.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> table = sdcm.regression_table({"Plain": sdcm.Logit(intervals=True).fit(graph)}, beneath=["z", "p_value"])
    >>> table.estimates["term"].tolist()
    ['x0', 'x1', 'x2']
    """
    results = _named_results(models)
    below = [beneath] if isinstance(beneath, str) else list(beneath)
    if scale is None:
        scale = (
            "effects"
            if all(one.manifest.effects and one.leads_with_effects for one in results.values())
            else "log_odds"
        )
    for name, rule, value in [
        ("scale", one_of(*SCALES), scale),
        ("digits", whole(0, 12), digits),
        ("robust", FLAG, robust),
        ("stars", FLAG, stars),
        *(("beneath", one_of(*BENEATH), one) for one in below),
    ]:
        rule.check(name, value)
    parts = {name: _estimates(name, result, scale, robust) for name, result in results.items()}
    estimates = pd.concat([table for table, _ in parts.values()], ignore_index=True).reindex(columns=_COLUMNS)
    if unknown := [term for term in names or {} if term not in set(estimates["term"])]:
        raise InputError(
            f"`names` has {unknown[0]!r}, and the terms are {listed(estimates['term'].unique(), 20)}."
        )
    held_out = any(result.manifest.lam is not None for result in results.values())
    statistics = pd.DataFrame(
        {
            f"{name}, class 0" if one.classes else name: _statistics(one, held_out)
            for name, one in results.items()
        }
    ).T.astype({"labels": int})
    titles: dict[str, list[str]] = {}
    for lead, subject in dict.fromkeys(_title(one.outcome, scale) for one in results.values()):
        titles.setdefault(lead, []).append(subject)
    title = "; ".join(f"{lead} {', or '.join(subjects)}" for lead, subjects in titles.items())
    errors = {name: kind for name, (_, kind) in parts.items()}
    style = TableStyle(below, stars, digits, dict(names or {}))
    groups = {name: one.recipe.options.fixed_effects for name, one in results.items()}
    return RegressionTable(
        estimates, statistics, lay_out(estimates, statistics, title, errors, groups, style)
    )


def _title(outcome: Outcome, scale: str) -> tuple[str, str]:
    """What the numbers are, and of what."""
    if scale == "effects":
        return "Average marginal effects on", outcome.affected
    if (lead := outcome.words.ratios if scale == "odds_ratios" else outcome.words.coefficients) is None:
        raise InputError(f"A model of {outcome.event} has no ratios. Leave out {option('scale')}.")
    return lead, outcome.event


def _named_results(models: Any) -> dict[str, Result]:
    given = list(models.values()) if isinstance(models, Mapping) else models
    results = [as_result(one) for one in (given if isinstance(given, list | tuple) else [given])]
    fitted = [result for result in results if result is not None]
    if not fitted or len(fitted) < len(results):
        raise InputError("A table needs fitted models, or their folders.")
    numbered = (f"({k}) {MODEL_NAMES[result.manifest.model]}" for k, result in enumerate(fitted, 1))
    return dict(zip(map(str, models) if isinstance(models, Mapping) else numbered, fitted, strict=True))


def _estimates(name: str, result: Result, scale: str, robust: bool) -> tuple[pd.DataFrame, str | None]:
    """A model's rows, and the kind of their errors. Each latent class gets a column of its own."""
    fit = result.manifest
    if scale == "effects":
        table = result.effects().rename(columns={"effect": "estimate"})
        return table.assign(model=name, term=term_names(table)), fit.errors_of_effects
    table, kind = result.coefficients(), result.errors_in_table(robust)
    table["model"] = name if result.classes is None else [f"{name}, class {t}" for t in table["class"]]
    table["estimate"] = table.get("corrected", table["estimate"]).where(
        ~table["term"].isin(fit.not_estimable)
    )
    table["term"] = term_names(table)
    if kind == "robust":
        table = with_tests(table.assign(std_error=table["robust_std_error"]), "estimate")
    if scale == "odds_ratios":
        sizes = table.columns.intersection(["estimate", "lower", "upper"])
        table[sizes] = np.exp(table[sizes].clip(upper=700))
        table = table.assign(std_error=table["std_error"] * table["estimate"]) if kind else table
    return table, kind


def _statistics(result: Result, held_out: bool) -> pd.Series:
    fit = result.manifest
    value, aic, bic = fit.information_criteria or (None, None, None)
    found = {"labels": fit.labeled, "log_likelihood": value}
    found |= {
        "held_out_log_likelihood": held_out_log_likelihood(result) if held_out else None,
        "aic": aic,
        "bic": bic,
    }
    return pd.Series(found | result.statistics(), list(STATISTICS), float)
