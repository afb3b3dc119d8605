"""The riskiest accounts and communities, a block of scores at a time.

An account is *open* to review if it has no label, or is only presumed good. The fit has seen a presumed label, so such
an account goes by its held-out probability. An event is open only while it has no label at all.
"""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.graph.links.event_values import keys_of
from sdcm_dask.graph.store import Store
from sdcm_dask.outcomes.scores import HELD_OUT
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks

_BY_RISK = [("probability", "descending"), ("id", "ascending")]
_BY_PRIORITY = [("priority", "descending"), *_BY_RISK]
_JUDGED_ROWS = 2_000_000
_TOTALS = {"expected_undetected": "f8", "accounts": "i8", "unlabeled": "i8", "known_fraud": "i8"}
_EXAMPLES = 5


class Ranking:
    """`facts` has a table of each block's facts about time, or None for each.

    With `amounts`, rows rank by their expected loss. Those whose ids' keys were `reviewed` are not open.
    """

    def __init__(
        self,
        tasks: Tasks,
        store: Store,
        result: Result,
        facts: list[Handle],
        amounts: list[Handle] | None = None,
        reviewed: np.ndarray | None = None,
    ) -> None:
        self.tasks, self.nodes = tasks, store.nodes
        given = store.numbers, result.score_parts(), facts, amounts or [None] * len(facts)
        self.tables = tasks.map("read-scores", _standing, *given, store=store, reviewed=tasks.share(reviewed))

    def count(self, column: str) -> int:
        """How many open accounts are marked in a column, such as `open` itself."""
        return sum(self.tasks.run("count-accounts", _count, self.tables, column=column))

    def accounts(self, size: int) -> pa.Table:
        """The `size` open rows of the highest `priority`, which is the expected loss or else the probability."""
        found = pa.concat_tables(self.tasks.run("rank-accounts", _riskiest, self.tables, size=size))
        return found.sort_by(_BY_PRIORITY).slice(0, size)

    def outcomes(self) -> pd.DataFrame:
        """The open rows' `probability`, `later_fraud` and `stake`. Of very many, a sample of the others, by
        `weight`.
        """
        step = math.ceil(self.nodes / _JUDGED_ROWS)
        return pd.concat(
            self.tasks.run("later-outcomes", _outcomes, self.tables, step=step), ignore_index=True
        )

    def communities(self, size: int) -> pa.Table:
        """The `size` communities whose open accounts' probabilities add up to most."""
        totals = self.tasks.map("sum-communities", _community_totals, self.tables)
        ranked = self.tasks.run_one("rank-communities", _rank_communities, totals, size=size)
        examples: dict[int, list] = {community: [] for community in ranked["community"].to_pylist()}
        members = self.members(ranked["community"].to_numpy(), _EXAMPLES)
        for member in members.to_pylist():
            examples[member["community"]].append(member["id"])
        return ranked.append_column(
            "riskiest_accounts", pa.array(examples.values(), pa.list_(members["id"].type))
        )

    def members(self, communities: np.ndarray, most: int) -> pa.Table:
        """The `most` riskiest open accounts of each of these communities."""
        found = self.tasks.run("name-members", _members, self.tables, chosen=communities, most=most)
        return _first_members(pa.concat_tables(found), most)


def _standing(
    block: int,
    path: str,
    facts: pa.Table | None,
    amounts: np.ndarray | None,
    store: Store,
    reviewed: np.ndarray | None,
) -> pa.Table:
    scores, label = read_parquet(path), store.outcomes(block)
    probability = scores[HELD_OUT if HELD_OUT in scores.column_names else "probability"].to_numpy()
    presumed, later_fraud = (
        facts[name].fill_null(False).to_numpy()
        if facts and name in facts.column_names
        else np.zeros(len(label), bool)
        for name in ("presumed", "later_fraud")
    )
    is_open = np.isnan(label) | presumed
    columns = {
        "id": scores[0],
        "probability": probability,
        "community": scores["community"]
        if "community" in scores.column_names
        else np.zeros(len(label), np.int32),
        "position": store.blocks[block].start + np.arange(len(label)),
        "open": is_open if reviewed is None else is_open & ~np.isin(keys_of(scores[0]), reviewed),
        "presumed": presumed,
        "later_fraud": later_fraud,
        "known_fraud": label == 1,
        "priority": probability if amounts is None else probability * amounts[1],
    }
    if amounts is not None:
        columns |= {"amount": pa.array(amounts[0], from_pandas=True), "stake": amounts[1]}
    if store.recipe.timing:
        columns["time"] = store.times(block)
    return pa.table(columns)


def _outcomes(table: pa.Table, step: int) -> pd.DataFrame:
    rows = _open(table).to_pandas().filter(["probability", "later_fraud", "stake"])
    rows["weight"] = np.where(rows["later_fraud"], 1.0, step)
    return rows[rows["later_fraud"] | (rows.index % step == 0)]


def _open(table: pa.Table) -> pa.Table:
    return table.filter(table["open"])


def _count(table: pa.Table, column: str) -> int:
    return int((table["open"].to_numpy() & table[column].to_numpy()).sum())


def _riskiest(table: pa.Table, size: int) -> pa.Table:
    table = _open(table)
    return table.take(pc.select_k_unstable(table, size, _BY_PRIORITY)) if len(table) else table


def _community_totals(table: pa.Table) -> pa.Table:
    is_open = table["open"].to_numpy()
    columns = {
        "community": table["community"],
        "expected_undetected": np.where(is_open, table["probability"].to_numpy(), 0).astype(np.float64),
        "accounts": np.ones(len(table), np.int8),
        "unlabeled": is_open.astype(np.int8),
        "known_fraud": table["known_fraud"].cast(pa.int8()),
    }
    return _add_up(pa.table(columns))


def _add_up(table: pa.Table) -> pa.Table:
    communities, which = np.unique(table["community"].to_numpy(), return_inverse=True)
    sums = {name: np.bincount(which, table[name].to_numpy()).astype(kind) for name, kind in _TOTALS.items()}
    return pa.table({"community": communities, **sums})


def _rank_communities(totals: list[pa.Table], size: int) -> pa.Table:
    table = _add_up(pa.concat_tables(totals))  # A large community may lie in several blocks.
    table = table.filter(pc.greater(table["unlabeled"], 0))
    order = pc.sort_indices(table, [("expected_undetected", "descending"), ("community", "ascending")])
    return table.take(order[:size])


def _members(table: pa.Table, chosen: np.ndarray, most: int) -> pa.Table:
    table = _open(table)
    return _first_members(table.filter(np.isin(table["community"].to_numpy(), chosen)), most)


def _first_members(table: pa.Table, most: int) -> pa.Table:
    table = table.sort_by([("community", "ascending"), *_BY_RISK])
    community = table["community"].to_numpy()
    return table.filter(np.arange(len(table)) - np.searchsorted(community, community) < most)
