"""Modularity communities of a graph that is streamed from disk.

igraph's Leiden sees a graph of at most `LEIDEN_EDGES` edges as it is. A larger one is first coarsened: size-capped
local moves group the nodes, and the groups become the nodes of a smaller graph. Afterwards local moves on the
original graph repair what the coarse view got wrong.

A pass has a few waves of shards. All the nodes of a wave choose at once, from the groups as the last wave left them,
so the result does not depend on the workers. Each process keeps its own copy of the groups, and only choices travel.
"""

import random
import threading
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, Shard, Sharding, read_shard, read_spread, write_spread
from sdcm_dask.graph.partition.components import Connectivity, Volumes
from sdcm_dask.kernels.partition.groups import fill_from_components, gather, group_count, renumbered, sums
from sdcm_dask.kernels.partition.moves import apply_moves, best_groups, strongest_rows
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import save_arrays
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Handle, Tasks

LEIDEN_EDGES = 1_000_000
LEIDEN_BYTES_PER_EDGE = 300

_COARSE_SHARE = 0.25  # Of `LEIDEN_EDGES`, for a coarsened graph, since the other cores wait for Leiden.
_GROUP_CAP = 1 / 2000  # Of the graph's volume.
_EDGES_PER_GROUP = 32  # The fewest strongest edges that stand for a group before Leiden.
_IGRAPH_RANDOM = threading.Lock()  # igraph has one generator for the whole process.
_PASSES, _WAVES = 3, 4
_SETTLED = 0.03  # A pass that moves a smaller share of the nodes is the last.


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


class _Groups(NamedTuple):
    """Each node's group, each group's volume, the most that a group may grow to, and the moves so far."""

    group: np.ndarray
    held: np.ndarray
    cap: float
    moves: int = 0


def move_nodes(
    tasks: Tasks, adjacency: Adjacency, volumes: Handle, start: Handle | None, cap: float = np.inf
) -> Handle:
    """Each node's group, from the groups `start` or from a group for each. `cap` is a share of all the volume."""
    tasks = tasks.pinned(len(adjacency.shards))
    count = _WAVES if start is None else _WAVES // 2  # From a good start, few neighbours move at once.
    waves = [wave for k in range(count) if (wave := adjacency.shards[k::count])]
    copies = min(tasks.processes, len(waves[0]))
    groups = tasks.map("start-moves", _begun, [start] * copies, volumes=volumes, cap=cap)
    before = 0
    for _ in range(_PASSES):
        for wave in waves:
            nearest = [groups[k % copies] for k in range(len(wave))]
            chosen = tasks.map("move-nodes", _choose, wave, nearest, volumes=volumes)
            groups = tasks.map("apply-moves", _moved, groups, chosen=chosen, volumes=volumes)
        del nearest, chosen
        [moves] = tasks.gather(tasks.extract("count-moves", attrgetter("moves"), groups[:1]))
        if moves - before < _SETTLED * adjacency.nodes:
            break
        before = moves
    return tasks.extract("take-groups", attrgetter("group"), groups[:1])[0]


def _begun(group: np.ndarray | None, volumes: Volumes, cap: float) -> _Groups:
    volume = volumes.volume
    most = cap * float(volume.sum(dtype=np.float64)) if np.isfinite(cap) else cap
    if group is not None:
        return _Groups(group, sums(group, volume, group_count(group) + 1).astype(np.float32), most)
    group = np.arange(len(volume), dtype=np.int32)
    group[volume == 0] = -1
    return _Groups(group, volume, most)


def _choose(path: str, groups: _Groups, volumes: Volumes) -> tuple[slice, np.ndarray]:
    start, indptr, indices, weights = read_shard(path)
    own, seen = slice(start, start + len(indptr) - 1), gather(groups.group, indices)
    rows = volumes.volume[own], groups.group[own]
    return own, best_groups(indptr, seen, weights, *rows, groups.held, volumes.resolution, groups.cap)


def _moved(groups: _Groups, chosen: list[tuple[slice, np.ndarray]], volumes: Volumes) -> _Groups:
    group, held = groups.group.copy(), groups.held.copy()
    moves = sum(apply_moves(new, volumes.volume[own], group[own], held) for own, new in chosen)
    return _Groups(group, held, groups.cap, groups.moves + moves)


def contract(
    tasks: Tasks, adjacency: Adjacency, group: Handle, groups: int, volumes: Handle, most: int, folder: str
) -> Adjacency:
    """The graph between groups, in which parallel edges add up. Nodes of group -1 are left out.

    A row keeps only the `most` ends that are strongest beside the groups' `volumes`, and is not sorted.
    """
    sharding = Sharding.of(groups, adjacency.ends // 2)
    shards = sharding.paths(folder)
    where = len(shards), f"{folder}/spread"
    spread = shuffle_by(
        tasks, "contract", _spread_contracted, *where, adjacency.shards, group=group, sharding=sharding
    )
    shared = {"sharding": sharding, "volumes": volumes, "most": most}
    ends = tasks.run("build-contracted", _build_contracted, spread.buckets, shards, **shared)
    files.remove_soon(f"{folder}/spread")
    return Adjacency(groups, sum(ends), True, shards, folder)


def _spread_contracted(out: Buckets, shard: str, group: np.ndarray, sharding: Sharding) -> None:
    start, indptr, indices, weights = read_shard(shard)
    mine = np.repeat(group[start : start + len(indptr) - 1], np.diff(indptr))
    write_spread(out, mine, gather(group, indices), weights, sharding)


def _build_contracted(shard: Bucket, path: str, sharding: Sharding, volumes: Volumes, most: int) -> int:
    start, rows = sharding.rows(shard.number)
    found = Shard(start, *strongest_rows(*read_spread(shard), start, rows, *volumes, most))
    save_arrays(found, path)
    return len(found.indices)
