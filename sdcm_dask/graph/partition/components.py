"""Each node's degree and connected component, from shards that are read side by side.

The first nodes are the core, which has at most `CORE_NODES`. A union-find in memory joins those. Every other node
first follows its lowest neighbours down, into the core or to the lowest node of a component that lies outside it.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.graph.disk_arrays import (
    DiskArray,
    Piece,
    compute_pieces,
    new_name,
    save_in_turn,
    save_piece,
    scatter,
    windows,
)
from sdcm_dask.kernels.lookups import gather
from sdcm_dask.kernels.partition.components import flatten, lower_ends, merged, unite
from sdcm_dask.runtime.tasks import Tasks

CORE_NODES = 1 << 22
"""This bounds the tables that a task holds. Nodes are numbered by a hash, so the core is a random sample."""

CORE_BYTES = 48
"""The memory that those tables take, for each node of the core."""

SMALL_COMPONENT = 20
"""A component of at most this many nodes is one community."""

_MOST_FORESTS = 8  # In one process, since each has a number for every node of the core.


class Volumes(NamedTuple):
    """Weighted degrees in mean weights, and their `total`. `resolution` is that of modularity.

    The volume is 0 in components that are small or lie outside the core.
    """

    volume: DiskArray
    total: float
    resolution: float


class Connectivity(NamedTuple):
    """Each node's number of neighbours, and its component, which is named by its lowest node."""

    core: int
    """How many nodes are in the core."""
    neighbors: DiskArray
    component: DiskArray
    size: DiskArray
    """Of the component that each node names, or 0."""
    volumes: Volumes


