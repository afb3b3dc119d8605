"""Plots of a fit. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.

A `model` is a fitted model, or the folder of a saved one.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sdcm_dask.errors import InputError
from sdcm_dask.models.base import Model, as_result
from sdcm_dask.models.selection import LamPath
from sdcm_dask.report.draw import fit as draw_fit
from sdcm_dask.report.draw import held_out as draw_held_out
from sdcm_dask.report.draw import network as draw_network
from sdcm_dask.report.held_out import HeldOut, read_held_out
from sdcm_dask.report.reading import reading_tasks
from sdcm_dask.report.subgraph import Sketch, sketch_graph
from sdcm_dask.results.result import Result
from sdcm_dask.rules import one_of, whole
from sdcm_dask.runtime.files import PathLike

__all__ = [
    "calibration",
    "coefficients",
    "convergence",
    "cross_validation",
    "network",
    "network_by_lam",
    "precision_recall",
]


def network(
    model: Model | PathLike,
    color: str = "probability",
    *,
    around: Any = None,
    max_nodes: int = 2000,
    ax: Axes | None = None,
) -> Axes:
    """The graph, with a disc for each node or, above `max_nodes` nodes, for each of the largest communities.

    Parameters
    ----------
    color
        "probability", "offset", or "label" for the labels that the fit saw. With latent classes also "class"
        for the likeliest one, "class_0", ... for the membership of one, and "offset_0", ... for its offsets.
        A community shows the mean of its nodes.
    around
        An id: draw only this node, ringed, and its neighbours, and theirs too if they are few.
    max_nodes
        The most discs to draw.
    """
    result = _result(model)
    sketch, scores = _sketch([result], color, around, max_nodes)
    ax = ax or _new_axes(6.4, 5.4)
    draw_network.draw_networks([ax], result, sketch, scores, color)
    ax.set_title(draw_network.caption(sketch), fontsize="medium")
    return ax


def network_by_lam(
    path: LamPath, color: str = "offset", *, around: Any = None, max_nodes: int = 2000, ax: Any = None
) -> np.ndarray:
    """`network` for each model of a `lam_path`, with one layout and one colour scale.

    `ax` holds axes for each model, in any shape. Returns a flat array of axes, in the path's order.
    """
    if not isinstance(path, LamPath):
        raise InputError(f"Expected what `lam_path` returns, and got a {type(path).__name__}.")
    results = [model._result for model in path.models]
    if ax is not None and np.size(ax) != len(results):
        raise InputError(
            f"The path has {len(results)} models, so `ax` needs as many axes, not {np.size(ax)}."
        )
    sketch, scores = _sketch(results, color, around, max_nodes)
    axes = _new_grid(len(results), draw_network.caption(sketch)) if ax is None else np.ravel(ax)
    draw_network.draw_networks(list(axes), results[0], sketch, scores, color)
    for panel, result in zip(axes, results, strict=True):
        panel.set_title(f"lam = {result.manifest['lam']:g}", fontsize="medium")
    return axes


def coefficients(
    model: Model | PathLike, *, top: int = 20, standardized: bool = True, ax: Axes | None = None
) -> Axes:
    """The coefficients of the `top` terms that move the labelled nodes' log-odds most, by class if any.

    A number's is for one standard deviation of it, or with `standardized=False` for one of its own units.
    Where there are intervals, the point is the corrected estimate, on which they centre.
    """
    result = _result(model)
    whole(1).check("top", top)
    ax = ax or _new_axes(6.0, draw_fit.coefficients_height(result, top))
    draw_fit.draw_coefficients(ax, result, top, standardized)
    return ax


def convergence(model: Model | PathLike, *, ax: Axes | None = None) -> Axes:
    """The residuals after each round or, with latent classes, the changes in each EM iteration."""
    result = _result(model)
    ax = ax or _new_axes()
    draw_fit.draw_convergence(ax, result)
    return ax


def cross_validation(
    model: LamPath | Model | PathLike, metric: str = "log_loss", *, ax: Axes | None = None
) -> Axes:
    """A held-out metric against lam, of a `lam_path` or of a model fitted with lam="auto".

    `metric` is "log_loss", "roc_auc", "average_precision" or "accuracy". The ring marks the least log loss.
    """
    one_of(*draw_fit.METRIC_NAMES).check("metric", metric)
    table = model.table if isinstance(model, LamPath) else pd.DataFrame(_result(model).manifest["selection"])
    if table.empty:
        raise InputError('This model was not cross-validated. Fit it with lam="auto", or plot a `lam_path`.')
    ax = ax or _new_axes()
    draw_fit.draw_cross_validation(ax, table, metric)
    return ax


def precision_recall(model: Model | PathLike, *, ax: Axes | None = None) -> Axes:
    """Precision against recall on the labels that `fit(hide=...)` held out. Models can share `ax`."""
    result = _result(model)
    held = _held_out(result)
    if held.positive.all() or not held.positive.any():
        raise InputError("The held-out labels are all the same. Hide labels of both classes.")
    ax = ax or _new_axes()
    draw_held_out.draw_precision_recall(ax, result, held)
    return ax


def calibration(model: Model | PathLike, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """The positive share of held-out labels against their probability, in `bins` of equal count.

    The labels are those that `fit(hide=...)` held out. Models can share `ax`.
    """
    result = _result(model)
    whole(1).check("bins", bins)
    held = _held_out(result)
    ax = ax or _new_axes()
    draw_held_out.draw_calibration(ax, result, held, bins)
    return ax


def _result(model: Any) -> Result:
    if not isinstance(model, Model | str) and not hasattr(model, "__fspath__"):
        hint = " Give its `best`, or one of its `models`." if isinstance(model, LamPath) else ""
        raise InputError(f"Expected a fitted model or its folder, and got a {type(model).__name__}.{hint}")
    result = as_result(model)
    assert result is not None
    return result


def _sketch(
    results: list[Result], color: str, around: Any, max_nodes: int
) -> tuple[Sketch, list[pd.DataFrame]]:
    draw_network.check_color(results[0], color)
    whole(2).check("max_nodes", max_nodes)
    store = results[0].store("A plot of the network")
    tasks = reading_tasks(results[0], store)
    sketch = sketch_graph(tasks, store, max_nodes, around)
    return sketch, [sketch.scores(tasks, result, store) for result in results]


def _held_out(result: Result) -> HeldOut:
    if not result.manifest["held_out"]:
        raise InputError(
            "This model has no held-out labels, and the labels that it saw would flatter it. "
            "Fit it with `hide=` the ids of some labelled nodes."
        )
    store = result.store("A plot of held-out labels")
    return read_held_out(reading_tasks(result, store), result, store)


def _new_axes(width: float = 5.6, height: float = 4.0) -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _new_grid(count: int, title: str) -> np.ndarray:
    from matplotlib import pyplot

    rows = math.ceil(count / 4)
    columns = math.ceil(count / rows)
    figure = pyplot.figure(figsize=(2.9 * columns + 1, 2.9 * rows + 0.6), layout="constrained")
    figure.suptitle(title, fontsize="medium")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])
