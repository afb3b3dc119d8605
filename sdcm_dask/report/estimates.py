"""The estimates that the summary, the report and the plots show: as tables of text, and the largest first."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.results.result import Result, term_names
from sdcm_dask.wording import rounded

NOT_ESTIMABLE = "not estimable"
METRIC_NAMES = {
    "r_squared": "R-squared",
    "rmse": "root mean squared error",
    "mean_absolute_error": "mean absolute error",
    "deviance_explained": "share of deviance explained",
    "deviance": "mean deviance",
    "ranked_probability_score": "ranked probability score",
    "roc_auc": "ROC-AUC",
    "average_precision": "average precision",
    "accuracy": "accuracy",
    "log_loss": "log loss",
    "rho_squared": "rho-squared",
}


class ShownTable(NamedTuple):
    """`cells` are text. A table that stands alone has no `title`."""

    title: str
    cells: pd.DataFrame
    reading: str = ""


def figure(value: float) -> str:
    """Four decimals, or three significant digits where those would mislead."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"


def metric_figure(value: float) -> str:
    """Three decimals, unless the metric is in the label's units, and those are very large or very small."""
    return rounded(value) if abs(value) >= 1000 or 0 < abs(value) < 0.0005 else f"{value:.3f}"


def p_figure(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def effects_title(column: str) -> str:
    """What stands for the fixed effects of a column, such as `Village effects`."""
    return f"{column[:1].upper()}{column[1:]} effects"


def shown_tables(result: Result) -> list[ShownTable]:
    return [
        ShownTable(one.title, _as_text(one.numbers, list(one.unknown)), one.reading)
        for one in result.estimate_tables()
    ]


def _as_text(table: pd.DataFrame, unknown: list[str]) -> pd.DataFrame:
    formats = {"z": "{:.2f}".format, "p_value": p_figure}
    cells = pd.DataFrame(
        {
            name: values.map(formats.get(str(name), figure), na_action="ignore")
            for name, values in table.items()
        },
        dtype=object,
    ).fillna("")
    cells.loc[unknown] = ""
    cells.loc[unknown, cells.columns[0]] = NOT_ESTIMABLE
    return cells.rename_axis(None)


def clearest_effects(result: Result, standardized: bool = True) -> pd.DataFrame:
    """The estimable marginal effects, by the size of z. Standardised, a number's is for one standard deviation."""
    table = result.effects()
    table["term"] = term_names(table)
    assert result.manifest.effects is not None
    table["spread"] = pd.Series([row.spread for row in result.manifest.effects.rows], dtype=float)
    if standardized:
        scaled = ["effect", "std_error", "lower", "upper"]
        table[scaled] = table[scaled].mul(table["spread"].fillna(1), axis=0)
    return table.dropna(subset="std_error").sort_values("z", key=abs, ascending=False, kind="stable")


def has_effects(result: Result) -> bool:
    """Whether it has marginal effects to show in place of its coefficients."""
    effects = result.manifest.effects if result.leads_with_effects else None
    return effects is not None and any(row.std_error is not None for row in effects.rows)


def largest_effects(result: Result, top: int, standardized: bool = True) -> pd.DataFrame:
    """The rows of the coefficient table for the `top` terms, strongest first, with the `value` to show.

    That is the estimate, or the corrected one where there are intervals. Standardised, a number's is for one
    standard deviation. Terms are ranked by the coefficient's mean size over the classes, times the term's
    spread among the labelled nodes, so that a level which hardly occurs does not lead. The intercept is left
    out unless it is the only term.
    """
    table, classes = result.coefficients(), len(result.shares)
    table["value"] = table.get("corrected", table["estimate"])
    table["term"] = term_names(table)
    scale, spread = result.coefficient_scales()
    has_terms, scale = scale > 0, np.where(scale > 0, scale, 1)
    size = result.shares @ np.abs(table["value"].fillna(0).to_numpy().reshape(classes, -1) * scale) * spread
    if standardized:
        scaled = table.columns.intersection(["value", "lower", "upper"])
        table[scaled] = table[scaled].mul(np.tile(scale, classes), axis=0)
    shown = np.flatnonzero(has_terms if has_terms.any() else ~has_terms)
    terms = shown[np.argsort(-size[shown], kind="stable")[:top]]
    return table.iloc[(terms[:, None] + len(scale) * np.arange(classes)).ravel()]
