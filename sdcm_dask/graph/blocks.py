"""Write each block's files from the rows that were routed to it."""

from functools import partial

import numpy as np
import pyarrow as pa

from sdcm_dask.files.column_names import ARRIVED, CREATED, ID, LABEL, WEIGHT, YOUNG, is_carried
from sdcm_dask.graph.disk_arrays import DiskArray
from sdcm_dask.graph.partition.placement import Placement
from sdcm_dask.graph.partition.routing import HIDDEN, PLACED, Routed
from sdcm_dask.graph.store import BlockInfo, write_part
from sdcm_dask.kernels.partition.rows import count_ends, place_ends
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_numbering import NodePart

_NO_VALUES = pa.schema(
    {"kind": pa.string(), "value": pa.string()} | dict.fromkeys(HIDDEN, pa.int32())
).empty_table()
_NO_INDEX = pa.schema({"key": pa.uint64(), "position": pa.int32()}).empty_table()


def write_blocks(
    tasks: Tasks, routed: Routed, neighbors: DiskArray, store: str
) -> tuple[list[BlockInfo], float, list[str]]:
    """Returns the blocks' sizes, the sum of weights over edge ends, and the files' digests.

    `neighbors` counts those of the node at each position.
    """
    blocks = range(len(routed.starts) - 1)
    shared = {
        "routed": routed,
        "neighbors": neighbors,
        "store": store,
        "threads": tasks.threads_each(len(blocks)),
    }
    infos, weights, digests = zip(*tasks.run("write-block", _write_block, blocks, **shared), strict=True)
    return list(infos), sum(weights), [digest for each in digests for digest in each]


def write_value_index(
    tasks: Tasks, parts: list[NodePart], placement: Placement, blocks: int, store: str
) -> list[str]:
    """For each block, the keys of its shared values, and of the values that one of its nodes has alone."""
    routed = shuffle_by(
        tasks, "route-values", _route_index, blocks, f"{store}/scratch", parts, placement=placement
    )
    return tasks.run("write-index", _write_index, routed.buckets, store=store)


def _route_index(out: Buckets, part: NodePart, placement: Placement) -> None:
    key, number, shared = (column.to_numpy() for column in read_parquet(part.path).columns)
    position = placement.position.at(number + part.start * shared)
    out.write(pa.table([key, position], schema=_NO_INDEX.schema), placement.block_of(position))


def _write_index(block: Bucket, store: str) -> str:
    table = block.read() if block.paths else _NO_INDEX
    return write_part(table.take(np.argsort(table["key"].to_numpy())), store, "index", block.number)


def _write_block(
    block: int, routed: Routed, neighbors: DiskArray, store: str, threads: int
) -> tuple[BlockInfo, float, list[str]]:
    starts = routed.starts
    start, size = int(starts[block]), int(starts[block + 1] - starts[block])
    edges = partial(_write_edges, block, start, size, routed.ends[block], neighbors, store, threads)
    features = partial(_write_features, block, start, routed.nodes[block], store)
    (inner, cut, weight, digests), (table, digest) = in_threads([edges, features], threads)
    count = len(table)
    nodes = {"id": table[ID], "outcome": table[LABEL].fill_null(np.nan), "weight": table[WEIGHT]}
    young = table[YOUNG].to_numpy().sum() if YOUNG in table.column_names else 0
    if young:
        nodes["young"] = table[YOUNG].cast(pa.int8())
    if CREATED in table.column_names:
        nodes |= {"time": table[CREATED].fill_null(np.nan), "arrived": table[ARRIVED].fill_null(np.nan)}
    digests += [write_part(_placed(nodes, table, inner[:count], cut[:count]), store, "nodes", block), digest]
    labeled = count - table[LABEL].null_count
    if routed.values is not None:
        table = (
            _in_order(routed.values[block].read(), start + count)
            if routed.values[block].paths
            else _NO_VALUES
        )
        values = {"kind": table["kind"], "value": table["value"]}
        digests.append(write_part(_placed(values, table, inner[count:], cut[count:]), store, "values", block))
    return (
        BlockInfo(start, count, labeled, int(inner.sum()), int(cut.sum()), size - count, int(young)),
        weight,
        digests,
    )


def _write_edges(
    block: int, start: int, size: int, routed: Bucket, neighbors: DiskArray, store: str, threads: int
) -> tuple[np.ndarray, np.ndarray, float, list[str]]:
    """Returns each node's counts of inner and of cut ends, the sum of their weights, and the files' digests."""
    pieces, counts = list(routed.pieces()), np.empty((size, 2), np.int32)
    lists = [
        (piece[0].to_numpy(), piece[1].offsets.to_numpy(), piece[1].values.to_numpy()) for piece in pieces
    ]
    for rows in lists:
        count_ends(*rows, start, counts)
    split, total = np.cumsum(counts.sum(0)).tolist()
    firsts, ends = np.cumsum(counts, axis=0) - counts + [0, split], {}
    for field in list(pieces[0].schema)[1:]:
        ends[field.name] = out = np.empty(total, field.type.value_type.to_pandas_dtype())
        jobs = [
            partial(place_ends, *rows, start, firsts, piece[field.name].values.to_numpy(), out)
            for piece, rows in zip(pieces, lists, strict=True)
        ]
        in_threads(jobs, threads)
    del pieces, lists, rows, jobs
    ends["neighbor"][:split] -= start
    table, far = pa.table(ends), pa.array(neighbors.at(ends["neighbor"][split:]))
    digests = [
        write_part(table.slice(0, split), store, "inner", block),
        write_part(table.slice(split).append_column("neighbors", far), store, "cut", block),
    ]
    return counts[:, 0], counts[:, 1], float(ends["weight"].sum() if "weight" in ends else total), digests


def _write_features(block: int, start: int, routed: Bucket, store: str) -> tuple[pa.Table, str]:
    """Returns the nodes' other columns, and the file's digest."""
    table, others = _in_order(routed.read(), start), [LABEL, WEIGHT, *HIDDEN]
    others += filter(is_carried, table.column_names)
    return table.select([ID, *others]), write_part(table.drop_columns(others), store, "features", block)


def _in_order(table: pa.Table, start: int) -> pa.Table:
    order = np.empty(len(table), np.int32)
    order[table[HIDDEN[0]].to_numpy() - start] = np.arange(len(table))
    return table.take(order)


def _placed(columns: dict, table: pa.Table, inner_ends: np.ndarray, cut_ends: np.ndarray) -> pa.Table:
    """The `columns`, then those that say where each row of `table` lies in the graph."""
    placed = {name: table[hidden] for name, hidden in zip(PLACED[1:], HIDDEN[1:], strict=True)}
    return pa.table(columns | placed | {"inner_ends": inner_ends, "cut_ends": cut_ends})
