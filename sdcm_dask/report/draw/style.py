"""What the plots share: Okabe and Ito's colours, which colour-blind readers can tell apart, and safe text."""

from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes

from sdcm_dask.results.result import Result

BLUE, VERMILION, GREY, PALE = "#0072B2", "#D55E00", "#777777", "#D9D9D9"
_COLORS = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", VERMILION, "#F0E442", "#000000")
_MARKERS = "osD^vP<X"


def series(number: int, count: int = 1) -> dict[str, Any]:
    """The colour and marker of one of `count` series."""
    color = _COLORS[number % len(_COLORS)] if count <= len(_COLORS) else colormaps["viridis"](number / count)
    return {"color": color, "marker": _MARKERS[number % len(_MARKERS)]}


def plain(value: object, width: int = 24) -> str:
    """A user's text on one line of at most `width` characters, which matplotlib will not read as maths."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[len(text) - (width - 1) // 2 :]}"
    return text.replace("$", r"\$")


def outcome(result: Result) -> str:
    """The positive label, as in `smokes = yes`."""
    return " = ".join(map(plain, result.outcome.short_name, (16, 10)))


def frame(ax: Axes, x: str, y: str) -> None:
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GREY, alpha=0.15)


def legend_above(ax: Axes, columns: int = 2) -> None:
    """A legend where it covers no data."""
    spacing: dict[str, Any] = {"borderaxespad": 0.2, "columnspacing": 1.2}
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small", **spacing
    )
