"""Move nodes and edges to their blocks, and write each block's files."""

from functools import partial
from operator import attrgetter

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.graph.partition.components import Connectivity
from sdcm_dask.graph.partition.placement import Placement
from sdcm_dask.graph.store import BlockInfo, write_part
from sdcm_dask.kernels.partition.groups import gather
from sdcm_dask.kernels.partition.rows import count_ends, place_ends, reordered_rows
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.runtime import files
from sdcm_dask.runtime.arrays import load_arrays, save_arrays
from sdcm_dask.runtime.shuffle import bucket_pieces, read_bucket, write_buckets, write_sorted_buckets
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.columns import ID, LABEL, WEIGHT
from sdcm_dask.tables.node_numbering import NodePart

_RUN = 1 << 20  # NumPy widens the indices of so many nodes at a time.
_PLACED = ["position", "community", "component", "component_size"]
_HIDDEN = [f"__{name}__" for name in _PLACED]
_NO_VALUES = pa.schema(
    {"kind": pa.string(), "value": pa.string()} | dict.fromkeys(_HIDDEN, pa.int32())
).empty_table()
_NO_INDEX = pa.schema({"key": pa.uint64(), "position": pa.int32()}).empty_table()


def write_blocks(
    tasks: Tasks,
    node_parts: list[NodePart],
    value_parts: list[NodePart] | None,
    adjacency: Adjacency,
    connectivity: Connectivity,
    community: Handle,
    placement: Handle,
    store: str,
) -> tuple[list[BlockInfo], float, list[str]]:
    """Write every block. Returns their sizes, the sum of weights over edge ends, and the files' digests.

    The parts and the adjacency are used up. `value_parts` is None in a graph without link tables.
    """
    parts = [*node_parts, *(value_parts or [])]
    part_files = [f"{store}/scratch/nodes-by-block/{k}" for k in range(len(parts))]
    end_files = [f"{store}/scratch/ends-by-block/{k}" for k in range(len(adjacency.shards))]
    degrees = f"{store}/scratch/degrees"
    routed = [
        tasks.shifted(1).one("order-degrees", _save_degrees, connectivity.neighbors, placement, degrees)
    ]
    facts = [community, connectivity.component, connectivity.component_size]
    routed += tasks.map("route-nodes", _route_nodes, parts, part_files, facts=facts, placement=placement)
    layout = {"weighted": adjacency.weighted, "has_kinds": adjacency.has_kinds}
    routed += tasks.map(
        "route-edges", _route_ends, adjacency.shards, end_files, placement=placement, **layout
    )
    tasks.gather(routed)
    files.remove_soon(adjacency.folder, *(part.path for part in parts))
    [starts] = tasks.gather(tasks.extract("block-starts", attrgetter("starts"), [placement]))
    written = tasks.run(
        "write-block",
        _write_block,
        range(len(starts) - 1),
        starts=starts,
        node_files=part_files[: len(node_parts)],
        value_files=None if value_parts is None else part_files[len(node_parts) :],
        end_files=end_files,
        neighbors=tasks.one("load-degrees", load_arrays, degrees),
        store=store,
        threads=tasks.threads_each(len(starts) - 1),
    )
    return (
        [info for info, _, _ in written],
        sum(weight for _, weight, _ in written),
        [digest for _, _, digests in written for digest in digests],
    )


def write_value_index(
    tasks: Tasks, parts: list[NodePart], placement: Handle, blocks: int, store: str
) -> list[str]:
    """For each block, the keys of its shared values, and of the values that one of its nodes has alone."""
    routed = [f"{store}/scratch/index-by-block/{k}" for k in range(len(parts))]
    tasks.run("route-values", _route_index, parts, routed, placement=placement)
    return tasks.run("write-index", _write_index, range(blocks), routed=routed, store=store)


def _route_index(part: NodePart, path: str, placement: Placement) -> None:
    key, number, shared = (column.to_numpy() for column in files.read_parquet(part.path).columns)
    position = placement.position[number + part.start * shared]
    table = pa.table([key, position], schema=_NO_INDEX.schema)
    write_buckets(table, placement.block_of(position), len(placement.starts) - 1, path)


def _write_index(block: int, routed: list[str], store: str) -> str:
    table = read_bucket(routed, block) if routed else _NO_INDEX
    return write_part(table.take(np.argsort(table["key"].to_numpy())), store, "index", block)


def _save_degrees(neighbors: np.ndarray, placement: Placement, path: str) -> None:
    """By position."""
    placed = np.empty_like(neighbors)
    for first in range(0, len(placed), _RUN):
        placed[placement.position[first : first + _RUN]] = neighbors[first : first + _RUN]
    save_arrays(placed, path)


def _route_nodes(part: NodePart, path: str, facts: list[np.ndarray], placement: Placement) -> None:
    table, mine = files.read_parquet(part.path), slice(part.start, part.start + part.rows)
    for name, values in zip(_HIDDEN, [placement.position, *facts], strict=True):
        table = table.append_column(name, pa.array(values[mine]))
    write_buckets(table, placement.block_of(placement.position[mine]), len(placement.starts) - 1, path)


