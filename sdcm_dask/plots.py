"""Plots of a fit. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sdcm_dask.annotations import Id
from sdcm_dask.errors import InputError
from sdcm_dask.models.base import Model, as_result
from sdcm_dask.models.lam_path import LamPath
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.report.draw import fit as draw_fit
from sdcm_dask.report.draw import held_out as draw_held_out
from sdcm_dask.report.draw import network as draw_network
from sdcm_dask.report.draw.what_if import draw_what_if
from sdcm_dask.report.estimates import METRIC_NAMES, has_effects
from sdcm_dask.report.held_out import HeldOut, read_held_out, read_residuals
from sdcm_dask.report.page import reading_tasks
from sdcm_dask.report.subgraph import Subgraph, choose_subgraph
from sdcm_dask.results.result import Result
from sdcm_dask.rules import one_of, whole
from sdcm_dask.runtime.files import PathLike

__all__ = [
    "calibration",
    "coefficients",
    "convergence",
    "cross_validation",
    "importance",
    "network",
    "network_by_lam",
    "precision_recall",
    "residuals",
    "what_if",
]


def network(
    model: Model | PathLike,
    color: str = "probability",
    *,
    around: Id | None = None,
    max_nodes: int = 2000,
    ax: Axes | None = None,
) -> Axes:
    """Draw the graph: a disc for each node or, above `max_nodes` nodes, for each of the largest communities.

    Parameters
    ----------
    model
        A fitted model, or the folder of a saved one.
    color
        "probability", "offset", or "label" for the labels that the fit saw. With latent classes also "class"
        for the likeliest one, "class_0", ... for the membership of one, and "offset_0", ... for its offsets.
        A continuous or count outcome has "prediction". A community shows the mean of its nodes.
    around
        An id: draw only this node, ringed, and its neighbours, and theirs too if they are few.
    max_nodes
        The most discs to draw.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LLGR().fit(graph)
    >>> sdcm.plots.network(model, "offset").get_title()
    '200 nodes, 600 edges'
    """
    result = _result(model)
    if (
        color == "probability" and not result.outcome.has_positive
    ):  # The default stands for the model's score.
        color = result.outcome.drawn_score or "offset"
    subgraph, scores = _subgraph([result], color, around, max_nodes)
    ax = ax or _new_axes(6.4, 5.4)
    draw_network.draw_networks([ax], result, subgraph, scores, color)
    ax.set_title(draw_network.caption(subgraph), fontsize="medium")
    return ax


def network_by_lam(
    path: LamPath,
    color: str = "offset",
    *,
    around: Id | None = None,
    max_nodes: int = 2000,
    ax: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the `network` of each model of a path, with one layout and one colour scale.

    Parameters
    ----------
    path
        What `lam_path` returns.
    color
        As in `network`.
    around
        An id: draw only this node, ringed, and its neighbours, and theirs too if they are few.
    max_nodes
        The most discs to draw.
    ax
        Axes for each model, in any shape. By default those of a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, flat and in the path's order.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> path = sdcm.lam_path(sdcm.LLGR(), graph, [1.0, 0.1], folds=2)
    >>> [ax.get_title() for ax in sdcm.plots.network_by_lam(path)]
    ['lam = 1', 'lam = 0.1']
    """
    if not isinstance(path, LamPath):
        raise InputError(f"Expected what `lam_path` returns, and got a {type(path).__name__}.")
    results = [model._result for model in path.models]
    given = np.asarray(ax).ravel()
    if ax is not None and len(given) != len(results):
        raise InputError(f"The path has {len(results)} models, so `ax` needs as many axes, not {len(given)}.")
    subgraph, scores = _subgraph(results, color, around, max_nodes)
    axes = _new_grid(len(results), draw_network.caption(subgraph)) if ax is None else given
    draw_network.draw_networks(list(axes), results[0], subgraph, scores, color)
    for panel, result in zip(axes, results, strict=True):
        panel.set_title(f"lam = {result.manifest.lam:g}", fontsize="medium")
    return axes


