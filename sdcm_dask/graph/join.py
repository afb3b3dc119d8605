"""Line up the rows of a table with the nodes of a store, by id."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.graph.store import Store
from sdcm_dask.runtime import files
from sdcm_dask.runtime.shuffle import read_bucket, write_buckets
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.columns import ID
from sdcm_dask.tables.parse.ids import conform_ids, id_buckets

FOUND = "__found__"
_ROW = "__row__"
_CACHED_ROWS = 60_000  # A hash table of this size stays in the cache.


def align(
    tasks: Tasks, store: Store, parts: list[str], id: str, columns: list[str], folder: str
) -> tuple[list[Handle], int]:
    """For each block, an Arrow table of `columns` in its nodes' order; and how many nodes found a row.

    A node with no row in the Parquet files `parts` gets nulls, and false in the extra column `FOUND`.
    The tables are read from files in `folder`, which must stay while they are in use.
    """
    buckets = max(len(store.blocks), min(store.nodes // _CACHED_ROWS, 16))
    theirs = [f"{folder}/theirs/{k}" for k in range(len(parts))]
    ours = [f"{folder}/ours/{k}" for k in store.numbers]
    joined = [f"{folder}/joined/{k}" for k in range(buckets)]
    spreading = tasks.map(
        "spread-rows",
        _spread_rows,
        parts,
        theirs,
        id=id,
        columns=columns,
        kind=store.id_type(),
        buckets=buckets,
    )
    tasks.gather(
        spreading + tasks.map("spread-ids", _spread_ids, store.numbers, ours, store=store, buckets=buckets)
    )
    found = tasks.run("join-by-id", _join, range(buckets), joined, ours=ours, theirs=theirs, blocks=len(ours))
    return tasks.map("align-rows", _in_block_order, store.numbers, joined=joined), sum(found)


def _spread_rows(
    source: str, path: str, id: str, columns: list[str], kind: pa.DataType, buckets: int
) -> None:
    table = files.read_parquet(source, [id, *columns])
    ids = conform_ids(table[id].combine_chunks(), kind)
    table = pa.table({ID: ids, **{name: table[name] for name in columns}}).filter(ids.is_valid())
    write_buckets(table, id_buckets(table[ID].combine_chunks(), buckets), buckets, path)


def _spread_ids(block: int, path: str, store: Store, buckets: int) -> None:
    ids = store.read("nodes", block, ["id"])["id"].combine_chunks()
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
