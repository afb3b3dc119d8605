"""The review list: whom to look at first, and why."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.events.result import EventResult
from sdcm_dask.files.column_names import caseless
from sdcm_dask.files.parse.ids import canonical_text, conform_ids, plain_ids
from sdcm_dask.graph.links.accounts import Links
from sdcm_dask.graph.lookup import locate
from sdcm_dask.graph.store import PLAIN_KIND, Store
from sdcm_dask.models.explanation import Explanation, explain
from sdcm_dask.models.neighbors import linked_kinds
from sdcm_dask.nightly.cases import case_table, find_cases, telling_values
from sdcm_dask.nightly.ranking import Ranking
from sdcm_dask.nightly.row_links import links_at, value_activity
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.report.reasons import Reasons, shared_value
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import find_parts, read_parquet, write_parquet
from sdcm_dask.runtime.formats.spreadsheet import write_csv
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.wording import masked

REVIEW_COLUMNS = ("rank", "reasons", "linked_fraud", "linked_fraud_accounts", "linked_by")
PRESUMED, SHARED = "presumed_good", "shared_values"
"""Further columns: with `good_after`, and with shared values as nodes."""

_ADDED = ("case", "amount", "expected_loss", "time", "latest_activity")
"""These columns get an underscore at the end if the id column has their name."""
_LINKED_SHOWN, _VALUES_SHOWN = 10, 5
_LINKED_READ = 40  # Up to so many links, an account that several of them lead to counts once.
_TEXTS = pa.list_(pa.string())


class ReviewSettings(NamedTuple):
    size: int
    reasons: int
    masked: list[str]
    """The kinds whose values are not shown in full."""
    amount: str | None = None
    reviewed: Any = None
    """A table of the ids to leave out."""

    def shown(self, kind: str, value: str) -> str:
        return masked(value) if kind in self.masked else value


class ReviewLists(NamedTuple):
    """Events have no communities."""

    rows: pa.Table
    cases: pa.Table
    communities: pa.Table | None


class _Evidence(NamedTuple):
    """The review list's `columns` that say why; the `ties` that join its rows; and each row's latest activity."""

    columns: dict[str, Any]
    ties: pd.DataFrame
    latest: np.ndarray | None = None


@dataclass(frozen=True)
class Reviewing:
    """What a night's review list is made from. `activity` gives the time of some accounts' last rows."""

    result: Result
    store: Store
    ranking: Ranking
    settings: ReviewSettings
    pairs: Links | None
    activity: Callable[[pa.Array], np.ndarray] | None

    def write(self, folder: str) -> ReviewLists:
        """Write `review`, `cases` and, for accounts, `communities`, each as Parquet and as CSV."""
        id, timing, rows = self.result.id, self.store.recipe.timing, self.ranking.accounts(self.settings.size)
        names = {name: f"{name}_" if name == caseless(id) else name for name in _ADDED}
        of_events = isinstance(self.result, EventResult)
        evidence = _about_events(self, rows) if of_events else _about_accounts(self, rows)
        cases = find_cases(evidence.ties, rows["priority"].to_numpy())
        added: dict[str, Any] = {"case": cases.of_rows + 1}
        if self.settings.amount:
            added |= {"amount": rows["amount"], "expected_loss": rows["priority"]}
        if timing:
            added["time"] = _as_times(rows["time"].to_numpy(), timing.clock)
        if evidence.latest is not None:
            added["latest_activity"] = _as_times(evidence.latest, timing.clock if timing else Clock())
        columns = {id: rows["id"], "probability": rows["probability"], **evidence.columns}
        review = pa.table(columns | {names[name]: values for name, values in added.items()})
        return ReviewLists(
            _write_ranked(review, f"{folder}/review"),
            _write_ranked(case_table(review, id, names, cases.joined_by), f"{folder}/cases", "case"),
            None
            if of_events
            else _write_ranked(self.ranking.communities(self.settings.size), f"{folder}/communities"),
        )

    def value_ties(self, values: pd.DataFrame) -> pd.DataFrame:
        """From what `telling_values` takes."""
        suspects = self.settings.size + yes_or_no(self.store.recipe).positives
        telling = telling_values(values, suspects / self.store.nodes)
        named = list(zip(telling["kind"], telling["name"], strict=True))
        texts = [f"{kind} {self.settings.shown(kind, name)}" for kind, name in named]
        return telling.assign(tie=list(map(repr, named)), text=texts)


def _as_times(times: np.ndarray, clock: Clock) -> pa.Array:
    if not clock.dated:
        return pa.array(times, from_pandas=True)
    return pa.array(np.rint(np.nan_to_num(times) * 86_400e3).astype("datetime64[ms]"), mask=np.isnan(times))


def _about_events(reviewing: Reviewing, rows: pa.Table) -> _Evidence:
    """An event's latest activity is that of the values which join it to others."""
    tasks, store, settings = reviewing.ranking.tasks, reviewing.store, reviewing.settings
    positions, latest = rows["position"].to_numpy(), rows["time"].to_numpy().copy()
    why = cast(EventResult, reviewing.result).explained(tasks, store, positions)
    columns = {"reasons": why.reasons(settings.reasons), SHARED: why.shared_value_lines(settings.masked)}
    ties = pd.DataFrame(columns=["row", "tie", "text"])
    if len(links := links_at(tasks, store, positions)):
        ties = reviewing.value_ties(links.merge(value_activity(tasks, store, links)))
        np.maximum.at(latest, ties["row"].to_numpy(), ties["last"].to_numpy())
    return _Evidence({name: pa.array(texts, _TEXTS) for name, texts in columns.items()}, ties, latest)


