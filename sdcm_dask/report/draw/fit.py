"""Draw what a fit found, and how it got there."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from sdcm_dask.report.communities import OffsetSurvey
from sdcm_dask.report.draw.style import BLUE, GREY, VERMILION, frame, legend_above, outcome, plain, series
from sdcm_dask.report.estimates import METRIC_NAMES, clearest_effects, effects_title, largest_effects
from sdcm_dask.results.result import Result

_RESIDUALS = {
    "coefficient_residual": "coefficients",
    "offset_residual": "offsets",
    "coefficient_change": "coefficients",
    "membership_change": "memberships",
    "membership_noise": "sampling noise",
}


def coefficients_height(result: Result, top: int) -> float:
    """The inches that leave each term its own line."""
    rows, classes = np.clip(result.term_count, 2, max(top, 2)), len(result.shares)
    return float(1.3 + 0.2 * (classes // 3) + rows * max(0.25, 0.11 * min(classes, 6)))


def draw_effects(ax: Axes, result: Result, top: int, standardized: bool) -> None:
    whole = clearest_effects(result, standardized)
    table, heights = whole.head(top), np.arange(min(top, len(whole)))
    ax.hlines(heights, 100 * table["lower"], 100 * table["upper"], color=BLUE, label="95% interval")
    ax.plot(
        100 * table["effect"], heights, linestyle="", markersize=5, label="average effect", **series(0, 1)
    )
    _term_axes(ax, table["term"], "Change in probability, in points" + _unit(standardized), len(whole))
    _note_groups(ax, result)
    legend_above(ax)


def _note_groups(ax: Axes, result: Result) -> None:
    if column := result.recipe.options.fixed_effects:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{effects_title(plain(column))}: yes")


def _unit(standardized: bool) -> str:
    return "\nper s.d. of a number, or 0 to 1" if standardized else "\nper unit"


def _term_axes(ax: Axes, terms: pd.Series, quantity: str, all_terms: int) -> None:
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set_yticks(range(len(terms)), [plain(term, 22) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    frame(ax, quantity, "Term" if all_terms <= len(terms) else f"Term (top {len(terms)} of {all_terms:,})")


def draw_coefficients(ax: Axes, result: Result, top: int, standardized: bool) -> None:
    table, classes = largest_effects(result, top, standardized), len(result.shares)
    terms, all_terms = table["term"].iloc[::classes], result.term_count
    for t in range(classes):
        rows = table.iloc[t::classes]
        heights = np.arange(len(terms)) + (t - (classes - 1) / 2) * 0.7 / classes
        name = f"class {t} ({result.shares[t]:.0%})" if result.classes else "estimate"
        if "lower" in rows:
            ax.hlines(heights, rows["lower"], rows["upper"], color=BLUE, label="95% interval")
            name = "estimate" if result.manifest.lam is None else "corrected"
        ax.plot(rows["value"], heights, linestyle="", markersize=5, label=name, **series(t, classes))
    predictor = result.outcome.words.predictor
    quantity = (
        f"Change in {predictor}{_unit(standardized)}"
        if all_terms
        else f"{predictor.capitalize()} of {outcome(result)}"
    )
    _term_axes(ax, terms, quantity, all_terms)
    _note_groups(ax, result)
    if result.classes or "lower" in table:
        legend_above(ax)


def importance_height(result: Result, top: int) -> float:
    return 1.3 + 0.34 * min(len(result.importance()), top)


def draw_importance(ax: Axes, result: Result, top: int) -> None:
    whole = result.importance()
    table = whole.head(top)
    for number, kind in enumerate(("feature", "network")):
        if len(rows := table[table["kind"] == kind]):
            ax.barh(rows.index, rows["importance"], color=series(number)["color"], label=kind)
    ax.set_yticks(
        table.index, [textwrap.fill(plain(part, 60), 32) for part in table["part"]], fontsize="small"
    )
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    frame(
        ax,
        f"Mean change in {result.outcome.words.predictor}",
        "Part" if len(whole) <= top else f"Part (top {top} of {len(whole):,})",
    )
    legend_above(ax)


def draw_convergence(ax: Axes, result: Result) -> None:
    history = pd.DataFrame(result.manifest.history).astype(float)
    moving = [name for name in _RESIDUALS if name in history and (history[name] > 0).any()]
    for number, name in enumerate(moving):
        values, size = history[name].where(history[name] > 0), 4 if len(history) <= 40 else 0
        ax.plot(history["round"], values, label=_RESIDUALS[name], markersize=size, **series(number))
    if sampled := "membership_change" in history:
        frame(ax, "EM iteration", "Change in the iteration")
    else:
        ax.axhline(result.manifest.settings["tol"], color=GREY, linestyle="--", label="tol")
        frame(ax, "Round", "Residual" + " (log-odds)" * (result.outcome.words.predictor == "log-odds"))
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(FuncFormatter(_short))
    ax.yaxis.set_minor_locator(NullLocator())
    low, high = np.log10(ax.get_ylim())
    ax.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    if moving or not sampled:
        legend_above(ax, 3)


def draw_cross_validation(ax: Axes, table: pd.DataFrame, metric: str) -> None:
    """`table` has a row for each lam, and then perhaps rows that a search tried with another `gamma`."""
    searched = table["gamma"] != table["gamma"].iloc[0] if "gamma" in table else np.zeros(len(table), bool)
    curve = table[~searched].sort_values("lam")
    best = table.loc[table.get("chosen", -table["log_loss"]).idxmax()]
    mean, deviation = curve[metric], curve[f"{metric}_std"]
    ax.plot(curve["lam"], mean, markersize=4, label="mean over folds", **series(0))
    ax.fill_between(
        curve["lam"], mean - deviation, mean + deviation, color=BLUE, alpha=0.15, lw=0, label="± s.d."
    )
    if searched.any():
        ax.plot(table["lam"][searched], table[metric][searched], "x", color=GREY, label="search")
    name = f"best: lam={best['lam']:.3g}" + (f", gamma={best['gamma']:.2g}" if searched.any() else "")
    ax.plot(best["lam"], best[metric], "o", color=VERMILION, fillstyle="none", ms=11, mew=1.5, label=name)
    lams = np.unique(curve["lam"])
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(FuncFormatter(_short))
    ax.xaxis.set_minor_locator(NullLocator())
    if lams[-1] <= 10 * lams[0]:
        ax.set_xticks(np.unique(lams[[0, -1]]))
    frame(ax, "lam", f"Held-out {METRIC_NAMES[metric]}")
    legend_above(ax)


def draw_offsets(ax: Axes, result: Result, offsets: OffsetSurvey) -> None:
    ax.stairs(offsets.counts, offsets.bounds, fill=True, color=BLUE)
    if rare := offsets.counts.max() > 500:
        ax.set_yscale("log")
        ax.set_ylim(bottom=0.5)
        ax.yaxis.set_minor_locator(NullLocator())
    else:
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_major_locator(MaxNLocator(6))
    frame(ax, f"Offset ({result.outcome.words.predictor})", "Nodes (log scale)" if rare else "Nodes")


def _short(value: float, _: Any) -> str:
    return f"{value:g}".replace("e-0", "e-").replace("e+0", "e")
