"""The riskiest unlabelled accounts and communities, a block of scores at a time."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.graph.store import Store
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.parse.ids import id_buckets

_BY_RISK = [("probability", "descending"), ("id", "ascending")]
_TOTALS = {"expected_undetected": "f8", "accounts": "i8", "unlabeled": "i8", "known_fraud": "i8"}
_EXAMPLES = 5


def riskiest_accounts(tasks: Tasks, scores: Sequence[str], size: int) -> pa.Table:
    """`id`, `probability` and `community` of the `size` unlabelled accounts at highest risk."""
    found = pa.concat_tables(tasks.run("rank-accounts", _riskiest, scores, size=size))
    return found.sort_by(_BY_RISK).slice(0, size)


def riskiest_communities(tasks: Tasks, scores: Sequence[str], store: Store, size: int) -> pa.Table:
    """The `size` communities whose unlabelled accounts' probabilities add up to most."""
    totals = tasks.map("sum-communities", _community_totals, store.numbers, scores, store=store)
    ranked = tasks.run_one("rank-communities", _rank_communities, totals, size=size)
    chosen = ranked["community"].to_numpy()
    members = _first_members(pa.concat_tables(tasks.run("name-members", _members, scores, chosen=chosen)))
    examples: dict[int, list] = {community: [] for community in chosen.tolist()}
    for member in members.to_pylist():
        examples[member["community"]].append(member["id"])
    return ranked.append_column(
        "riskiest_accounts", pa.array(examples.values(), pa.list_(members["id"].type))
    )


def sample_accounts(tasks: Tasks, store: Store, size: int) -> pa.Array:
    """The ids of about `size` accounts, chosen by their hashes, so the same whatever the blocks."""
    return pa.concat_arrays(tasks.run("sample-accounts", _sample, store.numbers, store=store, size=size))


def _sample(block: int, store: Store, size: int) -> pa.Array:
    ids = store.read("nodes", block, ["id"])["id"].combine_chunks()
    return ids.filter(id_buckets(ids, max(1, store.nodes // size)) == 0)


def _read_scores(path: str) -> pa.Table:
    columns = ["probability", "community", "labeled"]
    return files.read_parquet(path, [files.parquet_schema(path).names[0], *columns]).rename_columns(
        ["id", *columns]
    )


def _unlabeled(path: str) -> pa.Table:
    table = _read_scores(path)
    return table.filter(pc.invert(table["labeled"])).drop_columns("labeled")


def _riskiest(path: str, size: int) -> pa.Table:
    table = _unlabeled(path)
    return table.take(pc.select_k_unstable(table, size, _BY_RISK)) if len(table) else table


def _community_totals(block: int, scores: str, store: Store) -> pa.Table:
    table, label = _read_scores(scores), store.outcomes(block)
    columns = {
        "community": table["community"],
        "expected_undetected": np.where(np.isnan(label), table["probability"].to_numpy(), 0).astype(
            np.float64
        ),
        "accounts": np.ones(len(label), np.int8),
        "unlabeled": np.isnan(label).astype(np.int8),
        "known_fraud": (label == 1).astype(np.int8),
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


def _members(path: str, chosen: np.ndarray) -> pa.Table:
    table = _unlabeled(path)
    return _first_members(table.filter(np.isin(table["community"].to_numpy(), chosen)))


def _first_members(table: pa.Table) -> pa.Table:
    table = table.sort_by([("community", "ascending"), *_BY_RISK])
    community = table["community"].to_numpy()
    return table.filter(np.arange(len(table)) - np.searchsorted(community, community) < _EXAMPLES)
