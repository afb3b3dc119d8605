"""Modularity communities of a graph that is streamed from disk.

igraph's Leiden sees a graph of at most `LEIDEN_EDGES` edges as it is. A larger one is first coarsened: size-capped
local moves group the nodes, and the groups become the nodes of a smaller graph. Afterwards local moves on the
original graph repair what the coarse view got wrong.
"""

import random
import threading
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency
from sdcm_dask.graph.partition.components import Connectivity, Volumes
from sdcm_dask.graph.partition.contraction import contract
from sdcm_dask.graph.partition.moves import move_nodes
from sdcm_dask.kernels.partition.groups import fill_from_components, gather, group_count, renumbered, sums
from sdcm_dask.runtime.tasks import Handle, Tasks

LEIDEN_EDGES = 1_000_000
LEIDEN_BYTES_PER_EDGE = 300

_COARSE_SHARE = 0.25  # Of `LEIDEN_EDGES`, for a coarsened graph, since the other cores wait for Leiden.
_GROUP_CAP = 1 / 2000  # Of the graph's volume.
_EDGES_PER_GROUP = 32  # The fewest strongest edges that stand for a group before Leiden.
_IGRAPH_RANDOM = threading.Lock()  # igraph has one generator for the whole process.


class Draft(NamedTuple):
    """Each node's first community, which local moves improve unless it is `final`.

    `piece` is the coarse group that the node was in, along which a community splits best.
    """

    community: Handle
    piece: Handle
    final: bool = False


def find_communities(tasks: Tasks, adjacency: Adjacency, connectivity: Connectivity, seed: int) -> Draft:
    """Coarsen the graph, and start Leiden on it. This returns while Leiden runs, so other tasks can run beside it."""
    level, volumes, groupings = adjacency, connectivity.volumes, list[Handle]()
    budget, done = int(_COARSE_SHARE * LEIDEN_EDGES), adjacency.ends <= 2 * LEIDEN_EDGES
    while not done:
        group = tasks.one("number-groups", renumbered, move_nodes(tasks, level, volumes, None, _GROUP_CAP))
        if not (groups := tasks.run_one("count-groups", group_count, group)):
            break
        volumes = tasks.one("group-volumes", _group_volumes, group, volumes)
        done = groups * _EDGES_PER_GROUP <= budget or groups > 0.95 * level.nodes
        for_leiden = min(max(_EDGES_PER_GROUP, budget // groups), LEIDEN_EDGES // groups) or 1
        folder = f"{adjacency.folder}/level-{len(groupings)}"
        level = contract(tasks, level, group, groups, volumes, for_leiden if done else groups, folder)
        groupings, done = [*groupings, group], done or level.ends <= budget
    coarse = tasks.one("leiden", _leiden, level, volumes, seed)
    if not groupings:
        return Draft(coarse, coarse, final=True)
    piece = tasks.shifted(1).one("project", _project, groupings)
    return Draft(tasks.one("project", _project, [piece, coarse]), piece)


def carry_communities(tasks: Tasks, connectivity: Connectivity, earlier: Handle) -> Draft:
    """From `earlier` communities, in which a new node has -1."""
    return Draft(tasks.one("add-new-nodes", _with_new_nodes, earlier, connectivity.volumes), earlier)


def finish_communities(
    tasks: Tasks, adjacency: Adjacency, connectivity: Connectivity, draft: Draft
) -> Handle:
    """Each node's community. A small component is one."""
    community = (
        draft.community
        if draft.final
        else move_nodes(tasks, adjacency, connectivity.volumes, draft.community)
    )
    return tasks.one("name-communities", _with_small_components, community, connectivity.component)


def _group_volumes(group: np.ndarray, volumes: Volumes) -> Volumes:
    return volumes._replace(volume=sums(group, volumes.volume, group_count(group)).astype(np.float32))


def _leiden_edges(adjacency: Adjacency, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each edge once, and its weight."""
    keys, weights = [np.empty(0, np.int64)], [np.empty(0)]
    for rows in adjacency if volume.any() else ():
        src = rows.sources().astype(np.int64)
        chosen = np.flatnonzero(volume[src] > 0)
        src, dst = src[chosen], rows.indices[chosen]
        keys.append(np.minimum(src, dst) << 32 | np.maximum(src, dst))
        weights.append(rows.weights_or_ones()[chosen])
    key, first = np.unique(np.concatenate(keys), return_index=True)
    return np.column_stack([key >> 32, key & 0xFFFFFFFF]), np.concatenate(weights)[first]


def _leiden(adjacency: Adjacency, volumes: Volumes, seed: int) -> np.ndarray:
    import igraph

    volume = volumes.volume
    edges, weights = _leiden_edges(adjacency, volume)
    community = np.where(volume > 0, np.arange(adjacency.nodes, dtype=np.int32), np.int32(-1))
    if not len(edges):
        return renumbered(community)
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
                node_weights=volume[linked].tolist(),
                resolution=volumes.resolution / unit,
            )
        finally:
            igraph.set_random_number_generator(random)
    community[linked] = linked[found.membership]
    return renumbered(community)


def _project(groupings: list[np.ndarray]) -> np.ndarray:
    """The last level's group of each node of the first."""
    result = groupings[-1]
    for group in reversed(groupings[:-1]):
        result = gather(np.append(result, np.int32(-1)), group)
    return result


def _with_new_nodes(earlier: np.ndarray, volumes: Volumes) -> np.ndarray:
    community, new = earlier.copy(), earlier < 0
    community[new] = group_count(earlier) + np.arange(new.sum())
    community[volumes.volume == 0] = -1
    return community


def _with_small_components(community: np.ndarray, component: np.ndarray) -> np.ndarray:
    community = renumbered(community)
    fill_from_components(community, component, group_count(community))
    return community
