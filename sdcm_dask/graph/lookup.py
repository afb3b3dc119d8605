"""A few nodes of a store: where they are, their rows and their edges. A position numbers a node store-wide."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse.ids import arrow_ids, conform_ids, id_keys, plain_ids, read_only
from sdcm_dask.graph.loading.edges import load_edges, load_kinds
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.ids import mix_words
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import counted, listed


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
    return read_parquet(path, columns).take(rows)


class NodeEdges(NamedTuple):
    """Edges of some nodes: `which` of them is the near end, the far end's position, the weight and the kind."""

    which: np.ndarray
    neighbor: np.ndarray
    weight: np.ndarray
    kind: np.ndarray

    def where(self, kept: np.ndarray) -> "NodeEdges":
        return NodeEdges(*(values[kept] for values in self))


def edges_of(block: int, rows: np.ndarray, store: Store) -> NodeEdges:
    """Every edge of a block's `rows`."""
    edges, found = load_edges(block, store), []
    positions = np.arange(store.blocks[block].size) + store.blocks[block].start, edges.far.astype(np.int64)
    for sparse, kinds, position in zip(edges[:2], load_kinds(block, store), positions, strict=True):
        which, ends = sparse.entries(rows)
        weights = sparse.weights[ends] * edges.mean_weight if store.weighted else np.ones(len(ends))
        kind = kinds[ends] if len(kinds) else np.zeros(len(ends), np.uint8)
        found.append((which, position[sparse.indices[ends]], weights, kind))
    return NodeEdges(*(np.concatenate(pair) for pair in zip(*found, strict=True)))


def is_value(store: Store, positions: np.ndarray) -> np.ndarray:
    """Which positions are those of shared values."""
    bounds = [
        place for block in store.blocks for place in (block.start + block.nodes, block.start + block.size)
    ]
    return np.searchsorted(bounds, positions, side="right") % 2 == 1


def value_names(tasks: Tasks, store: Store, positions: np.ndarray) -> pa.ChunkedArray:
    """The shared values at `positions`, as text."""
    blocks, rows, order = by_block(store, positions)
    parts = [store.parts("values")[j] for j in blocks]
    rows = [own - store.blocks[j].nodes for j, own in zip(blocks, rows, strict=True)]
    return pa.concat_tables(tasks.run("take-values", _take, parts, rows, columns=["value"])).take(order)[0]
