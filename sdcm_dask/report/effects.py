"""The terms that matter most: by their log-odds, or by their marginal effects."""

import numpy as np
import pandas as pd

from sdcm_dask.report.estimates import term_names
from sdcm_dask.results.result import Result


def clearest_effects(result: Result, standardized: bool = True) -> pd.DataFrame:
    """The estimable marginal effects, by the size of z. Standardised, a number's is for one standard deviation."""
    table = result.effects()
    assert result.manifest.effects is not None
    table["spread"] = pd.Series([row.spread for row in result.manifest.effects.rows], dtype=float)
    if standardized:
        scaled = ["effect", "std_error", "lower", "upper"]
        table[scaled] = table[scaled].mul(table["spread"].fillna(1), axis=0)
    return table.dropna(subset="std_error").sort_values("z", key=abs, ascending=False, kind="stable")


def has_effects(result: Result) -> bool:
    effects = result.manifest.effects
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
    if choices := result.recipe.choices:
        encodings = result.recipe.encoding, choices.attributes
        own = [table["term"].map(dict(zip(one.terms, one.scale, strict=True))).fillna(0) for one in encodings]
        scale = np.where(table["alternative"].notna(), *own)[: len(table) // classes]
        table["term"], spread = term_names(table), np.ones(len(scale))
    else:
        scale, spread = np.append(0, result.recipe.encoding.scale), np.append(0, result.manifest.spread.terms)
    has_terms, scale = scale > 0, np.where(scale > 0, scale, 1)
    size = result.shares @ np.abs(table["value"].fillna(0).to_numpy().reshape(classes, -1) * scale) * spread
    if standardized:
        scaled = table.columns.intersection(["value", "lower", "upper"])
        table[scaled] = table[scaled].mul(np.tile(scale, classes), axis=0)
    shown = np.flatnonzero(has_terms if has_terms.any() else ~has_terms)
    terms = shown[np.argsort(-size[shown], kind="stable")[:top]]
    return table.iloc[(terms[:, None] + len(scale) * np.arange(classes)).ravel()]


def count_terms(result: Result) -> int:
    """How many coefficients `largest_effects` chooses among, in each class."""
    terms, choices = len(result.recipe.encoding.terms), result.recipe.choices
    if choices is None:
        return terms
    others = len(choices.alternatives) - 1
    return terms * others + len(choices.attributes.terms) or others
