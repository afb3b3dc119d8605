"""The review list: whom to look at first, and why."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse.ids import canonical_text, conform_ids, plain_ids
from sdcm_dask.graph.links.accounts import Links
from sdcm_dask.graph.lookup import locate
from sdcm_dask.graph.store import Store
from sdcm_dask.models.explanation import Explanation, explain
from sdcm_dask.models.neighbors import linked_kinds
from sdcm_dask.nightly.ranking import Ranking
from sdcm_dask.report.reasons import Reasons, shared_value
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import find_parts, read_parquet, write_parquet
from sdcm_dask.runtime.formats.spreadsheet import write_csv
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import masked

REVIEW_COLUMNS = ("rank", "reasons", "linked_fraud", "linked_fraud_accounts", "linked_by")
PRESUMED, SHARED = "presumed_good", "shared_values"
"""Further columns: with `good_after`, and with shared values as nodes."""

_LINKED_SHOWN, _VALUES_SHOWN = 10, 5
_LINKED_READ = 40  # Up to so many links, an account that several of them lead to counts once.
_TEXTS = pa.list_(pa.string())


class ReviewSettings(NamedTuple):
    size: int
    reasons: int
    masked: list[str]
    """The kinds whose values are not shown in full."""

    def shown(self, kind: str, value: str) -> str:
        return masked(value) if kind in self.masked else value


def write_review(
    result: Result,
    store: Store,
    ranking: Ranking,
    pairs: Links | None,
    settings: ReviewSettings,
    presumes: bool,
    folder: str,
) -> tuple[pa.Table, pa.Table]:
    """Write and return `review` and `communities`, each as Parquet and as CSV."""
    tasks, accounts = ranking.tasks, ranking.accounts(settings.size)
    ids = accounts["id"].combine_chunks()
    why = explain(result, ids, _LINKED_READ, result.idle_kinds())
    fraud, keys = why.neighbors[why.neighbors["positive"]], ids.to_pylist()
    found = _by_account(fraud["neighbor"], keys)
    counts = why.scores["positive_neighbors"].to_numpy(np.int64) - [len(one) - len(set(one)) for one in found]
    neighbors = pa.array([list(dict.fromkeys(one))[:_LINKED_SHOWN] for one in found], pa.list_(ids.type))
    kinds = _by_account(fraud["kind"], keys) if store.kinds else _kinds(tasks, pairs, ids, neighbors)
    review = {
        result.id: ids,
        "probability": accounts["probability"],
        "community": accounts["community"],
        "reasons": pa.array(_reasons(tasks, store, result, why, settings.reasons) if keys else [], _TEXTS),
        "linked_fraud": counts.astype(np.int64),
        "linked_fraud_accounts": neighbors,
        "linked_by": pa.array([sorted(set(one)) for one in kinds], _TEXTS),
    }
    if store.recipe.links:
        shared = [
            shared_value(row.kind, settings.shown(row.kind, row.value), row.positive, row.others)
            for row in why.links.itertuples()
        ]
        review[SHARED] = pa.array(
            [one[:_VALUES_SHOWN] for one in _by_account(pd.Series(shared, why.links.index), keys)], _TEXTS
        )
    if presumes:
        review[PRESUMED] = accounts["presumed"]
    return (
        _write_ranked(pa.table(review), f"{folder}/review"),
        _write_ranked(ranking.communities(settings.size), f"{folder}/communities"),
    )


def _by_account(values: pd.Series, ids: list) -> list[list]:
    found: dict[Any, list] = {id: [] for id in ids}
    for id, value in values.items():
        found[id].append(value)
    return list(found.values())


def _reasons(tasks: Tasks, store: Store, result: Result, why: Explanation, most: int) -> list[list[str]]:
    accounts = len(why.scores)
    parts = why.parts
    reasons = Reasons(tasks, result, store)
    contributions, values = (
        parts[name].to_numpy().reshape(accounts, -1) for name in ("contribution", "value")
    )
    linked = linked_kinds(tasks, store, locate(tasks, store, why.scores.index, "ids"))
    return [reasons.of(*row, most) for row in zip(contributions, values, linked, strict=True)]


def _kinds(tasks: Tasks, links: Links | None, ids: pa.Array, neighbors: pa.Array) -> list[list[str]]:
    """The kinds of value that each account shares with any of its given neighbours."""
    kinds: dict[int, set[str]] = defaultdict(set)
    if links is not None and len(others := neighbors.flatten()):
        rows = pc.list_parent_indices(neighbors)
        pairs = pa.table({"row": rows, "one": ids.take(rows), "other": others})
        for found in tasks.run("name-links", _find_edges, find_parts(links.path), pairs=pairs):
            for row, words in zip(found["row"].to_pylist(), found["kinds"].to_pylist(), strict=True):
                kinds[row].update(words.split("+"))
    return [sorted(kinds[row]) for row in range(len(ids))]


def _find_edges(path: str, pairs: pa.Table) -> pa.Table:
    edges = read_parquet(path, ["src", "dst", "kinds"])
    pairs = pairs.take(np.arange(len(pairs)))  # A copy: a join complains of the network's unaligned buffers.
    one, other = (
        conform_ids(canonical_text(plain_ids(pairs[end])), edges["src"].type) for end in ("one", "other")
    )
    both_ways = [pa.table({"row": pairs["row"], "src": a, "dst": b}) for a, b in ((one, other), (other, one))]
    return edges.join(pa.concat_tables(both_ways), ["src", "dst"], join_type="inner", use_threads=False)


def _write_ranked(table: pa.Table, stem: str) -> pa.Table:
    table = table.add_column(0, "rank", pa.array(np.arange(1, len(table) + 1)))
    write_parquet(table, f"{stem}.parquet")
    cells = [
        pc.binary_join(column.cast(pa.list_(pa.string())), " | ") if pa.types.is_list(column.type) else column
        for column in table.columns
    ]
    write_csv(pa.table(cells, names=table.column_names).to_pandas(), f"{stem}.csv")
    return table
