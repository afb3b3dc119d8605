"""The tables of estimates that the summary and the report show, each with a line on how to read it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.graph.store import Recipe
from sdcm_dask.results.manifest import ChoiceFacts
from sdcm_dask.results.result import Result

NOT_ESTIMABLE = "not estimable"


class ShownTable(NamedTuple):
    """`cells` are text. A table that stands alone has no `title`."""

    title: str
    cells: pd.DataFrame
    reading: str = ""


def figure(value: float) -> str:
    """Four decimals, or three significant digits where those would mislead."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"


def p_figure(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def errors_fact(result: Result) -> str:
    """What kind of errors the effects have, or the coefficients of choices."""
    effects, options = result.manifest.effects, result.recipe.options
    if errors := result.manifest.choices and result.manifest.choices.errors:
        clusters = f" by {options.cluster or options.id} ({errors.clusters:,} clusters)"
        return errors.kind + clusters * (errors.kind == "clustered")
    if effects is None or effects.clusters is None:
        return effects.kind if effects else "robust"
    return f"clustered by {result.recipe.options.cluster} ({effects.clusters:,} clusters)"


def predicted_event(recipe: Recipe) -> str:
    if (choices := recipe.choices) is None:
        return f"the chance that {recipe.outcome.name} is {recipe.outcome.positive}"
    if choices.yes_no and not choices.reference:
        return f"the chance that {choices.name} is {choices.alternatives[1]}"
    return f"the choice of {choices.name}, against {choices.names[choices.reference]}"


def term_names(table: pd.DataFrame) -> pd.Series:
    """Each coefficient's term, with its alternative if it has one."""
    return (
        table["term"] + (" (" + table["alternative"].astype("string") + ")").fillna("")
        if "alternative" in table
        else table["term"]
    )


def estimates(result: Result) -> pd.DataFrame:
    """The frame that a summary has as its `table`."""
    if result.manifest.boosting:
        return result.importance().set_index("part")[["importance"]]
    table = result.coefficients()
    table = (
        table.assign(term=term_names(table)).set_index("term").drop(columns="alternative", errors="ignore")
    )
    if result.classes is not None:
        return pd.DataFrame({f"class {t}": rows["estimate"] for t, rows in table.groupby("class")})
    if result.recipe.choices:
        return table
    # Per standard deviation, so that numbers in different units can be compared.
    scale = result.recipe.encoding.scale
    if not (intervals := result.manifest.intervals):
        return table.assign(standardized=np.append(np.nan, table["estimate"].iloc[1:] * scale))
    slopes = table["corrected"].where(table.index != "intercept")
    return table.assign(
        odds_ratio=np.exp(slopes.clip(upper=700)), marginal_effect=slopes * intervals.mean_slope
    )


def shown_tables(result: Result) -> list[ShownTable]:
    """The marginal effects, if there are any, and then the log-odds. An interval stands beside its own estimate."""
    fit, table = result.manifest, estimates(result).drop(columns="estimable", errors="ignore")
    if fit.choices:
        return _choice_tables(result, fit.choices)
    unknown = [] if fit.boosting else result.not_estimable
    if not fit.intervals:
        return [ShownTable("", _as_text(table, unknown))]
    tested = ["std_error", "lower", "upper", "z", "p_value"]
    if fit.lam is None:
        kind = fit.intervals.reported[0]
        others = [name for name in ("robust_std_error",) if name in table and kind == "classical"]
        columns = ["estimate", *tested, "odds_ratio", *others]
        reading = f"The errors are {errors_fact(result) if kind == 'clustered' else kind}."
    else:
        columns = ["corrected", *tested, "odds_ratio", "in_scores"]
        reading = (
            "Their size and errors depend on lam, gamma and kappa, which yes/no labels cannot tell, so report the "
            "effects. in_scores is the estimate that the scores use."
        )
    log_odds = ShownTable(
        "Log-odds", _as_text(table.assign(in_scores=table["estimate"])[columns], unknown), reading
    )
    if not fit.effects or not fit.effects.rows:
        return [log_odds]
    effects = result.effects().set_index("term")
    reading = (
        "The mean change in probability for one unit of a number, or from the reference level. The errors are "
        f"{errors_fact(result)}, and lower and upper bound a 95% interval."
    )
    cells = _as_text(effects, list(effects.index[effects["effect"].isna()]))
    return [ShownTable("Average marginal effects", cells, reading), log_odds]


def _choice_tables(result: Result, facts: ChoiceFacts) -> list[ShownTable]:
    table, errors = result.coefficients(), facts.errors
    table.index, unknown = pd.Index(term_names(table)), table["term"].isin(result.not_estimable).to_numpy()
    reading = "Utility for one unit. A term with an alternative in brackets counts against the reference."
    if errors is None:
        return [
            ShownTable(
                "Coefficients",
                _as_text(
                    estimates(result).drop(columns="estimable", errors="ignore"), list(table.index[unknown])
                ),
                reading,
            )
        ]
    kinds = [
        f"{kind}_std_error"
        for kind in ("robust", "clustered")
        if kind != errors.kind and errors.kind == "classical"
    ]
    if result.classes or errors.clusters == facts.situations:  # The two are the same then.
        kinds = kinds[:1]
    if errors.kind != "classical" and result.manifest.lam is None:
        kinds = ["classical_std_error"]
    columns = ["estimate", "std_error", "lower", "upper", "z", "p_value", *kinds]
    reading += f" The errors are {errors_fact(result)}."
    if result.manifest.lam is not None:
        table["in_scores"], columns = table["estimate"], ["corrected", *columns[1:], "in_scores"]
        reading += (
            " They and corrected are of a logit on the terms and the left-out offsets. They assume that clusters are "
            "independent given those, and that the features do not go with what the offsets miss. The intercepts "
            "hold the mean offset, whose own error is left out, so their intervals are too narrow."
        )
    groups = (
        [("Coefficients", table)]
        if result.classes is None
        else [(f"Class {t}", rows) for t, rows in table.groupby("class")]
    )
    return [
        ShownTable(
            title,
            _as_text(rows[columns], list(rows.index[rows["classical_std_error"].isna()])),
            reading * (rows is groups[-1][1]),
        )
        for title, rows in groups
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
