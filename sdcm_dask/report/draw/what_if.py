"""Draw what would follow from a change."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sdcm_dask.report.draw.style import BLUE, GREY, frame, legend_above, plain, series

_QUANTITY = "Change in the expected number of yes"


def draw_what_if(ax: Axes, table: pd.DataFrame) -> None:
    """As intervals or, with periods, as a line and a band for each effect."""
    if "period" not in table:
        ax.hlines(table["effect"], table["lower"], table["upper"], color=BLUE, label="95% interval")
        ax.plot(table["change"], table["effect"], linestyle="", label="change", **series(0))
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
        ax.set_ylim(len(table) - 0.5, -0.5)
        frame(ax, _QUANTITY, "Effect")
        legend_above(ax)
        return
    for number, (effect, rows) in enumerate(table.groupby("effect", sort=False)):
        periods = rows["period"] if rows["period"].dtype.kind == "i" else rows["period"].map(plain)
        ax.plot(periods, rows["change"], markersize=3, label=effect, **series(number))
        ax.fill_between(
            periods, rows["lower"], rows["upper"], color=series(number)["color"], alpha=0.15, lw=0
        )
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    frame(ax, "Period", f"{_QUANTITY}\nwith 95% bands" if table["lower"].notna().any() else _QUANTITY)
    legend_above(ax, 3)
