"""Sort the nodes' rows and the edge ends by block, through files."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.graph.partition.steps import Partitioned
from sdcm_dask.kernels.partition.rows import reordered_rows
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import load_arrays
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_numbering import NodePart

PLACED = ["position", "community", "component", "component_size"]
HIDDEN = [f"__{name}__" for name in PLACED]


class Routed(NamedTuple):
    """A bucket for each block. Block j starts at `starts[j]`."""

    starts: np.ndarray
    nodes: list[Bucket]
    values: list[Bucket] | None
    ends: list[Bucket]


def route_to_blocks(
    tasks: Tasks,
    node_parts: list[NodePart],
    value_parts: list[NodePart] | None,
    adjacency: Adjacency,
    partitioned: Partitioned,
    folder: str,
) -> Routed:
    """The parts and the adjacency are used up. `value_parts` is None in a graph without link tables."""
    starts = partitioned.placement.starts

    def routed(name: str, write: Callable[..., None], sources: Sequence[Any], **shared: Any) -> list[Bucket]:
        return shuffle_by(
            tasks, name, write, len(starts) - 1, folder, sources, partitioned=partitioned, **shared
        ).buckets

    nodes = routed("route-nodes", _route_nodes, node_parts)
    values = None if value_parts is None else routed("route-shared", _route_nodes, value_parts)
    files.remove_soon(*(part.path for part in (*node_parts, *(value_parts or ()))))
    ends = routed(
        "route-edges",
        _route_ends,
        adjacency.shards,
        weighted=adjacency.weighted,
        has_kinds=adjacency.has_kinds,
    )
    files.remove_soon(adjacency.folder)
    return Routed(starts, nodes, values, ends)


def _route_nodes(out: Buckets, part: NodePart, partitioned: Partitioned) -> None:
    table, span = read_parquet(part.path, as_stored=True), slice(part.start, part.start + part.rows)
    position, component = partitioned.placement.position.read(span), partitioned.component.read(span)
    facts = position, partitioned.community.read(span), component, partitioned.size.at(component)
    for name, values in zip(HIDDEN, facts, strict=True):
        table = table.append_column(name, pa.array(values))
    out.write(table, partitioned.placement.block_of(position))


def _route_ends(out: Buckets, shard: str, partitioned: Partitioned, weighted: bool, has_kinds: bool) -> None:
    """A node's ends travel together, as lists."""
    placement, (start, indptr, indices, weights) = partitioned.placement, read_shard(shard)
    position, ends = placement.position.read(slice(start, start + len(indptr) - 1)), {}
    ends["neighbor"] = placement.position.at(indices)
    if weighted:
        ends["weight"] = weights
    if has_kinds:
        ends["kind"] = load_arrays(f"{shard}.kinds")
    block = placement.block_of(position)
    order = np.argsort(block, kind="stable")
    offsets = np.append(0, np.cumsum(np.diff(indptr)[order])).astype(np.int32)
    lists = {
        name: pa.ListArray.from_arrays(offsets, reordered_rows(indptr, values, order))
        for name, values in ends.items()
    }
    out.write_sorted(pa.table({"row": position[order], **lists}), np.bincount(block, minlength=out.count))
