"""Connected components and modularity communities of a graph that is streamed from disk.

igraph's Leiden sees at most `LEIDEN_EDGES` edges. A larger graph is first coarsened: size-capped local
moves group the nodes, and the groups become the nodes of a smaller graph. Afterwards local moves on the
original graph repair what the coarse view got wrong.
"""

import random
import threading
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, contract
from sdcm_dask.kernels.communities import flatten, group_leftovers, move_nodes, unite
from sdcm_dask.runtime.tasks import Handle, Tasks

LEIDEN_EDGES = 1_000_000
LEIDEN_BYTES_PER_EDGE = 300
SMALL_COMPONENT = 20
"""A component of at most this many nodes is one community."""

_GROUP_CAP = 1 / 2000  # Of the graph's volume.
_COARSEN_PASSES = 3
_REFINE_PASSES = 3
_SETTLED = 0.01  # A pass that moves a smaller share of the nodes is the last.
_EDGES_PER_GROUP = 16  # The fewest heaviest edges that stand for a group.
_IGRAPH_RANDOM = threading.Lock()  # igraph has one generator for the whole process.


class Connectivity(NamedTuple):
    """Per node: its number of neighbours, and its component, named by the component's lowest node."""

    neighbors: np.ndarray
    component: np.ndarray

    def in_large_component(self) -> np.ndarray:
        return (np.bincount(self.component) > SMALL_COMPONENT)[self.component]


def find_components(adjacency: Adjacency) -> Connectivity:
    neighbors, parent = np.empty(adjacency.nodes, np.int32), np.arange(adjacency.nodes, dtype=np.int32)
    for start, indptr, indices, _ in adjacency:
        neighbors[start : start + len(indptr) - 1] = np.diff(indptr)
        unite(start, indptr, indices, parent)
    flatten(parent)
    return Connectivity(neighbors, parent)


def find_communities(
    tasks: Tasks, adjacency: Adjacency, connectivity: Handle, seed: int, folder: str
) -> tuple[Handle, Handle]:
    """Each node's community, and the coarse group that it was in, along which a community splits best."""
    level, volume = adjacency, tasks.one("volumes", _volumes, adjacency, connectivity)
    finest = volume
    groupings: list[Handle] = []
    while level.ends > 2 * LEIDEN_EDGES and level.nodes * _EDGES_PER_GROUP > LEIDEN_EDGES:
        group = tasks.one("coarsen", _coarsen, level, volume)
        groups = tasks.run_one("count-groups", _count, group)
        if groups == 0 or groups > 0.95 * level.nodes:
            break
        volume = tasks.one("group-volumes", _group_volumes, group, volume)
        level = contract(tasks, level, group, groups, f"{folder}/level-{len(groupings)}")
        groupings.append(group)
    coarse = tasks.one("leiden", _leiden, level, volume, seed)
    community = tasks.one("project", _project, [*groupings, coarse])
    if groupings:
        community = tasks.one("refine", _refine, adjacency, finest, community)
    return (
        tasks.one("name-communities", _with_small_components, community, connectivity),
        tasks.one("project", _project, groupings or [coarse]),
    )


def carry_communities(tasks: Tasks, adjacency: Adjacency, connectivity: Handle, earlier: Handle) -> Handle:
    """Communities by local moves from `earlier` ones, in which a new node has -1."""
    volume = tasks.one("volumes", _volumes, adjacency, connectivity)
    community = tasks.one("refine", _refine, adjacency, volume, earlier)
    return tasks.one("name-communities", _with_small_components, community, connectivity)


def _volumes(adjacency: Adjacency, connectivity: Connectivity) -> np.ndarray:
    """Weighted degrees, with 0 for the nodes of small components, which take no part."""
    volume = connectivity.neighbors.astype(np.float64)
    for rows in adjacency if adjacency.weighted else ():
        size = len(rows.indptr) - 1
        volume[rows.start : rows.start + size] = np.bincount(rows.sources() - rows.start, rows.weights, size)
    volume[~connectivity.in_large_component()] = 0
    return volume


def _count(group: np.ndarray) -> int:
    return int(group.max()) + 1


def _group_volumes(group: np.ndarray, volume: np.ndarray) -> np.ndarray:
    return np.bincount(group + 1, volume)[1:]


