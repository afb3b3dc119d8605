"""The labelled neighbours of a few nodes, linked directly or through a shared value."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.graph.loading.edges import load_edges
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.lookup import NodeEdges, by_block, edges_of, is_value, take, value_names
from sdcm_dask.graph.store import BlockInfo, Store, column
from sdcm_dask.kernels.border import Border
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks

_COUNTS = ["negative", "positive"]


class Neighborhoods(NamedTuple):
    """Frames whose index numbers the nodes asked about. `counts` has a row for each, `links` for each shared value."""

    counts: pd.DataFrame
    neighbors: pd.DataFrame
    links: pd.DataFrame


def neighborhoods(
    tasks: Tasks,
    store: Store,
    result: Result,
    positions: np.ndarray,
    most: int,
    without: Collection[str] = (),
) -> Neighborhoods:
    """A neighbour counts once for each edge or shared value that links it. `most` of them are listed for a node.

    The kinds of link in `without` are left out.
    """
    skipped = [number for number, name in enumerate(store.kind_names) if name in without]
    own = tasks.map("seen-labels", _seen_labels, store.numbers, result.score_parts(), store=store)
    rims = tasks.map("load-borders", _load_rim, store.numbers, store=store)
    seen = tasks.map("seen-labels", _by_position, store.blocks, own, rims, exchange(tasks, rims, own))
    counts, edges = _around(tasks, store, seen, positions, most, skipped)
    links, edges = edges[edges["is_value"]], edges[~edges["is_value"]].assign(value=None)
    values = pd.unique(links["neighbor"])
    at_values, through = _around(tasks, store, seen, values, most + 1, [])
    at_values["value"] = value_names(tasks, store, values).to_pylist() if len(values) else []
    links = links[["which", "kind"]].join(
        at_values.iloc[pd.Index(values).get_indexer(links["neighbor"])]
        .reset_index(names="number")
        .set_axis(links.index)
    )
    for outcome, name in enumerate(_COUNTS):
        links[name] -= counts["own"].to_numpy()[links["which"]] == outcome
    through = links[["which", "number", "value", "others"]].merge(through.rename(columns={"which": "number"}))
    through = through[through["neighbor"] != positions[through["which"]]].assign(
        weight=lambda rows: 1 / (rows["others"] - 1)
    )
    counts = counts[_COUNTS].add(links.groupby("which")[_COUNTS].sum(), fill_value=0).astype(int)

    edges = pd.concat([edges, through[edges.columns]]) if len(through) else edges
    edges = edges.sort_values(["which", "positive", "weight"], ascending=[True, False, False], kind="stable")
    edges = edges.groupby("which").head(most).set_index("which")
    kinds = np.array(store.kind_names)
    table = (
        take(tasks, store, store.parts("nodes"), edges["neighbor"].to_numpy(), ["id"])
        .rename_columns(["neighbor"])
        .to_pandas()
    )
    table["label"] = result.outcome.as_written(edges["outcome"].to_numpy())
    table = table.set_axis(edges.index).assign(positive=edges["positive"].array, weight=edges["weight"].array)
    if store.kinds:
        table = table.assign(kind=kinds[edges["kind"]], value=edges["value"].array)
    links = links.assign(kind=kinds[links["kind"]], others=links["others"] - 1).set_index("which")
    links = links.sort_values(["which", "positive", "others"], ascending=[True, False, True], kind="stable")
    return Neighborhoods(counts, table, links[["kind", "value", "others", "positive", "negative"]])


def linked_kinds(tasks: Tasks, store: Store, positions: np.ndarray) -> list[set[str]]:
    """For each node, the kinds of link by which it has a neighbour."""
    blocks, rows, order = by_block(store, positions)
    found = [
        kinds for part in tasks.run("linked-kinds", _kinds_of, blocks, rows, store=store) for kinds in part
    ]
    return [found[place] for place in order]


def _kinds_of(block: int, rows: np.ndarray, store: Store) -> list[set[str]]:
    edges, found = edges_of(block, rows, store), [set[str]() for _ in rows]
    for which, kind in np.unique([edges.which, edges.kind], axis=1).T.tolist():
        found[which].add(store.kind_names[kind])
    return found


def _around(
    tasks: Tasks, store: Store, seen: list[Handle], positions: np.ndarray, most: int, skipped: list[int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each position, its counts; and its edges to shared values and to its first `most` labelled neighbours."""
    blocks, rows, order = by_block(store, positions)
    found = tasks.run(
        "labelled-neighbours",
        _labeled_edges,
        blocks,
        rows,
        [seen[block] for block in blocks],
        store=store,
        most=most,
        skipped=skipped,
    )
    asked, firsts = np.argsort(order), np.cumsum([0, *map(len, rows)])
    edges = [
        table.assign(which=asked[first + table["which"]])
        for (_, table), first in zip(found, firsts, strict=False)
    ]
    return pd.concat([counts for counts, _ in found]).iloc[order].reset_index(drop=True), pd.concat(
        edges, ignore_index=True
    )


def _seen_labels(block: int, scores: str, store: Store) -> np.ndarray:
    seen = column(read_parquet(scores, ["labeled"]), "labeled")
    outcomes = np.where(seen, outcome_of(store.recipe).node_outcomes(store, block), np.nan).astype(np.float32)
    return np.pad(outcomes, (0, store.blocks[block].values), constant_values=np.nan)


class _Rim(NamedTuple):
    """What `BlockEdges` says of the halo, without the edges."""

    far: np.ndarray
    border: Border


def _load_rim(block: int, store: Store) -> _Rim:
    edges = load_edges(block, store)
    return _Rim(edges.far, edges.border)


class _Seen(NamedTuple):
    """The labels that the fit saw in a block and its halo, at the sorted `positions`, with NaN for none."""

    positions: np.ndarray
    labels: np.ndarray

    def at(self, positions: np.ndarray) -> np.ndarray:
        return self.labels[np.searchsorted(self.positions, positions)]


def _by_position(info: BlockInfo, own: np.ndarray, rim: _Rim, halo: np.ndarray) -> _Seen:
    place = np.searchsorted(rim.far, info.start)
    positions = np.insert(rim.far, place, np.arange(info.start, info.start + info.size))
    return _Seen(positions, np.insert(halo, place, own))


def _labeled_edges(
    block: int, rows: np.ndarray, seen: _Seen, store: Store, most: int, skipped: list[int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    edges = edges_of(block, rows, store)
    edges = edges.where(~np.isin(edges.kind, skipped))
    labeled = edges.where(~np.isnan(seen.at(edges.neighbor)))
    has_positive = outcome_of(store.recipe).has_positive
    positive = (seen.at(labeled.neighbor) == 1) & has_positive
    counts = pd.DataFrame(
        np.bincount(2 * labeled.which + positive, minlength=2 * len(rows)).reshape(-1, 2), columns=_COUNTS
    )
    counts["others"] = np.bincount(edges.which, minlength=len(rows))
    counts["own"] = seen.at(rows + store.blocks[block].start)
    order = np.lexsort((-labeled.weight, ~positive, labeled.which))
    first = labeled.where(
        order[np.arange(len(order)) - np.searchsorted(labeled.which[order], labeled.which[order]) < most]
    )
    kept = NodeEdges(
        *map(np.concatenate, zip(first, edges.where(is_value(store, edges.neighbor)), strict=True))
    )
    table = pd.DataFrame(kept._asdict()).assign(
        outcome=seen.at(kept.neighbor), is_value=np.arange(len(kept.which)) >= len(first.which)
    )
    return counts, table.assign(positive=(table["outcome"] == 1) & has_positive)
