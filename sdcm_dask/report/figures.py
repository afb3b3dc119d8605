"""The report's figures, as images that a page can hold. Nothing here uses pyplot or the user's backend."""

import base64
import io
import threading
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdcm_dask.graph.store import Store
from sdcm_dask.report.communities import OffsetSurvey
from sdcm_dask.report.draw import fit as draw_fit
from sdcm_dask.report.draw.held_out import (
    draw_calibration,
    draw_periods,
    draw_precision_recall,
    draw_residuals,
)
from sdcm_dask.report.draw.network import caption, draw_networks
from sdcm_dask.report.estimates import has_effects
from sdcm_dask.report.held_out import by_period, read_held_out, read_residuals
from sdcm_dask.report.subgraph import Subgraph, choose_subgraph
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.tasks import Tasks

_TOP_TERMS = 15
MAX_NODES = 600
_WIDTH = 4.5  # Inches. At a phone's width the text is still readable.
# The browser sets the text, so any script shows; a fixed salt gives the same page for the same fit.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "sdcm"}
_SETTINGS_LOCK = threading.Lock()  # Matplotlib's settings are global, and threads would restore each other's.


def figures(
    tasks: Tasks, result: Result, store: Store | None, offsets: OffsetSurvey | None
) -> dict[str, str]:
    """Each figure that this fit has, as a data URL."""
    fit = result.manifest
    found = {} if fit.event_trees else {"convergence": image(draw_fit.draw_convergence, result)}
    if fit.forward:
        found["periods"] = image(draw_periods, by_period(result))
    found |= result.own_figures()
    if result.term_count:
        height = draw_fit.coefficients_height(result, _TOP_TERMS)
        draw = draw_fit.draw_effects if has_effects(result) else draw_fit.draw_coefficients
        found["coefficients"] = image(draw, result, _TOP_TERMS, True, height=height)
    if fit.selection:
        found["selection"] = image(draw_fit.draw_cross_validation, pd.DataFrame(fit.selection), "log_loss")
    if not result.outcome.has_offset:
        return found
    if offsets:
        found["offsets"] = image(draw_fit.draw_offsets, result, offsets)
    if store and store.edges:
        subgraph = choose_subgraph(tasks, store, MAX_NODES)
        plain = result.outcome.drawn_score if fit.lam is None else None
        colors = ["offset" if offsets else plain or "label"]
        if offsets and result.classes:
            colors.append("class")
        scores = subgraph.scores(tasks, result, store)
        for name, color in zip(["network", "classes"], colors, strict=False):
            found[name] = image(_draw_network, result, subgraph, scores, color, height=4.0)
    if store and (residuals := read_residuals(tasks, result, store)):
        found["residuals"] = image(draw_residuals, result, residuals)
    if store and result.outcome.has_positive and (fit.held_out or fit.cross_fit or fit.forward):
        held = read_held_out(tasks, result, store)
        found["calibration"] = image(draw_calibration, result, held, min(10, max(2, len(held.weight) // 10)))
        if held.positive.any() and not held.positive.all():
            found["precision_recall"] = image(draw_precision_recall, result, held)
    return found


def _draw_network(ax: Axes, result: Result, subgraph: Subgraph, scores: pd.DataFrame, color: str) -> None:
    draw_networks([ax], result, subgraph, [scores], color)
    ax.set_title(caption(subgraph), fontsize="medium")


def image(draw: Callable[..., None], *args: Any, height: float = 3.1) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg_of(draw, *args, height=height)).decode()}"


def svg_of(draw: Callable[..., None], *args: Any, height: float = 3.1) -> bytes:
    svg = io.BytesIO()
    with _SETTINGS_LOCK, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((_WIDTH, height), layout="constrained")
        draw(figure.add_subplot(), *args)
        figure.savefig(
            svg, format="svg", dpi=200, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    return svg.getvalue()