def _renumber(group: np.ndarray) -> np.ndarray:
    """The same groups as 0, 1, ...; -1 stays."""
    used = np.zeros(_count(group) + 1, bool)
    used[group] = True
    number = np.cumsum(used, dtype=np.int32) - 1
    number[-1] = -1
    return number[group]


def _local_moves(
    adjacency: Adjacency, volume: np.ndarray, group: np.ndarray, cap: float, passes: int
) -> np.ndarray:
    """Move nodes between the groups of `group`, in place, and return the kernel's tally."""
    tally = np.zeros((_count(group), 2))
    tally[:, 0] = _group_volumes(group, volume)
    total = volume.sum()
    for _ in range(passes):
        moved = sum(move_nodes(*rows, volume, group, tally, total, cap) for rows in adjacency)
        if moved < _SETTLED * len(group):
            break
    return tally


def _coarsen(adjacency: Adjacency, volume: np.ndarray) -> np.ndarray:
    group = np.arange(adjacency.nodes, dtype=np.int32)
    group[volume == 0] = -1
    cap = _GROUP_CAP * volume.sum()
    tally = _local_moves(adjacency, volume, group, cap, _COARSEN_PASSES)
    single = np.bincount(group + 1) == 1
    single[0] = False
    alone, waiting = single[group + 1], np.full(len(tally), -1, np.int32)
    for rows in adjacency:
        group_leftovers(*rows, alone, group, tally, waiting, cap)
    return _renumber(group)


def _leiden_edges(adjacency: Adjacency, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each edge once; where there are too many, only each node's heaviest."""
    keep_each = max(1, LEIDEN_EDGES // adjacency.nodes) if adjacency.ends > 2 * LEIDEN_EDGES else None
    keys, weights = [], []
    for rows in adjacency:
        src, dst, weight = rows.sources().astype(np.int64), rows.indices, rows.weights_or_ones()
        chosen = np.flatnonzero(volume[src] > 0)
        if keep_each and len(chosen):
            # Heavy beside what chance would give, or every group would keep only its links to hubs.
            order = np.lexsort((volume[src] * volume[dst] / volume.sum() - weight, src))
            rank = np.arange(len(src)) - rows.indptr[src - rows.start]
            chosen = order[(rank < keep_each) & (volume[src] > 0)]
        src, dst = src[chosen], dst[chosen]
        keys.append(np.minimum(src, dst) << 32 | np.maximum(src, dst))
        weights.append(weight[chosen])
    key, first = np.unique(np.concatenate(keys), return_index=True)
    return np.column_stack([key >> 32, key & 0xFFFFFFFF]), np.concatenate(weights)[first]


def _leiden(adjacency: Adjacency, volume: np.ndarray, seed: int) -> np.ndarray:
    import igraph

    edges, weights = _leiden_edges(adjacency, volume)
    community = np.where(volume > 0, np.arange(adjacency.nodes, dtype=np.int32), np.int32(-1))
    if not len(edges):
        return _renumber(community)
    linked, ends = np.unique(edges, return_inverse=True)
    graph = igraph.Graph(len(linked))
    graph.add_edges(ends.reshape(-1, 2))
    unit = weights.mean()
    with _IGRAPH_RANDOM:
        igraph.set_random_number_generator(random.Random(seed))
        try:
            # With degrees as node weights and this resolution, CPM is the original graph's modularity.
            found = graph.community_leiden(
                "CPM",
                weights=(weights / unit).tolist(),
                node_weights=(volume[linked] / unit).tolist(),
                resolution=unit / volume.sum(),
            )
        finally:
            igraph.set_random_number_generator(random)
    community[linked] = linked[found.membership]
    return _renumber(community)


def _project(groupings: list[np.ndarray]) -> np.ndarray:
    """The last level's group of each node of the first."""
    result = groupings[-1]
    for group in reversed(groupings[:-1]):
        result = np.append(result, np.int32(-1))[group]
    return result


def _refine(adjacency: Adjacency, volume: np.ndarray, community: np.ndarray) -> np.ndarray:
    community = community.copy()
    new = community < 0
    community[new] = _count(community) + np.arange(new.sum())
    community[volume == 0] = -1
    _local_moves(adjacency, volume, community, np.inf, _REFINE_PASSES)
    return _renumber(community)


def _with_small_components(community: np.ndarray, connectivity: Connectivity) -> np.ndarray:
    return _renumber(np.where(community < 0, _count(community) + connectivity.component, community))