def _route_ends(shard: str, path: str, placement: Placement, weighted: bool, has_kinds: bool) -> None:
    """A node's ends travel together, as lists."""
    start, indptr, indices, weights = read_shard(shard)
    position, ends = placement.position[start : start + len(indptr) - 1], {}
    ends["neighbor"] = gather(placement.position, indices)
    if weighted:
        ends["weight"] = weights
    if has_kinds:
        ends["kind"] = load_arrays(f"{shard}.kinds")
    block = placement.block_of(position)
    order = np.argsort(block, kind="stable")
    offsets = np.append(0, np.cumsum(np.diff(indptr)[order]))
    lists = {
        name: pa.LargeListArray.from_arrays(offsets, reordered_rows(indptr, values, order))
        for name, values in ends.items()
    }
    sizes = np.bincount(block, minlength=len(placement.starts) - 1)
    write_sorted_buckets(pa.table({"row": position[order], **lists}), sizes, path)


def _write_block(
    block: int,
    starts: np.ndarray,
    node_files: list[str],
    value_files: list[str] | None,
    end_files: list[str],
    neighbors: np.ndarray,
    store: str,
    threads: int,
) -> tuple[BlockInfo, float, list[str]]:
    start, size = int(starts[block]), int(starts[block + 1] - starts[block])
    edges = partial(_write_edges, block, start, size, end_files, neighbors, store)
    features = partial(_write_features, block, start, node_files, store)
    (inner, cut, weight, digests), (table, digest) = in_threads([edges, features], threads)
    count, nodes = len(table), {"id": table[ID], "label": table[LABEL], "weight": table[WEIGHT]}
    digests += [write_part(_placed(nodes, table, inner[:count], cut[:count]), store, "nodes", block), digest]
    labeled = int(np.count_nonzero(table[LABEL].to_numpy()))
    if value_files is not None:
        table = _in_order(read_bucket(value_files, block), start + count) if value_files else _NO_VALUES
        values = {"kind": table["kind"], "value": table["value"]}
        digests.append(write_part(_placed(values, table, inner[count:], cut[count:]), store, "values", block))
    return BlockInfo(start, count, labeled, int(inner.sum()), int(cut.sum()), size - count), weight, digests


def _write_edges(
    block: int, start: int, size: int, end_files: list[str], neighbors: np.ndarray, store: str
) -> tuple[np.ndarray, np.ndarray, float, list[str]]:
    """Returns each node's counts of inner and of cut ends, the sum of their weights, and the files' digests."""
    pieces, counts = list(bucket_pieces(end_files, block)), np.empty((size, 2), np.int32)
    lists = [
        (piece[0].to_numpy(), piece[1].offsets.to_numpy(), piece[1].values.to_numpy()) for piece in pieces
    ]
    for rows in lists:
        count_ends(*rows, start, counts)
    split, total = np.cumsum(counts.sum(0)).tolist()
    firsts, ends = np.cumsum(counts, axis=0) - counts + [0, split], {}
    for field in list(pieces[0].schema)[1:]:
        ends[field.name] = out = np.empty(total, field.type.value_type.to_pandas_dtype())
        for piece, rows in zip(pieces, lists, strict=True):
            place_ends(*rows, start, firsts, piece[field.name].values.to_numpy(), out)
    del pieces, lists, piece, rows
    ends["neighbor"][:split] -= start
    table, far = pa.table(ends), pa.array(gather(neighbors, ends["neighbor"][split:]))
    digests = [
        write_part(table.slice(0, split), store, "inner", block),
        write_part(table.slice(split).append_column("neighbors", far), store, "cut", block),
    ]
    return counts[:, 0], counts[:, 1], float(ends["weight"].sum() if "weight" in ends else total), digests


def _write_features(block: int, start: int, node_files: list[str], store: str) -> tuple[pa.Table, str]:
    """Returns the nodes' other columns, and the file's digest."""
    table, others = _in_order(read_bucket(node_files, block), start), [LABEL, WEIGHT, *_HIDDEN]
    return table.select([ID, *others]), write_part(table.drop_columns(others), store, "features", block)


def _in_order(table: pa.Table, start: int) -> pa.Table:
    order = np.empty(len(table), np.int32)
    order[table[_HIDDEN[0]].to_numpy() - start] = np.arange(len(table))
    return table.take(order)


def _placed(columns: dict, table: pa.Table, inner_ends: np.ndarray, cut_ends: np.ndarray) -> pa.Table:
    """The `columns`, then those that say where each row of `table` lies in the graph."""
    placed = {name: table[hidden] for name, hidden in zip(_PLACED[1:], _HIDDEN[1:], strict=True)}
    return pa.table(columns | placed | {"inner_ends": inner_ends, "cut_ends": cut_ends})
