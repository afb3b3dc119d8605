"""The scores of a model of peer effects, for the fitted graph or for later tables."""

from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.store import Store
from sdcm_dask.outcomes.scores import SCORES
from sdcm_dask.peers.layout import PeerLayout
from sdcm_dask.peers.panel import Panel, PanelBlock
from sdcm_dask.results.scores import training_facts
from sdcm_dask.runtime.formats.parquet import part_name, write_plain
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import GroupedRows, linear_part

Array = np.ndarray


def write_node_scores(
    tasks: Tasks, store: Store, rows: list[Handle], probability: list[Handle], hidden: Any, **shared: Any
) -> None:
    """The `rows` have all terms. `shared` are the `layout`, the `coefficients` and the `folder`."""
    tasks.run("write-scores", _write_nodes, store.numbers, rows, probability, hidden, store=store, **shared)


def write_panel_scores(panel: Panel, rows: list[Handle], probability: list[Handle], **shared: Any) -> None:
    given = panel.store.numbers, panel.blocks, rows, probability
    panel.tasks.run(
        "write-scores", _write_panel, *given, store=panel.store, periods=panel.periods.values, **shared
    )


def _peers_part(rows: GroupedRows, layout: PeerLayout, coefficients: Array) -> Array:
    """What the peers add to the log-odds."""
    theirs = coefficients.copy()
    theirs[: layout.own.stop] = theirs[layout.no_peers + 1 : -1] = 0
    return linear_part(theirs, rows.terms)


def _write_nodes(
    block: int,
    rows: GroupedRows,
    probability: Array,
    hidden: Array | None,
    store: Store,
    layout: PeerLayout,
    coefficients: Array,
    folder: str,
) -> None:
    table = {
        str(store.recipe.options.id): store.read("nodes", block, ["id"])[0],
        "probability": probability[0],
    }
    table |= {
        "offset": _peers_part(rows, layout, coefficients),
        **training_facts(block, hidden, store)._asdict(),
    }
    write_plain(pa.table(table), f"{folder}/{SCORES}/{part_name(block)}")


def _write_panel(
    block: int,
    panel: PanelBlock,
    rows: GroupedRows,
    probability: Array,
    store: Store,
    periods: pa.Array,
    layout: PeerLayout,
    coefficients: Array,
    folder: str,
) -> None:
    """A row of the first period has no probability, nor has one of a node that has adopted."""
    options, nodes = store.recipe.options, store.read("nodes", block, ["id", "community"]).take(panel.node)
    unscored = panel.period == 0
    if options.adoption:
        unscored |= panel.choice[panel.period - 1, panel.node] == 1
    table = {str(options.id): nodes["id"], str(options.period): periods.take(panel.period)}
    numbers = {"probability": probability[0], "offset": _peers_part(rows, layout, coefficients)}
    table |= {name: np.where(unscored, np.nan, values) for name, values in numbers.items()}
    table |= {"community": nodes["community"], "labeled": rows.weight > 0}
    write_plain(pa.table(table).filter(panel.given), f"{folder}/{SCORES}/{part_name(block)}")
