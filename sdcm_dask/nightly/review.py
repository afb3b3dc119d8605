"""The review list: whom to look at first, and why."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.graph.graph import Graph, checked_store
from sdcm_dask.graph.store import Store
from sdcm_dask.linking.accounts import Links
from sdcm_dask.models.explanation import explain
from sdcm_dask.nightly.ranking import riskiest_accounts, riskiest_communities, sample_accounts
from sdcm_dask.results.result import Result
from sdcm_dask.runtime import files
from sdcm_dask.runtime.spreadsheet import write_csv
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.parse.ids import canonical_text, conform_ids, plain_ids

REVIEW_COLUMNS = ("rank", "reasons", "linked_fraud", "linked_fraud_accounts", "linked_by")

_LINKED_SHOWN = 10
_TYPICAL_ACCOUNTS = 2000
_LEAST_REASON = 0.05  # In log-odds.
_PART_NAMES = {"network": "linked accounts", "mixture": "latent class"}


def write_review(
    result: Result, graph: Graph, links: Links | None, folder: str, size: int, reasons: int
) -> None:
    """Write `review` and `communities`, each as Parquet and as CSV."""
    tasks, scores = Tasks(), result.score_parts()
    store = checked_store(graph, tasks)
    accounts = riskiest_accounts(tasks, scores, size)
    ids = accounts["id"].combine_chunks()
    why: list[list[str]] = []
    linked: dict[Any, list] = {id: [] for id in ids.to_pylist()}
    counts = np.zeros(0, np.int64)
    if len(ids):
        explained = explain(result, ids, max_neighbors=_LINKED_SHOWN)
        why = _main_reasons(explained.parts, _usual_contributions(tasks, store, result), reasons)
        counts = explained.scores["positive_neighbors"].to_numpy(np.int64)
        for id, neighbor in explained.neighbors.loc[lambda rows: rows["positive"], "neighbor"].items():
            linked[id].append(neighbor)
    neighbors = pa.array(linked.values(), pa.list_(ids.type))
    review = {
        store.recipe.options.id: ids,
        "probability": accounts["probability"],
        "community": accounts["community"],
        "reasons": pa.array(why, pa.list_(pa.string())),
        "linked_fraud": counts,
        "linked_fraud_accounts": neighbors,
        "linked_by": pa.array(_kinds(tasks, links, ids, neighbors), pa.list_(pa.string())),
    }
    _write_ranked(pa.table(review), f"{folder}/review")
    _write_ranked(riskiest_communities(tasks, scores, store, size), f"{folder}/communities")


def _usual_contributions(tasks: Tasks, store: Store, result: Result) -> np.ndarray:
    """Each part's contribution to an average account's log-odds."""
    if boosting := result.manifest.boosting:
        return np.array([np.inf, *(part.usual for part in boosting.parts)])
    typical = explain(result, sample_accounts(tasks, store, _TYPICAL_ACCOUNTS), max_neighbors=0)
    return typical.parts["contribution"].to_numpy().reshape(len(typical.scores), -1).mean(axis=0)


def _main_reasons(parts: pd.DataFrame, usual: np.ndarray, most: int) -> list[list[str]]:
    """For each account, the parts of its log-odds that most exceed an average account's.

    A category's own contribution counts from its first level, which would hide that level's risk.
    """
    width = len(usual)
    excess = parts["contribution"].to_numpy().reshape(-1, width) - usual
    kind, part, value = (parts[name].to_numpy().reshape(-1, width) for name in ("kind", "part", "value"))
    return [
        [
            f"{_describe(kind[i, j], part[i, j], value[i, j])} ({excess[i, j]:+.2f})"
            for j in largest
            if excess[i, j] >= _LEAST_REASON
        ]
        for i, largest in enumerate(np.argsort(-excess, axis=1, kind="stable")[:, :most])
    ]


def _describe(kind: str, part: str, value: Any) -> str:
    if kind == "network" and part != "offset":
        return part if pd.isna(value) else f"{part}: {value}"
    if kind != "feature":
        return _PART_NAMES.get(kind, kind)
    if pd.isna(value):
        return f"{part} is missing"
    return f"{part} = {value:.7g}" if isinstance(value, float) else f"{part} = {value}"


def _kinds(tasks: Tasks, links: Links | None, ids: pa.Array, neighbors: pa.Array) -> list[list[str]]:
    """The kinds of value that each account shares with any of its given neighbours."""
    kinds: dict[int, set[str]] = defaultdict(set)
    if links is not None and len(others := neighbors.flatten()):
        rows = pc.list_parent_indices(neighbors)
        pairs = pa.table({"row": rows, "one": ids.take(rows), "other": others})
        for found in tasks.run("name-links", _find_edges, files.find_parts(links.path), pairs=pairs):
            for row, words in zip(found["row"].to_pylist(), found["kinds"].to_pylist(), strict=True):
                kinds[row].update(words.split("+"))
    return [sorted(kinds[row]) for row in range(len(ids))]


def _find_edges(path: str, pairs: pa.Table) -> pa.Table:
    edges = files.read_parquet(path, ["src", "dst", "kinds"])
    pairs = pairs.take(np.arange(len(pairs)))  # A copy: a join complains of the network's unaligned buffers.
    one, other = (
        conform_ids(canonical_text(plain_ids(pairs[end])), edges["src"].type) for end in ("one", "other")
    )
    both_ways = [pa.table({"row": pairs["row"], "src": a, "dst": b}) for a, b in ((one, other), (other, one))]
    return edges.join(pa.concat_tables(both_ways), ["src", "dst"], join_type="inner", use_threads=False)


def _write_ranked(table: pa.Table, stem: str) -> None:
    table = table.add_column(0, "rank", pa.array(np.arange(1, len(table) + 1)))
    files.write_parquet(table, f"{stem}.parquet")
    cells = [
        pc.binary_join(column.cast(pa.list_(pa.string())), " | ") if pa.types.is_list(column.type) else column
        for column in table.columns
    ]
    write_csv(pa.table(cells, names=table.column_names).to_pandas(), f"{stem}.csv")
