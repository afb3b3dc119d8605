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
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sdcm_dask.errors import InputError
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.report.communities import score_columns
from sdcm_dask.report.draw.style import BLUE, GREY, PALE, VERMILION, outcome, plain, series
from sdcm_dask.report.subgraph import Subgraph
from sdcm_dask.results.result import Result
from sdcm_dask.wording import listed

_STEPS = 90
_SMALLEST = 0.12  # Of the largest community's radius, so that every mark shows.
_BETWEEN_GROUPS = 0.12  # The pull of an edge that leaves its community.
_GAP = 1.12
_ROOM = 11.0  # A component's area over that of its marks, for a few nodes. Many get half as much.
_COMMUNITY_ROOM = 2.6


class Layout(NamedTuple):
    centers: np.ndarray
    radii: np.ndarray


def lay_out(subgraph: Subgraph) -> Layout:
    """Settle each connected component by itself, and put them in rows from the largest down."""
    count, (near, far) = len(subgraph.keys), subgraph.edges.T
    radii, springs = np.ones(count), np.ones(len(near))
    room = _ROOM * float(np.interp(count, [100, 500], [1, 0.5]))
    if subgraph.sizes is not None:
        radii, room = np.maximum(np.sqrt(subgraph.sizes / subgraph.sizes.max()), _SMALLEST), _COMMUNITY_ROOM
    if subgraph.groups is not None:
        springs[subgraph.groups[near] != subgraph.groups[far]] = _BETWEEN_GROUPS
    if subgraph.centered:
        radii[0] = max(1.6, np.sqrt(count) / 6)
    groups = np.arange(count) if subgraph.groups is None else subgraph.groups
    pull = coo_array(
        (np.tile(springs, 2), (np.append(near, far), np.append(far, near))), (count, count)
    ).tocsr()
    components, component = connected_components(pull, directed=False)
    members = [np.flatnonzero(component == k) for k in range(components)]
    centers = np.zeros((count, 2))
    for rows in members:
        if len(rows) > 1:
            points = _settle(pull[rows][:, rows].tocoo(), groups[rows])
            spread = np.sqrt(room * np.sum(radii[rows] ** 2) / 2)
            centers[rows] = _separate(points * spread, radii[rows])
    return Layout(_shelve(centers, radii, members), radii)


def _settle(pull: coo_array, groups: np.ndarray) -> np.ndarray:
    """Fruchterman and Reingold's forces, from a start by group. Points are a root mean square of 1 from 0."""
    count, rng = len(groups), np.random.default_rng(0)
    if count <= 3:
        angles = 2 * np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angles), np.sin(angles)]) * 0.7
    group = np.unique(groups, return_inverse=True)[1]
    points = rng.normal(size=(count, 2))[group] + 0.2 * rng.normal(size=(count, 2))
    points *= np.sqrt(count) / 2
    strength = pull.data / np.sqrt(pull.data.sum() / count)
    for heat in np.geomspace(np.sqrt(count) / 2, 0.05, _STEPS):
        along = points[pull.col] - points[pull.row]
        along *= (strength * np.hypot(*along.T))[:, None]
        force = _repulsion(points, rng) - 0.3 * points
        force += np.column_stack([np.bincount(pull.row, axis, count) for axis in along.T])
        points += force * (heat / np.maximum(np.hypot(*force.T), heat))[:, None]
    points -= points.mean(0)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    return points / np.sqrt(np.mean(points**2) * 2)


def _repulsion(points: np.ndarray, rng: np.random.Generator, most: int = 300) -> np.ndarray:
    """From all points, or from a random `most` that stand for them."""
    here = points.astype(np.float32)
    others = here if len(here) <= most else here[rng.choice(len(here), most, replace=False)]
    across, up = (here[:, axis, None] - others[:, axis] for axis in (0, 1))
    inverse = 1 / (across * across + up * up + np.float32(0.05))
    force = [np.einsum("ij,ij->i", offset, inverse) for offset in (across, up)]
    return np.column_stack(force) * (len(here) / len(others))


def _separate(points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Push overlapping discs apart."""
    for _ in range(200):
        near, far = KDTree(points).query_pairs(2 * _GAP * radii.max(), output_type="ndarray").T
        apart = points[near] - points[far]
        distance, touching = np.maximum(np.hypot(*apart.T), 1e-9), radii[near] + radii[far]
        if (distance >= touching).all():
            break
        push = apart * (np.maximum(_GAP * touching - distance, 0) / distance * 0.6)[:, None]
        np.add.at(points, near, push)
        np.subtract.at(points, far, push)
    return points


def _shelve(centers: np.ndarray, radii: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    reach = 1.5 * radii[:, None]
    for rows in members:
        reach[rows] += radii.min() * (len(rows) > 1)  # Wider than a link, so that components look apart.
    low = np.array([(centers[rows] - reach[rows]).min(0) for rows in members])
    size = np.array([(centers[rows] + reach[rows]).max(0) for rows in members]) - low
    width = max(size[:, 0].max(), 1.1 * np.sqrt(size.prod(1).sum()))
    left = top = height = 0.0
    for k in np.argsort(-size[:, 1], kind="stable"):
        if left and (left + size[k, 0] > width or 3 * size[k, 1] < height):
            left = 0.0
            top = top - height
            height = 0.0
        centers[members[k]] += [left, top - size[k, 1]] - low[k]
        left, height = left + size[k, 0], max(height, size[k, 1])
    return centers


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
    mean, (kind, _, which) = "" if of_nodes else "mean ", color.partition("_")
    if not result.outcome.has_positive and kind != "offset":
        return _amount_scale(result, f"{mean}{color}", values)
    if color == "class":
        count = len(result.shares)
        colors = [series(t, count)["color"] for t in range(count)]
        return _levels("Likeliest class", colors, [str(t) for t in range(count)])
    if color == "label" and of_nodes:
        labels = yes_or_no(result.recipe)
        names = [plain(labels.negative, 12), plain(labels.positive, 12)]
        return _levels(plain(labels.name, 40), [BLUE, VERMILION], names)
    if kind == "offset":
        reach = float(np.abs(values).max()) or 1.0
        title = f"{mean}offset{f' in class {which}' if which else ''} ({result.outcome.words.predictor})"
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


def _amount_scale(result: Result, what: str, values: np.ndarray) -> Scale:
    """For labels or predictions that are numbers. Ordered levels count from 0."""
    known = values[np.isfinite(values)]
    norm = Normalize(*np.quantile(known, [0.01, 0.99])) if len(known) else Normalize(0, 1)
    return Scale(
        f"{what.capitalize()} of {outcome(result)}", colormaps["viridis"].with_extremes(bad=PALE), norm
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
