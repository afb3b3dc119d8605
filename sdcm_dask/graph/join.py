"""Line up the rows of a table with the nodes of a store, by id."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.graph.store import Store
from sdcm_dask.runtime.formats.parquet import parquet_schema, read_parquet
from sdcm_dask.runtime.shuffle import read_bucket, write_buckets
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.columns import ID
from sdcm_dask.tables.parse.ids import conform_ids, id_buckets, unpadded_ids

Key = Callable[[pa.Array], pa.Array]

FOUND = "__found__"
_ROW = "__row__"
_CACHED_ROWS = 60_000  # A hash table of this size stays in the cache.


def align(
    tasks: Tasks,
    store: Store,
    parts: list[str],
    id: str,
    columns: list[str],
    folder: str,
    key: Key | None = None,
) -> tuple[list[Handle], int]:
    """For each block, an Arrow table of `columns` in its nodes' order; and how many nodes found a row.

    A node with no row in the Parquet files `parts` gets nulls, and false in the extra column `FOUND`.
    The tables are read from files in `folder`, which must stay while they are in use.
    `key` turns both sides' ids into what is matched. By default the rows' ids take the type of the nodes'.
    """
    buckets = max(len(store.blocks), min(store.nodes // _CACHED_ROWS, 16))
    theirs = [f"{folder}/theirs/{k}" for k in range(len(parts))]
    ours = [f"{folder}/ours/{k}" for k in store.numbers]
    joined = [f"{folder}/joined/{k}" for k in range(buckets)]
    spread = {"key": key or partial(conform_ids, type=store.id_type()), "buckets": buckets}
    spreading = tasks.map("spread-rows", _spread_rows, parts, theirs, id=id, columns=columns, **spread)
    tasks.gather(
        spreading
        + tasks.map("spread-ids", _spread_ids, store.numbers, ours, store=store, key=key, buckets=buckets)
    )
    found = tasks.run("join-by-id", _join, range(buckets), joined, ours=ours, theirs=theirs, blocks=len(ours))
    return tasks.map("align-rows", _in_block_order, store.numbers, joined=joined), sum(found)


def count_padded(tasks: Tasks, store: Store, parts: list[str], id: str, found: int, folder: str) -> int:
    """How many more nodes than the `found` ones would have a row if leading zeros did not count."""
    if pa.string() not in (store.id_type(), parquet_schema(parts[0]).field(id).type):
        return 0
    return align(tasks, store, parts, id, [], f"{folder}/unpadded", unpadded_ids)[1] - found


def _spread_rows(source: str, path: str, id: str, columns: list[str], key: Key, buckets: int) -> None:
    table = read_parquet(source, [id, *columns])
    ids = key(table[id].combine_chunks())
    table = pa.table({ID: ids, **{name: table[name] for name in columns}}).filter(ids.is_valid())
    write_buckets(table, id_buckets(table[ID].combine_chunks(), buckets), buckets, path)


def _spread_ids(block: int, path: str, store: Store, key: Key | None, buckets: int) -> None:
    ids = store.read("nodes", block, ["id"])["id"].combine_chunks()
    ids = key(ids) if key else ids
    table = pa.table({ID: ids, "block": np.full(len(ids), block, np.int32), _ROW: np.arange(len(ids))})
    write_buckets(table, id_buckets(ids, buckets), buckets, path)


def _join(bucket: int, path: str, ours: list[str], theirs: list[str], blocks: int) -> int:
    nodes, rows = read_bucket(ours, bucket), read_bucket(theirs, bucket)
    match = pc.index_in(nodes[ID], value_set=rows[ID].combine_chunks())
    table = rows.take(match).set_column(0, _ROW, nodes[_ROW]).append_column(FOUND, match.is_valid())
    write_buckets(table, nodes["block"].to_numpy(), blocks, path)
    return len(match) - int(match.null_count)


def _in_block_order(block: int, joined: list[str]) -> pa.Table:
    table = read_bucket(joined, block)
    order = np.empty(len(table), np.int32)
    order[table[_ROW].to_numpy()] = np.arange(len(table), dtype=np.int32)
    return table.drop_columns([_ROW]).take(order)
