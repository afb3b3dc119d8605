"""The riskiest accounts and communities, a block of scores at a time.

An account is *open* to review if it has no label, or is only presumed good. The fit has seen a presumed label, so such
an account goes by its held-out probability.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.graph.store import Store
from sdcm_dask.outcomes.scores import HELD_OUT
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import parquet_schema, read_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks

_BY_RISK = [("probability", "descending"), ("id", "ascending")]
_TOTALS = {"expected_undetected": "f8", "accounts": "i8", "unlabeled": "i8", "known_fraud": "i8"}
_EXAMPLES = 5


class Ranking:
    """`facts` has a table of each block's facts about time, or None for each."""

    def __init__(self, tasks: Tasks, store: Store, result: Result, facts: list[Handle]) -> None:
        self.tasks = tasks
        self.tables = tasks.map(
            "read-scores", _standing, store.numbers, result.score_parts(), facts, store=store
        )

    def count(self, column: str) -> int:
        """How many open accounts are marked in a column, such as `open` itself."""
        return sum(self.tasks.run("count-accounts", _count, self.tables, column=column))

    def accounts(self, size: int) -> pa.Table:
        """The `size` open accounts at highest risk: `id`, `probability`, `community`, `presumed` and `later_fraud`."""
        found = pa.concat_tables(self.tasks.run("rank-accounts", _riskiest, self.tables, size=size))
        return found.sort_by(_BY_RISK).slice(0, size)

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


def _standing(block: int, path: str, facts: pa.Table | None, store: Store) -> pa.Table:
    names, label = parquet_schema(path).names, store.outcomes(block)
    scores = read_parquet(path, [names[0], HELD_OUT if HELD_OUT in names else "probability", "community"])
    presumed, later_fraud = (
        np.zeros(len(label), bool) if facts is None else facts[name].fill_null(False).to_numpy()
        for name in ("presumed", "later_fraud")
    )
    marks = {
        "open": np.isnan(label) | presumed,
        "presumed": presumed,
        "later_fraud": later_fraud,
        "known_fraud": label == 1,
    }
    return pa.table(dict(zip(("id", "probability", "community"), scores.columns, strict=True)) | marks)


def _open(table: pa.Table) -> pa.Table:
    return table.filter(table["open"])


def _count(table: pa.Table, column: str) -> int:
    return int((table["open"].to_numpy() & table[column].to_numpy()).sum())


def _riskiest(table: pa.Table, size: int) -> pa.Table:
    table = _open(table)
    return table.take(pc.select_k_unstable(table, size, _BY_RISK)) if len(table) else table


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
