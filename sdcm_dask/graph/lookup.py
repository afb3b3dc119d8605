"""A few nodes of a store: where they are, their rows and their edges. A position numbers a node store-wide."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.graph.block_edges import load_edges
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.ids import mix_words
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.columns import counted, listed
from sdcm_dask.tables.parse.ids import arrow_ids, conform_ids, id_keys, plain_ids, read_only


def locate(tasks: Tasks, store: Store, ids: Any, argument: str) -> np.ndarray:
    """The position of each of one or more ids, which the user gave as `argument`."""
    if hasattr(ids, "compute"):
        ids = ids.compute()
    if getattr(ids, "ndim", 1) > 1:
        raise InputError(f"`{argument}` takes a list of ids, and got a table. Give its id column.")
    given = arrow_ids([ids] if np.isscalar(ids) else ids)
    if pa.types.is_boolean(given.type):
        raise InputError(f"`{argument}` takes ids, and got true and false. Select the ids with that mask.")
    wanted = conform_ids(given, store.id_type())
    distinct = pc.unique(wanted)
    found = np.full(len(distinct), -1, np.int64)
    for which, position in tasks.run(
        "find-ids", _find, store.numbers, ids=tasks.share(distinct), store=store
    ):
        found[which] = position
    positions = found[pc.index_in(wanted, distinct).to_numpy()]
    if len(missing := np.flatnonzero(positions < 0)):
        raise InputError(
            f"`{argument}` has {counted(len(missing), 'id')} that the graph lacks, such as "
            f"{listed(given.take(missing[:3]).to_pylist())}. Give values of {store.recipe.options.id!r}."
        )
    return positions


def _find(block: int, ids: pa.Array, store: Store) -> tuple[np.ndarray, np.ndarray]:
    which = pc.index_in(store.read("nodes", block, ["id"])["id"], ids).fill_null(-1).to_numpy()
    rows = np.flatnonzero(which >= 0)
    return which[rows], rows + store.blocks[block].start


def random_by_id(block: int, store: Store, salt: np.uint64) -> np.ndarray:
    """A random 64-bit number for each node, which depends on its id and the salt alone."""
    return mix_words(read_only(id_keys(plain_ids(store.read("nodes", block, ["id"])["id"])).high + salt))


def by_block(store: Store, positions: np.ndarray) -> tuple[list[int], list[np.ndarray], np.ndarray]:
    """The blocks that hold `positions`, the rows in each, and the order that undoes this grouping."""
    starts = np.array([block.start for block in store.blocks])
    block = np.searchsorted(starts, positions, side="right") - 1
    blocks = np.unique(block).tolist() or [0]
    rows = [positions[block == j] - starts[j] for j in blocks]
    return blocks, rows, np.argsort(np.argsort(block, kind="stable"))


def take(
    tasks: Tasks, store: Store, parts: list[str], positions: np.ndarray, columns: list[str] | None = None
) -> pa.Table:
    """The rows at `positions` of a table that has a Parquet file for each block."""
    blocks, rows, order = by_block(store, positions)
    tables = tasks.run("take-rows", _take, [parts[j] for j in blocks], rows, columns=columns)
    return pa.concat_tables(tables).take(order)


def _take(path: str, rows: np.ndarray, columns: list[str] | None) -> pa.Table:
    return files.read_parquet(path, columns).take(rows)


def edges_of(block: int, rows: np.ndarray, store: Store) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every edge of a block's `rows`: its near end's index in `rows`, its far end's position, and its weight."""
    edges, found = load_edges(block, store), []
    for sparse, start in [(edges.inner, store.blocks[block].start), (edges.cut, 0)]:
        counts = sparse.counts()[rows]
        ends = np.arange(counts.sum()) + np.repeat(sparse.indptr[rows] - np.cumsum(counts) + counts, counts)
        weights = sparse.weights[ends] * edges.mean_weight if store.weighted else np.ones(len(ends))
        found.append(
            (np.repeat(np.arange(len(rows)), counts), sparse.indices[ends].astype(np.int64) + start, weights)
        )
    which, neighbor, weight = (np.concatenate(pair) for pair in zip(*found, strict=True))
    return which, neighbor, weight