def find_components(tasks: Tasks, adjacency: Adjacency, kept: str) -> Connectivity:
    """The files of the components and their sizes go in the folder `kept`."""
    folder = adjacency.working
    core, spans = min(adjacency.nodes, CORE_NODES), windows(adjacency.nodes)
    lowest = _follow_lowest(tasks, adjacency, core, folder) if adjacency.nodes > core else None
    count = min(tasks.slots, _MOST_FORESTS * tasks.processes, len(adjacency.shards))
    runs = [tuple(adjacency.shards[k::count]) for k in range(count)]
    forests = tasks.map("components", _forest, runs, lowest=lowest, core=core)
    while (pairs := len(forests) // 2) > 0:
        joined = tasks.map("join-components", _merged, forests[:pairs], forests[pairs : 2 * pairs])
        forests = joined + forests[2 * pairs :]
    component = tasks.run_one("name-components", _named, forests[0], lowest, spans, kept)
    members = scatter(tasks, "count-members", _members, adjacency.nodes, folder, spans, component=component)
    size = members.combined(tasks, "component-sizes", np.add, 0, kept)
    found = tasks.run(
        "degrees", _degrees, adjacency.shards, weighted=adjacency.weighted, name=new_name(folder)
    )
    neighbors, strength = (DiskArray(pieces) for pieces in zip(*(one[:2] for one in found), strict=True))
    unit = sum(total for *_, total in found) / adjacency.ends if adjacency.ends else 1.0
    volumes = tasks.run_one("volumes", _volumes, strength, component, size, core, unit, folder)
    return Connectivity(core, neighbors, component, size, volumes)


def _follow_lowest(tasks: Tasks, adjacency: Adjacency, core: int, folder: str) -> DiskArray:
    """For each node, a node of the core in its component, or else the component's lowest node.

    In each round, the nodes that point at one node outside the core move together, to the lowest that any of them sees.
    """
    spans = windows(adjacency.nodes)
    lowest = compute_pieces(
        tasks, "lowest-neighbors", _lowest_neighbors, adjacency.spans, folder, adjacency.shards, core=core
    )
    while True:
        lowest = compute_pieces(tasks, "follow-lowest", _followed, spans, folder, lowest=lowest, core=core)
        lower = scatter(
            tasks,
            "find-lower",
            _find_lower,
            adjacency.nodes,
            folder,
            adjacency.shards,
            lowest=lowest,
            core=core,
        )
        if not lower.count:
            return lowest
        lowest = lower.combined(tasks, "point-lower", np.minimum, lowest, folder)


def _lowest_neighbors(span: slice, shard: str, core: int) -> np.ndarray:
    rows, lowest = read_shard(shard), np.arange(span.start, span.stop, dtype=np.int32)
    moving = np.flatnonzero((lowest >= core) & (np.diff(rows.indptr) > 0))
    lowest[moving] = np.minimum(lowest[moving], rows.indices[rows.indptr[moving]])
    return lowest


def _followed(span: slice, lowest: DiskArray, core: int) -> np.ndarray:
    """Where each node's chain of pointers ends."""
    reached = lowest.read(span)
    moving = np.flatnonzero(reached >= core)
    while len(moving):
        before = reached[moving]
        reached[moving] = after = lowest.at(before)
        moving = moving[(after >= core) & (after != before)]
    return reached


def _find_lower(shard: str, lowest: DiskArray, core: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row's pointer, and a lower one of a neighbour."""
    rows = read_shard(shard)
    own = lowest.read(rows.span)
    rows = rows.of_rows(own >= core)
    linked = np.flatnonzero(np.diff(rows.indptr))
    own, least = own[linked], np.minimum.reduceat(lowest.at(rows.indices), rows.indptr[linked])
    return own[least < own], least[least < own]


def _forest(shards: tuple[str, ...], lowest: DiskArray | None, core: int) -> np.ndarray:
    """Joins the core along some of the shards. Without `lowest`, every node is in the core."""
    parent = np.arange(core, dtype=np.int32)
    for rows in map(read_shard, shards):
        indptr, lower = lower_ends(rows.start, rows.indptr, rows.indices)
        unite(_pointers(lowest, rows.span), indptr, lower if lowest is None else lowest.at(lower), parent)
    flatten(parent)
    return parent


def _pointers(lowest: DiskArray | None, span: slice) -> np.ndarray:
    return np.arange(span.start, span.stop, dtype=np.int32) if lowest is None else lowest.read(span)


def _merged(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A kernel that was a task by itself would be compiled anew on the worker."""
    return merged(one, other)


def _named(forest: np.ndarray, lowest: DiskArray | None, spans: list[slice], folder: str) -> DiskArray:
    def names(span: slice) -> np.ndarray:
        own = _pointers(lowest, span)
        return np.where(own < len(forest), gather(forest, np.minimum(own, len(forest) - 1)), own)

    return save_in_turn(map(names, spans), folder)


def _members(span: slice, component: DiskArray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(component.read(span), return_counts=True)


def _degrees(shard: str, weighted: bool, name: str) -> tuple[Piece, Piece, float]:
    """The counts of a shard's neighbours, the sums of their weights, and the total of those."""
    rows = read_shard(shard)
    counts = save_piece(np.diff(rows.indptr).astype(np.int32), name, rows.start)
    if not weighted:
        return counts, counts, len(rows.indices)
    sums = np.bincount(rows.sources() - rows.start, rows.weights, len(rows.indptr) - 1).astype(np.float64)
    return counts, save_piece(sums, f"{name}-weights", rows.start), float(sums.sum())


def _volumes(
    strength: DiskArray, component: DiskArray, size: DiskArray, core: int, unit: float, folder: str
) -> Volumes:
    is_large = np.append(size.read(slice(core)) > SMALL_COMPONENT, False)
    totals = []

    def volumes(span: slice) -> np.ndarray:
        volume = np.maximum(strength.read(span) / unit, 1e-30).astype(np.float32)
        volume *= is_large[np.minimum(component.read(span), core)]
        totals.append(float(volume.sum(dtype=np.float64)))
        return volume

    volume = save_in_turn(map(volumes, strength.spans), folder)
    return Volumes(volume, sum(totals), unit / (sum(totals) or 1.0))
