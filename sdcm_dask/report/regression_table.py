"""Lay out the estimates and statistics of several models as the cells of one table."""

from typing import Any, NamedTuple

import pandas as pd

from sdcm_dask.report.estimates import NOT_ESTIMABLE, effects_title, p_figure
from sdcm_dask.report.typeset import Cell, TextTable

SCALES = ("effects", "log_odds", "odds_ratios")
BENEATH = {"std_error": "standard errors", "z": "z", "p_value": "p-values", "interval": "95% intervals"}
STATISTICS = {
    "labels": "Observations",
    "clusters": "Clusters",
    "situations": "Situations",
    "null_log_likelihood": "Null log-likelihood (equal shares)",
    "log_likelihood": "Log-likelihood",
    "rho_squared": "Rho-squared against equal shares",
    "constants_log_likelihood": "Log-likelihood of constants alone",
    "rho_squared_constants": "Rho-squared against constants",
    "held_out_log_likelihood": "Held-out log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "r_squared": "R-squared",
}
_LEVELS = (0.05, 0.01, 0.001)


class TableStyle(NamedTuple):
    """The options of `regression_table`."""

    beneath: list[str]
    stars: bool
    digits: int
    names: dict[str, str]


def lay_out(
    estimates: pd.DataFrame,
    statistics: pd.DataFrame,
    title: str,
    errors: dict[str, str | None],
    groups: dict[str, str | None],
    style: TableStyle,
) -> TextTable:
    """`errors` has each model's kind of standard error, and `groups` its column of fixed effects."""
    headings, terms = list(dict.fromkeys([*estimates["model"], *statistics.index])), []
    found = {(row.term, row.model): row for row in estimates.itertuples()}
    for term in sorted(
        estimates["term"].unique(), key=lambda term: term == "intercept" or term.startswith("cutpoint ")
    ):
        rows = [found.get((term, heading)) for heading in headings]
        terms.append((style.names.get(term, term), [_estimate(row, style) for row in rows]))
        below = ([_below(row, what, style.digits) for row in rows] for what in style.beneath)
        terms += [("", cells) for cells in below if any(cell.text for cell in cells)]
    facts = [
        (
            effects_title(column),
            [Cell("yes" if groups.get(heading) == column else "no") for heading in headings],
        )
        for column in dict.fromkeys(filter(None, groups.values()))
    ]
    facts += [
        (title, [Cell("" if pd.isna(value) else f"{value:,.{_decimals(name)}f}") for value in values])
        for name, title in STATISTICS.items()
        if (values := statistics[name].reindex(headings)).notna().any()
    ]
    return TextTable(title, headings, [terms, facts], _note(errors, style))


def _decimals(statistic: str) -> int:
    return {
        "labels": 0,
        "clusters": 0,
        "situations": 0,
        "rho_squared": 3,
        "r_squared": 3,
        "rho_squared_constants": 3,
    }.get(statistic, 1)


def _number(value: float, digits: int) -> str:
    """A value that would round to zero keeps two significant digits."""
    return f"{value:.{digits}f}" if value == 0 or 0.5 * 10**-digits <= abs(value) < 1e7 else f"{value:.1e}"


def _estimate(row: Any, style: TableStyle) -> Cell:
    if row is None or pd.isna(row.estimate):
        return Cell(NOT_ESTIMABLE * (row is not None))
    return Cell(
        _number(row.estimate, style.digits),
        "*" * sum(row.p_value < one for one in _LEVELS) if style.stars else "",
    )


def _below(row: Any, what: str, digits: int) -> Cell:
    if row is None or pd.isna(row.z):
        return Cell()
    texts = {
        "std_error": f"({_number(row.std_error, digits)})",
        "z": f"z = {row.z:.2f}",
        "p_value": f"p = {p_figure(row.p_value)}".replace("= <", "< "),
        "interval": f"[{_number(row.lower, digits)}, {_number(row.upper, digits)}]",
    }
    return Cell(texts[what])


def _note(errors: dict[str, str | None], style: TableStyle) -> str:
    kinds = {name: kind for name, kind in errors.items() if kind}
    if not kinds:
        return "These models have no standard errors."
    shared = set(kinds.values())
    each = (
        shared.pop() if len(shared) == 1 else "; ".join(f"{kind} in {name}" for name, kind in kinds.items())
    )
    note = f"Standard errors are {each}."
    if style.beneath:
        note = f"Under the estimates: {', '.join(BENEATH[one] for one in style.beneath)}. {note}"
    stars = ", ".join(f"{'*' * count} p < {level}" for count, level in enumerate(_LEVELS, 1))
    return f"{note} {stars}." if style.stars else note
