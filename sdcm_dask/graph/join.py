"""Line up the rows of a table with the nodes of a store, by id."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.column_names import ID
from sdcm_dask.files.parse.ids import conform_ids, id_buckets, unpadded_ids
from sdcm_dask.graph.store import Store, fingerprint, write_part
from sdcm_dask.runtime.formats.parquet import parquet_schema, read_parquet
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Handle, Tasks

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
    shared = {"id": id, "columns": columns, "key": key or partial(conform_ids, type=store.id_type())}
    theirs = shuffle_by(tasks, "spread-rows", _spread_rows, buckets, folder, parts, **shared)
    ours = shuffle_by(tasks, "spread-ids", _spread_ids, buckets, folder, store.numbers, store=store, key=key)
    joined = shuffle_by(tasks, "join-by-id", _join, len(store.blocks), folder, ours.buckets, theirs.buckets)
    return tasks.map("align-rows", _in_block_order, joined.buckets), sum(joined.results)


def count_padded(tasks: Tasks, store: Store, parts: list[str], id: str, found: int, folder: str) -> int:
    """How many more nodes than the `found` ones would have a row if leading zeros did not count."""
    if pa.string() not in (store.id_type(), parquet_schema(parts[0]).field(id).type):
        return 0
    return align(tasks, store, parts, id, [], f"{folder}/unpadded", unpadded_ids)[1] - found


def _spread_rows(out: Buckets, source: str, id: str, columns: list[str], key: Key) -> None:
    table = read_parquet(source, [id, *columns])
    ids = key(table[id].combine_chunks())
    table = pa.table({ID: ids, **{name: table[name] for name in columns}}).filter(ids.is_valid())
    out.write(table, id_buckets(table[ID].combine_chunks(), out.count))


def _spread_ids(out: Buckets, block: int, store: Store, key: Key | None) -> None:
    ids = store.read("nodes", block, ["id"])["id"].combine_chunks()
    ids = key(ids) if key else ids
    table = pa.table({ID: ids, "block": np.full(len(ids), block, np.int32), _ROW: np.arange(len(ids))})
    out.write(table, id_buckets(ids, out.count))


def _join(out: Buckets, ours: Bucket, theirs: Bucket) -> int:
    nodes, rows = ours.read(), theirs.read()
    match = pc.index_in(nodes[ID], value_set=rows[ID].combine_chunks())
    table = rows.take(match).set_column(0, _ROW, nodes[_ROW]).append_column(FOUND, match.is_valid())
    out.write(table, nodes["block"].to_numpy())
    return len(match) - int(match.null_count)


def _in_block_order(block: Bucket) -> pa.Table:
    table = block.read()
    order = np.empty(len(table), np.int32)
    order[table[_ROW].to_numpy()] = np.arange(len(table), dtype=np.int32)
    return table.drop_columns([_ROW]).take(order)


def append_columns(tasks: Tasks, store: Store, tables: list[Handle], folder: str) -> Store:
    """Write the feature files to `folder`, with each block's table of further columns."""
    digests = tasks.run("write-features", _write_appended, store.numbers, tables, store=store, folder=folder)
    return replace(store, path=folder, fingerprint=fingerprint(store.fingerprint, *digests))


def _write_appended(block: int, more: pa.Table, store: Store, folder: str) -> str:
    table = store.read("features", block)
    for name in more.column_names:
        if name != FOUND:
            table = table.append_column(name, more[name])
    return write_part(table, folder, "features", block)
