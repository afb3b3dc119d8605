"""Draw a subgraph of the network, coloured by one or more fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from sdcm_dask.errors import InputError
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.report.communities import score_columns
from sdcm_dask.report.draw.network_layout import Layout, lay_out
from sdcm_dask.report.draw.style import BLUE, GREY, PALE, VERMILION, outcome, plain, series
from sdcm_dask.report.subgraph import Subgraph
from sdcm_dask.results.result import Result
from sdcm_dask.wording import listed


class Scale(NamedTuple):
    """How values become colours. With `levels`, the values count them, and a legend names them."""

    title: str
    colors: Colormap
    norm: Normalize
    levels: Sequence[str] = ()


def check_color(result: Result, color: str) -> None:
    known = ["label", *score_columns(result), *(["class"] if result.classes else [])]
    if not isinstance(color, str) or color not in known:
        raise InputError(f"`color` is {color!r}, and this model has {listed(known, 20)}.")


def draw_networks(
    axes: Sequence[Axes], result: Result, subgraph: Subgraph, scores: Sequence[pd.DataFrame], color: str
) -> None:
    """One of `scores` on each of `axes`, with one layout and one colour scale."""
    layout, values = lay_out(subgraph), [_values(table, color) for table in scores]
    scale = _scale(result, color, np.concatenate(values), of_nodes=subgraph.sizes is None)
    for ax, shown in zip(axes, values, strict=True):
        _draw_marks(ax, subgraph, layout, shown, scale)
    if scale.levels:
        _draw_legend(axes[-1], scale, "unlabelled" if np.isnan(values[0]).any() else None)
    else:
        mappable = ScalarMappable(scale.norm, scale.colors)
        bar = axes[0].figure.colorbar(mappable, ax=list(axes), shrink=0.8, aspect=28, pad=0.02)
        bar.set_label(scale.title)


def caption(subgraph: Subgraph) -> str:
    return "\n".join(plain(line, 56) for line in subgraph.caption.split("\n"))


def _values(table: pd.DataFrame, color: str) -> np.ndarray:
    if color == "class":
        return table.filter(regex="^class_").to_numpy().argmax(1).astype(float)
    return table[color].to_numpy(float)


def _scale(result: Result, color: str, values: np.ndarray, of_nodes: bool) -> Scale:
    labels, mean = yes_or_no(result.recipe), "" if of_nodes else "mean "
    kind, _, which = color.partition("_")
    if color == "class":
        count = len(result.shares)
        colors = [series(t, count)["color"] for t in range(count)]
        return _levels("Likeliest class", colors, [str(t) for t in range(count)])
    if color == "label" and of_nodes:
        names = [plain(labels.negative, 12), plain(labels.positive, 12)]
        return _levels(plain(labels.name, 40), [BLUE, VERMILION], names)
    if kind == "offset":
        reach = float(np.abs(values).max()) or 1.0
        title = f"{mean}offset{f' in class {which}' if which else ''} (log-odds)"
        return Scale(title.capitalize(), colormaps["RdBu_r"], Normalize(-reach, reach))
    if kind == "class":
        return Scale(
            f"{mean}probability of class {which}".capitalize(), colormaps["cividis"], Normalize(0, 1)
        )
    title = "Share of labels with" if color == "label" else f"{mean}probability of".capitalize()
    top = min(1.0, np.ceil(np.nan_to_num(values).max() * 20) / 20) or 1.0
    return Scale(
        f"{title} {outcome(result)}", colormaps["viridis"].with_extremes(bad=PALE), Normalize(0, top)
    )


def _levels(title: str, colors: list[str], names: list[str]) -> Scale:
    return Scale(
        title, ListedColormap(colors).with_extremes(bad=PALE), Normalize(-0.5, len(names) - 0.5), names
    )


def _draw_marks(ax: Axes, subgraph: Subgraph, layout: Layout, values: np.ndarray, scale: Scale) -> None:
    centers, radii = layout.centers, layout.radii.copy()
    if subgraph.centered:
        ax.add_patch(Circle(centers[0], radii[0], facecolor="white", edgecolor="black", lw=1.5, zorder=1.5))
        radii[0] *= 0.75
    faint = float(np.clip(14 / np.sqrt(len(subgraph.edges) + 1), 0.1, 0.6))
    many = len(subgraph.edges) > 1500
    lines = LineCollection(
        list(centers[subgraph.edges]), colors=GREY, linewidths=0.4 if many else 0.6, alpha=faint, zorder=1
    )
    lines.set_rasterized(many)
    discs = EllipseCollection(
        2 * radii,
        2 * radii,
        np.zeros(len(radii)),
        units="xy",
        offsets=centers,
        offset_transform=ax.transData,
        array=np.ma.masked_invalid(values),
        cmap=scale.colors,
        norm=scale.norm,
        edgecolors="#444444",
        linewidths=0.4 if len(radii) <= 400 else 0.15,
        zorder=2,
        rasterized=many,
    )
    ax.add_collection(lines, autolim=False)
    ax.add_collection(discs, autolim=False)
    low, high = (centers - radii[:, None]).min(0), (centers + radii[:, None]).max(0)
    least = 10 if subgraph.sizes is None else 2.5  # So that a few marks do not fill the picture.
    half = np.maximum((high - low) / 2, least) * 1.03
    xlim, ylim = ((low + high) / 2)[:, None] + np.outer(np.maximum(half, 0.8 * half.max()), [-1, 1])
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    ax.set_axis_off()


def _draw_legend(ax: Axes, scale: Scale, missing: str | None) -> None:
    entries = [(scale.colors(k), name) for k, name in enumerate(scale.levels)]
    entries += [(scale.colors(np.nan), missing)] if missing else []
    dots = [
        Line2D([], [], linestyle="", marker="o", color=color, mec="#444444", mew=0.4) for color, _ in entries
    ]
    legend = ax.legend(
        dots,
        ["level"] * len(dots),
        title=scale.title,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=min(len(dots), 5),
        frameon=False,
        handletextpad=0.1,
        columnspacing=0.8,
    )
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(name)  # Given to `legend`, a name that starts with "_" would be left out.
