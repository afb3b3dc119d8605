"""Move nodes and edges to their blocks, and write each block's files."""

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.graph.communities import Connectivity
from sdcm_dask.graph.packing import Placement
from sdcm_dask.graph.store import BlockInfo, write_part
from sdcm_dask.kernels.communities import split_rows
from sdcm_dask.runtime import files
from sdcm_dask.runtime.arrays import load_arrays
from sdcm_dask.runtime.shuffle import read_bucket, write_buckets
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.columns import ID, LABEL, WEIGHT
from sdcm_dask.tables.node_numbering import NodePart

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
    connectivity: Handle,
    placement: Handle,
    store: str,
) -> tuple[list[BlockInfo], float, list[str]]:
    """Write every block. Returns their sizes, the sum of weights over edge ends, and the files' digests.

    `value_parts` is None in a graph without link tables.
    """
    starts = tasks.run_one("block-starts", getattr, placement, "starts")
    blocks = range(len(starts) - 1)
    sizes = tasks.one("component-sizes", _component_sizes, connectivity)
    routed = {"connectivity": connectivity, "sizes": sizes, "placement": placement}
    parts = [*node_parts, *(value_parts or [])]
    part_files = [f"{store}/scratch/nodes-by-block/{k}" for k in range(len(parts))]
    tasks.run("route-nodes", _route_nodes, parts, part_files, **routed)
    end_files = [f"{store}/scratch/ends-by-block/{k}" for k in range(len(adjacency.shards))]
    tasks.run(
        "route-edges",
        _route_ends,
        adjacency.shards,
        end_files,
        placement=placement,
        weighted=adjacency.weighted,
        has_kinds=adjacency.has_kinds,
    )
    neighbors = tasks.one("order-degrees", _neighbors_by_position, connectivity, placement)
    written = tasks.run(
        "write-block",
        _write_block,
        blocks,
        starts=starts,
        node_files=part_files[: len(node_parts)],
        value_files=None if value_parts is None else part_files[len(node_parts) :],
        end_files=end_files,
        neighbors=neighbors,
        store=store,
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


def _component_sizes(connectivity: Connectivity) -> np.ndarray:
    return np.bincount(connectivity.component).astype(np.int32)


def _neighbors_by_position(connectivity: Connectivity, placement: Placement) -> np.ndarray:
    neighbors = np.empty_like(connectivity.neighbors)
    neighbors[placement.position] = connectivity.neighbors
    return neighbors


def _route_nodes(
    part: NodePart, path: str, connectivity: Connectivity, sizes: np.ndarray, placement: Placement
) -> None:
    table = files.read_parquet(part.path)
    mine = slice(part.start, part.start + part.rows)
    component = connectivity.component[mine]
    placed = [placement.position[mine], placement.community[mine], component, sizes[component]]
    for name, values in zip(_HIDDEN, placed, strict=True):
        table = table.append_column(name, pa.array(values))
    write_buckets(table, placement.block_of(placed[0]), len(placement.starts) - 1, path)


def _route_ends(shard: str, path: str, placement: Placement, weighted: bool, has_kinds: bool) -> None:
    rows = read_shard(shard)
    counts = np.diff(rows.indptr)
    position = placement.position[rows.start : rows.start + len(counts)]
    ends = {"row": np.repeat(position, counts), "neighbor": placement.position[rows.indices]}
    if weighted:
        ends["weight"] = rows.weights
    if has_kinds:
        ends["kind"] = load_arrays(f"{shard}.kinds")
    block = np.repeat(placement.block_of(position), counts)
    write_buckets(pa.table(ends), block, len(placement.starts) - 1, path)


def _write_block(
    block: int,
    starts: np.ndarray,
    node_files: list[str],
    value_files: list[str] | None,
    end_files: list[str],
    neighbors: np.ndarray,
    store: str,
) -> tuple[BlockInfo, float, list[str]]:
    start, size = int(starts[block]), int(starts[block + 1] - starts[block])
    ends = read_bucket(end_files, block)
    ends = {name: np.require(ends[name].to_numpy(), requirements="W") for name in ends.column_names}
    place, inner_ends, cut_ends = split_rows(ends.pop("row"), ends["neighbor"], start, size)
    for name, values in ends.items():
        ends[name] = np.empty_like(values)
        ends[name][place] = values
    del place, values
    split = int(inner_ends.sum())
    weight = float(ends["weight"].sum() if "weight" in ends else len(ends["neighbor"]))
    ends["neighbor"][:split] -= start
    cut = (
        pa.table(ends).slice(split).append_column("neighbors", pa.array(neighbors[ends["neighbor"][split:]]))
    )
    digests = [
        write_part(pa.table(ends).slice(0, split), store, "inner", block),
        write_part(cut, store, "cut", block),
    ]
    cut_count = len(cut)
    del ends, cut

    table = _in_order(read_bucket(node_files, block), start)
    count = len(table)
    nodes = {"id": table[ID], "label": table[LABEL], "weight": table[WEIGHT]}
    digests.append(
        write_part(_placed(nodes, table, inner_ends[:count], cut_ends[:count]), store, "nodes", block)
    )
    digests.append(write_part(table.drop_columns([LABEL, WEIGHT, *_HIDDEN]), store, "features", block))
    labeled = int(np.count_nonzero(table[LABEL].to_numpy()))
    if value_files is not None:
        table = _in_order(read_bucket(value_files, block), start + count) if value_files else _NO_VALUES
        values = {"kind": table["kind"], "value": table["value"]}
        digests.append(
            write_part(_placed(values, table, inner_ends[count:], cut_ends[count:]), store, "values", block)
        )
    return BlockInfo(start, count, labeled, split, cut_count, size - count), weight, digests


def _in_order(table: pa.Table, start: int) -> pa.Table:
    order = np.empty(len(table), np.int32)
    order[table[_HIDDEN[0]].to_numpy() - start] = np.arange(len(table))
    return table.take(order)


def _placed(columns: dict, table: pa.Table, inner_ends: np.ndarray, cut_ends: np.ndarray) -> pa.Table:
    """The `columns`, then those that say where each row of `table` lies in the graph."""
    placed = {name: table[hidden] for name, hidden in zip(_PLACED[1:], _HIDDEN[1:], strict=True)}
    return pa.table(columns | placed | {"inner_ends": inner_ends, "cut_ends": cut_ends})
