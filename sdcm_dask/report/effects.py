"""The terms that matter most: by their log-odds, or by their marginal effects."""

import numpy as np
import pandas as pd

from sdcm_dask.results.result import Result


def clearest_effects(result: Result, standardized: bool = True) -> pd.DataFrame:
    """The estimable marginal effects, by the size of z. Standardised, a number's is for one standard deviation."""
    table = result.effects()
    assert result.manifest.effects is not None
    table["spread"] = pd.Series([row.spread for row in result.manifest.effects.rows], dtype=float)
    if standardized:
        scaled = ["effect", "std_error", "lower", "upper"]
        table[scaled] = table[scaled].mul(table["spread"].fillna(1), axis=0)
    return table.dropna(subset="effect").sort_values("z", key=abs, ascending=False, kind="stable")


def has_effects(result: Result) -> bool:
    effects = result.manifest.effects
    return effects is not None and any(row.effect is not None for row in effects.rows)


def largest_effects(result: Result, top: int, standardized: bool = True) -> pd.DataFrame:
    """The rows of the coefficient table for the `top` terms, strongest first, with the `value` to show.

    That is the estimate, or the corrected one where there are intervals. Standardised, a number's is for one
    standard deviation. Terms are ranked by the coefficient's mean size over the classes, times the term's
    spread among the labelled nodes, so that a level which hardly occurs does not lead. The intercept is left
    out unless it is the only term.
    """
    table, classes = result.coefficients(), len(result.shares)
    table["value"] = table.get("corrected", table["estimate"])
    scale = np.append(1, result.recipe.encoding.scale)
    size = result.shares @ np.abs(table["value"].to_numpy().reshape(classes, -1) * scale)
    size[1:] *= result.manifest.spread.terms
    if standardized:
        scaled = table.columns.intersection(["value", "lower", "upper"])
        table[scaled] = table[scaled].mul(np.tile(scale, classes), axis=0)
    terms = 1 + np.argsort(-size[1:], kind="stable")[:top] if len(scale) > 1 else np.zeros(1, int)
    return table.iloc[(terms[:, None] + len(scale) * np.arange(classes)).ravel()]