def coefficients(
    model: Model | PathLike,
    *,
    top: int = 20,
    standardized: bool = True,
    log_odds: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the marginal effects with their intervals or, for a model without them, the coefficients of each class.

    Parameters
    ----------
    model
        A fitted model, or the folder of a saved one.
    top
        How many terms to draw: the clearest effects, or those that move the labelled nodes' log-odds most.
    standardized
        Give a number's coefficient for one standard deviation of it, and not for one of its own units.
    log_odds
        Draw the coefficients although there are effects. The point is the corrected estimate.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LLGR().fit(graph)
    >>> len(sdcm.plots.coefficients(model, top=2).get_yticklabels())
    2
    """
    result = _result(model)
    whole(1).check("top", top)
    result.coefficients()  # A model without any is refused before a figure opens.
    ax = ax or _new_axes(6.0, draw_fit.coefficients_height(result, top))
    draw = draw_fit.draw_effects if has_effects(result) and not log_odds else draw_fit.draw_coefficients
    draw(ax, result, top, standardized)
    return ax


def importance(model: Model | PathLike, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw how far each feature, and each part of the network, moves the log-odds of `Boosted` on average.

    Parameters
    ----------
    model
        A fitted `Boosted`, or the folder of a saved one.
    top
        How many parts to draw, the largest first.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> len(sdcm.plots.importance(sdcm.Boosted().fit(graph), top=4).patches)
    4
    """
    result = _result(model)
    whole(1).check("top", top)
    height = draw_fit.importance_height(result, top)
    ax = ax or _new_axes(6.0, height)
    draw_fit.draw_importance(ax, result, top)
    return ax


def convergence(model: Model | PathLike, *, ax: Axes | None = None) -> Axes:
    """Draw the residuals after each round or, with latent classes, the changes in each iteration of EM.

    Parameters
    ----------
    model
        A fitted model, or the folder of a saved one.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LLGR().fit(graph)
    >>> sdcm.plots.convergence(model).get_yscale()
    'log'
    """
    result = _result(model)
    ax = ax or _new_axes()
    draw_fit.draw_convergence(ax, result)
    return ax


def cross_validation(
    model: LamPath | Model | PathLike, metric: str = "log_loss", *, ax: Axes | None = None
) -> Axes:
    """Draw a held-out metric against lam. A ring marks the best.

    Parameters
    ----------
    model
        What `lam_path` returns, or a model fitted with lam="auto", or its folder.
    metric
        "log_loss", "roc_auc", "average_precision" or "accuracy".
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> path = sdcm.lam_path(sdcm.LLGR(), graph, [1.0, 0.1], folds=2)
    >>> sdcm.plots.cross_validation(path, "roc_auc").get_xscale()
    'log'
    """
    one_of(*METRIC_NAMES).check("metric", metric)
    table = model.table if isinstance(model, LamPath) else pd.DataFrame(_result(model).manifest.selection)
    if table.empty:
        raise InputError('This model was not cross-validated. Fit it with lam="auto", or plot a `lam_path`.')
    one_of(*(name for name in METRIC_NAMES if name in table)).check("metric", metric)
    ax = ax or _new_axes()
    draw_fit.draw_cross_validation(ax, table, metric)
    return ax


def precision_recall(model: Model | PathLike, *, ax: Axes | None = None) -> Axes:
    """Draw precision against recall on the labels that the fit held out.

    Parameters
    ----------
    model
        A model that was fitted with `hide` or was cross-fitted, or its folder.
    ax
        The axes to draw on, which several models can share. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LLGR().fit(graph, hide=range(100))
    >>> sdcm.plots.precision_recall(model).get_ylabel()
    'Precision'
    """
    result = _result(model)
    held = _held_out(result)
    if held.positive.all() or not held.positive.any():
        raise InputError("The held-out labels are all the same. Hide labels of both classes.")
    ax = ax or _new_axes()
    draw_held_out.draw_precision_recall(ax, result, held)
    return ax


def calibration(model: Model | PathLike, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Draw the positive share of the held-out labels against their predicted probability.

    Parameters
    ----------
    model
        A model that was fitted with `hide` or was cross-fitted, or its folder.
    bins
        The number of bins, which hold equal counts of labels.
    ax
        The axes to draw on, which several models can share. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LLGR().fit(graph, hide=range(100))
    >>> sdcm.plots.calibration(model, bins=4).figure.savefig("calibration.png")
    """
    result = _result(model)
    whole(1).check("bins", bins)
    held = _held_out(result)
    ax = ax or _new_axes()
    draw_held_out.draw_calibration(ax, result, held, bins)
    return ax


def residuals(model: Model | PathLike, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out residuals of a continuous, count or ordinal outcome against its predictions.

    Parameters
    ----------
    model
        A model that was fitted with `hide` or has held-out predictions, or its folder.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="x0", outcome="continuous", features=["x1"])
    >>> sdcm.plots.residuals(sdcm.GLM().fit(graph)).get_ylabel()
    'Held-out residual'
    """
    result = _result(model)
    with result.reading("A plot of residuals") as store:
        rows = read_residuals(reading_tasks(result, store), result, store)
    if rows is None:
        raise InputError(
            "This model has no held-out residuals. They need a continuous, count or ordinal outcome, and a fit with "
            '`hide=` or lam="auto". For a yes/no label, see `plots.calibration`.'
        )
    ax = ax or _new_axes()
    draw_held_out.draw_residuals(ax, result, rows)
    return ax


def what_if(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the own, spillover and total change with their intervals; for a panel, period by period.

    Parameters
    ----------
    table
        What `PeerEffects.what_if` returns, in a panel with `by="period"`.
    ax
        The axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.peer_choices(villages=10)
    >>> model = sdcm.PeerEffects().fit(sdcm.prepare(data.nodes, data.edges, **data.options))
    >>> sdcm.plots.what_if(model.what_if(range(50), choice=1)).get_ylabel()
    'Effect'
    """
    if not isinstance(table, pd.DataFrame) or not {"effect", "change", "lower", "upper"} <= set(table):
        raise InputError("Expected what `PeerEffects.what_if` returns, without by='node'.")
    ax = ax or _new_axes()
    draw_what_if(ax, table)
    return ax


def _result(model: Model | PathLike) -> Result:
    if not isinstance(model, Model | str) and not hasattr(model, "__fspath__"):
        hint = " Give its `best`, or one of its `models`." if isinstance(model, LamPath) else ""
        raise InputError(f"Expected a fitted model or its folder, and got a {type(model).__name__}.{hint}")
    result = as_result(model)
    assert result is not None
    return result


def _subgraph(
    results: list[Result], color: str, around: Id | None, max_nodes: int
) -> tuple[Subgraph, list[pd.DataFrame]]:
    results[0].outcome.require_one_label("A plot of the network")
    draw_network.check_color(results[0], color)
    whole(2).check("max_nodes", max_nodes)
    with results[0].reading("A plot of the network") as store:
        tasks = reading_tasks(results[0], store)
        subgraph = choose_subgraph(tasks, store, max_nodes, around)
        return subgraph, [subgraph.scores(tasks, result, store) for result in results]


def _held_out(result: Result) -> HeldOut:
    yes_or_no(result.recipe, "This plot")
    if not (result.manifest.held_out or result.manifest.cross_fit or result.manifest.forward):
        raise InputError(
            "This model has no held-out labels, and the labels that it saw would flatter it. "
            'Fit it with `hide=` the ids of some labelled nodes, or with lam="auto".'
        )
    with result.reading("A plot of held-out labels") as store:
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
