"""Draw how well a fit predicts labels that it did not see. Several fits can share the axes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from msgspec import structs

from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.report.draw.style import GREY, frame, legend_above, outcome, series
from sdcm_dask.report.held_out import HeldOut
from sdcm_dask.results.result import Result


def draw_precision_recall(ax: Axes, result: Result, held: HeldOut) -> None:
    (precision, recall), earlier = held.precision_recall(), _fits_on(ax)
    if not earlier:
        ax.axhline(precision[-1], color=GREY, linestyle="--", linewidth=1, label="chance")
    fit = result.manifest
    metrics = fit.held_out or (
        structs.asdict(fit.forward) if fit.forward else fit.cross_fit.model if fit.cross_fit else {}
    )
    name = f"{_name(result)}, AP {metrics['average_precision']:.3f}"
    curve = np.append(0, recall), np.append(precision[0], precision)
    ax.plot(*curve, drawstyle="steps-pre", color=series(earlier)["color"], label=name)
    ax.set(xlim=(0, 1.01), ylim=(0, 1.02))
    frame(ax, f"Recall of held-out {outcome(result)}", "Precision")
    legend_above(ax)


def draw_calibration(ax: Axes, result: Result, held: HeldOut, bins: int) -> None:
    table, earlier = held.calibration(bins), _fits_on(ax)
    if not earlier:
        ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1, label="calibrated")
    look = series(earlier)
    ax.plot(table["predicted"], table["observed"], markersize=4, label=_name(result), **look)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=look["color"], alpha=0.4)
    top = max(1.04 * table.to_numpy().max(), ax.get_xlim()[1] if earlier else 0)
    ax.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
    frame(ax, f"Probability of {outcome(result)}", "Held-out share, 95% interval")
    legend_above(ax)


def draw_residuals(ax: Axes, result: Result, rows: tuple[np.ndarray, np.ndarray]) -> None:
    """`rows` are the expected values and the residuals."""
    expected, residuals = rows
    ax.axhline(0, color=GREY, linestyle="--", linewidth=1)
    faint = float(np.clip(12 / np.sqrt(len(expected) + 1), 0.08, 0.7))
    ax.plot(
        expected,
        residuals,
        ".",
        color=GREY,
        alpha=faint,
        markersize=4,
        mew=0,
        rasterized=True,
        label="a label",
    )
    bins = np.array_split(np.argsort(expected), min(10, max(1, len(expected) // 10)))
    means = [[values[own].mean() for own in bins] for values in rows]
    ax.plot(*means, markersize=4, label="mean of equal bins", **series(0))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    frame(ax, f"Expected {outcome(result)}", "Held-out residual")
    legend_above(ax)


def draw_periods(ax: Axes, periods: pd.DataFrame) -> None:
    names = {"roc_auc": "ROC-AUC", "average_precision": "average precision", "base_rate": "share positive"}
    for number, (key, name) in enumerate(names.items()):
        ax.plot(periods[key].to_numpy(), markersize=4, label=name, **series(number))
    ticks = np.unique(np.linspace(0, len(periods) - 1, 3).round().astype(int))
    ax.set_xticks(ticks, [periods.index[tick] for tick in ticks], fontsize="small")
    ax.set_ylim(0, 1.02)
    frame(ax, str(periods.index.name).capitalize(), "On later rows")
    legend_above(ax, 3)


def draw_trend(ax: Axes, dates: list[str], metrics: list[dict[str, float]], passed: list[bool]) -> None:
    """Held-out quality over several runs, of which those that failed are crossed."""
    failed = np.flatnonzero(~np.array(passed))
    for number, (key, name) in enumerate(
        [("roc_auc", "ROC-AUC"), ("average_precision", "average precision")]
    ):
        values = np.array([one[key] for one in metrics], float)
        ax.plot(values, markersize=4, label=name, **series(number))
        ax.plot(
            failed,
            values[failed],
            "x",
            color="black",
            markersize=9,
            label="failed" if number and len(failed) else None,
        )
    ticks = np.unique(np.linspace(0, len(dates) - 1, 3).round().astype(int))
    ax.set_xticks(ticks, [dates[tick] for tick in ticks])
    ax.set_ylim(0, 1.02)
    frame(ax, "Run", "Held out")
    legend_above(ax, 3)


def _fits_on(ax: Axes) -> int:
    """The first fit drew a reference line too."""
    return max(len(ax.lines) - 1, 0)


def _name(result: Result) -> str:
    lam = result.manifest.lam
    return MODEL_NAMES[result.manifest.model] + ("" if lam is None else f" (lam={lam:g})")