def _account_ties(reviewing: Reviewing, rows: pa.Table, why: Explanation) -> pd.DataFrame:
    """The values that listed accounts share, and the edges between them."""
    tasks, positions, ids = reviewing.ranking.tasks, rows["position"].to_numpy(), rows["id"].combine_chunks()
    values = why.links.reset_index(drop=True).assign(row=why.scores.index.get_indexer(why.links.index))
    ties = reviewing.value_ties(values.assign(name=values["value"], rows=values["others"] + 1))
    edges = links_at(tasks, reviewing.store, positions)
    edges = edges.assign(other=pd.Index(positions).get_indexer(pd.Index(edges["neighbor"])))
    edges = edges[(edges["other"] >= 0) & ~edges["kind"].isin(reviewing.result.idle_kinds())].sort_values(
        "row", kind="stable"
    )
    kinds = [[kind] for kind in edges["kind"]]
    if reviewing.pairs:
        others = pa.ListArray.from_arrays(np.arange(len(edges) + 1), ids.take(edges["other"].to_numpy()))
        kinds = _kinds(tasks, reviewing.pairs, ids.take(edges["row"].to_numpy()), others)
    texts = [
        "an edge"
        if own == [PLAIN_KIND]
        else f"a shared {' and '.join(own)}"
        if reviewing.pairs
        else f"an edge of {own[0]}"
        for own in kinds
    ]
    ends = [f"{min(pair)} {max(pair)}" for pair in zip(edges["row"], edges["other"], strict=True)]
    return pd.concat([ties, edges.assign(tie=ends, text=texts)], ignore_index=True)


def _about_accounts(reviewing: Reviewing, accounts: pa.Table) -> _Evidence:
    result, store, settings, pairs = reviewing.result, reviewing.store, reviewing.settings, reviewing.pairs
    tasks, ids = reviewing.ranking.tasks, accounts["id"].combine_chunks()
    why = explain(result, ids, _LINKED_READ, result.idle_kinds())
    fraud, keys = why.neighbors[why.neighbors["positive"]], ids.to_pylist()
    found = _by_account(fraud["neighbor"], keys)
    counts = why.scores["positive_neighbors"].to_numpy(np.int64) - [len(one) - len(set(one)) for one in found]
    neighbors = pa.array([list(dict.fromkeys(one))[:_LINKED_SHOWN] for one in found], pa.list_(ids.type))
    kinds = _by_account(fraud["kind"], keys) if store.kinds else _kinds(tasks, pairs, ids, neighbors)
    review = {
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
    if store.recipe.options.good_after is not None:
        review[PRESUMED] = accounts["presumed"]
    latest = reviewing.activity(ids) if reviewing.activity else None
    return _Evidence(review, _account_ties(reviewing, accounts, why), latest)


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


def _write_ranked(table: pa.Table, stem: str, rank: str = "rank") -> pa.Table:
    table = table.add_column(0, rank, pa.array(np.arange(1, len(table) + 1)))
    write_parquet(table, f"{stem}.parquet")
    cells = [
        pc.binary_join(column.cast(pa.list_(pa.string())), " | ") if pa.types.is_list(column.type) else column
        for column in table.columns
    ]
    write_csv(pa.table(cells, names=table.column_names).to_pandas(), f"{stem}.csv")
    return table
