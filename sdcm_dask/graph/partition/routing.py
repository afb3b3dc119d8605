"""Sort the nodes' rows and the edge ends by block, through files."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.graph.partition.components import Connectivity
from sdcm_dask.graph.partition.placement import Placement
from sdcm_dask.kernels.partition.groups import gather
from sdcm_dask.kernels.partition.rows import reordered_rows
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import load_arrays, save_arrays
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.node_numbering import NodePart

_RUN = 1 << 20  # NumPy widens the indices of so many nodes at a time.
PLACED = ["position", "community", "component", "component_size"]
HIDDEN = [f"__{name}__" for name in PLACED]


class Routed(NamedTuple):
    """A bucket for each block, and the file of the degrees by position. Block j starts at `starts[j]`."""

    starts: np.ndarray
    nodes: list[Bucket]
    values: list[Bucket] | None
    ends: list[Bucket]
    degrees: str


def route_to_blocks(
    tasks: Tasks,
    node_parts: list[NodePart],
    value_parts: list[NodePart] | None,
    adjacency: Adjacency,
    connectivity: Connectivity,
    community: Handle,
    placement: Handle,
    folder: str,
) -> Routed:
    """The parts and the adjacency are used up. `value_parts` is None in a graph without link tables."""
    [starts] = tasks.gather(tasks.extract("block-starts", attrgetter("starts"), [placement]))
    degrees = f"{folder}/degrees"
    saving = tasks.shifted(1).one("order-degrees", _save_degrees, connectivity.neighbors, placement, degrees)

    def routed(name: str, write: Callable[..., None], sources: Sequence[Any], **shared: Any) -> list[Bucket]:
        return shuffle_by(
            tasks, name, write, len(starts) - 1, folder, sources, placement=placement, **shared
        ).buckets

    facts = [community, connectivity.component, connectivity.component_size]
    nodes = routed("route-nodes", _route_nodes, node_parts, facts=facts)
    values = None if value_parts is None else routed("route-shared", _route_nodes, value_parts, facts=facts)
    ends = routed(
        "route-edges",
        _route_ends,
        adjacency.shards,
        weighted=adjacency.weighted,
        has_kinds=adjacency.has_kinds,
    )
    tasks.gather([saving])
    files.remove_soon(adjacency.folder, *(part.path for part in (*node_parts, *(value_parts or ()))))
    return Routed(starts, nodes, values, ends, degrees)


def _save_degrees(neighbors: np.ndarray, placement: Placement, path: str) -> None:
    """By position."""
    placed = np.empty_like(neighbors)
    for first in range(0, len(placed), _RUN):
        placed[placement.position[first : first + _RUN]] = neighbors[first : first + _RUN]
    save_arrays(placed, path)


def _route_nodes(out: Buckets, part: NodePart, facts: list[np.ndarray], placement: Placement) -> None:
    table = read_parquet(part.path, as_stored=True)
    mine = slice(part.start, part.start + part.rows)
    for name, values in zip(HIDDEN, [placement.position, *facts], strict=True):
        table = table.append_column(name, pa.array(values[mine]))
    out.write(table, placement.block_of(placement.position[mine]))


def _route_ends(out: Buckets, shard: str, placement: Placement, weighted: bool, has_kinds: bool) -> None:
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
    out.write_sorted(pa.table({"row": position[order], **lists}), np.bincount(block, minlength=out.count))
