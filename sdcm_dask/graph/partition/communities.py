"""Modularity communities of a graph that is streamed from disk.

igraph's Leiden sees a graph of at most `LEIDEN_EDGES` edges as it is. A larger one is first coarsened: size-capped
local moves group the nodes, and the groups become the nodes of a smaller graph. Afterwards local moves on the
original graph repair what the coarse view got wrong. Only seeds start groups. They are the first nodes, which
are a random sample, and never more than the core.
"""

import random
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, Shard, read_shard, shard_paths, shard_spans, write_shard
from sdcm_dask.graph.disk_arrays import DiskArray, new_name, save_in_turn
from sdcm_dask.graph.partition.components import Connectivity, Volumes
from sdcm_dask.graph.partition.moves import Grouping, Schedule, move_nodes
from sdcm_dask.kernels.lookups import gather
from sdcm_dask.kernels.partition.groups import group_count, renumbered
from sdcm_dask.kernels.partition.moves import strongest_rows
from sdcm_dask.networks.edge_ends import EndsFile, read_ends, write_ends
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Handle, Tasks

LEIDEN_EDGES = 1_000_000
LEIDEN_BYTES_PER_EDGE = 300

_COARSE_SHARE = 0.25  # Of `LEIDEN_EDGES`, for a coarsened graph, since the other cores wait for Leiden.
_EDGES_PER_GROUP = 32  # The fewest strongest edges that stand for a group before Leiden.
_MOST_ENDS = 256  # That a group keeps on the levels before. Weaker ones would be most of what is written.
_IGRAPH_RANDOM = threading.Lock()  # igraph has one generator for the whole process.
_FEWEST_SEEDS = 1 << 14
_COARSENING = Schedule(passes=3, waves=4, cap=1 / 2000)
# From a good start, few neighbours move at once. Only noisy communities take more than a pass or two to settle.
_REFINING = Schedule(passes=8, waves=2, cap=np.inf)


class Draft(NamedTuple):
    """Each node's first community, which local moves improve unless it is `final`.

    `piece` is the coarse group that the node was in, along which a community splits best.
    """

    community: Grouping
    piece: Grouping
    final: bool = False


def find_communities(tasks: Tasks, adjacency: Adjacency, connectivity: Connectivity, seed: int) -> Handle:
    """Coarsen the graph, and start Leiden on it. Returns a handle of the `Draft`, while Leiden still runs."""
    level, volumes, groupings, folder = adjacency, connectivity.volumes, list[Grouping](), adjacency.working
    budget = int(_COARSE_SHARE * LEIDEN_EDGES)
    done = adjacency.ends <= 2 * LEIDEN_EDGES and adjacency.nodes == connectivity.core
    while not done:
        seeds = level.nodes if groupings else _seed_count(level, connectivity.core)
        start = tasks.run_one("seed-groups", _seeded, volumes, level.spans, seeds, folder)
        moved = move_nodes(tasks, level, volumes, start, _COARSENING)
        grouping, volumes = tasks.run_one("number-groups", _as_nodes, moved, volumes, folder)
        if not (groups := grouping.groups):
            return tasks.share(Draft(grouping, grouping, final=True))
        done = groups * _EDGES_PER_GROUP <= budget or groups > 0.95 * level.nodes
        for_leiden = min(max(_EDGES_PER_GROUP, budget // groups), LEIDEN_EDGES // groups) or 1
        level = contract(
            tasks, level, grouping, volumes, for_leiden if done else _MOST_ENDS, new_name(folder)
        )
        groupings, done = [*groupings, grouping], done or level.ends <= budget
    return tasks.one("leiden", _leiden_draft, level, volumes, tuple(groupings), seed, folder)


def carry_communities(tasks: Tasks, connectivity: Connectivity, earlier: DiskArray, folder: str) -> Handle:
    """A handle of the `Draft` that has the `earlier` communities, in which a new node has -1."""
    return tasks.one("add-new-nodes", _carried, earlier, connectivity, folder)


def refine_communities(tasks: Tasks, adjacency: Adjacency, volumes: Volumes, draft: Draft) -> Grouping:
    return (
        draft.community if draft.final else move_nodes(tasks, adjacency, volumes, draft.community, _REFINING)
    )


def _seed_count(graph: Adjacency, core: int) -> int:
    """So many that a node has about one seed among its neighbours. More only make groups that need another level."""
    return min(max(graph.nodes**2 // max(graph.ends, 1), _FEWEST_SEEDS), core)


def _seeded(volumes: Volumes, spans: list[slice], seeds: int, folder: str) -> Grouping:
    """A group for each seed that has volume."""

    def groups(span: slice) -> np.ndarray:
        nodes = np.arange(span.start, span.stop, dtype=np.int32)
        return np.where((nodes < seeds) & (volumes.volume.read(span) > 0), nodes, np.int32(-1))

    return Grouping(save_in_turn(map(groups, spans), folder), seeds)


def _renamed(grouping: Grouping, names: np.ndarray, folder: str) -> Grouping:
    """With group g as `names[g]`."""
    with_none = np.append(names, np.int32(-1))
    renamed = save_in_turn((gather(with_none, group) for group in grouping.group), folder)
    return Grouping(renamed, group_count(names))


def _as_nodes(grouping: Grouping, volumes: Volumes, folder: str) -> tuple[Grouping, Volumes]:
    """Number the groups that have a node, and give their volumes."""
    volume = grouping.sums(volumes.volume)[:-1].astype(np.float32)
    names = np.cumsum(volume > 0, dtype=np.int32) - np.int32(1)
    return _renamed(grouping, names, folder), volumes._replace(
        volume=save_in_turn([volume[volume > 0]], folder)
    )


def _leiden_draft(
    level: Adjacency, volumes: Volumes, groupings: Sequence[Grouping], seed: int, folder: str
) -> Draft:
    """Leiden's communities of the last level, for the nodes of the first."""
    community = _leiden(level, volumes, seed)
    if not groupings:
        found = Grouping(save_in_turn([community], folder), group_count(community))
        return Draft(found, found, final=True)
    piece = np.arange(groupings[0].groups, dtype=np.int32)
    for grouping in groupings[1:]:
        piece = grouping.group.at(piece)
    return Draft(
        _renamed(groupings[0], gather(community, piece), folder), _renamed(groupings[0], piece, folder)
    )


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

    volume = volumes.volume.read()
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


def _carried(earlier: DiskArray, connectivity: Connectivity, folder: str) -> Draft:
    """A new node of the core starts a community. Those with numbers beyond the core are small, and count as new."""
    core, volume = connectivity.core, connectivity.volumes.volume
    count = min(max(map(group_count, earlier)), core)

    def communities(span: slice) -> np.ndarray:
        known, nodes = earlier.read(span), np.arange(span.start, span.stop, dtype=np.int32)
        own = np.where(nodes < core, nodes + count, -1)
        return np.where(volume.read(span) > 0, np.where((known >= 0) & (known < count), known, own), -1)

    carried = Grouping(save_in_turn(map(communities, volume.spans), folder), count + core)
    return Draft(carried, carried)


def contract(
    tasks: Tasks, adjacency: Adjacency, grouping: Grouping, volumes: Volumes, most: int, folder: str
) -> Adjacency:
    """The graph between groups, in which parallel edges add up. Nodes without a group are left out.

    A row keeps only the `most` ends that are strongest beside the groups' `volumes`, and is not sorted.
    """
    paths = [f"{folder}/ends-{k}" for k in range(len(adjacency.shards))]
    sources = tasks.run("contract", _contracted_ends, adjacency.shards, paths, grouping=grouping)
    spans = shard_spans(grouping.groups, sum(source.ends for source in sources))
    shards, shared = shard_paths(folder, spans), {"sources": tuple(sources), "volumes": volumes, "most": most}
    ends = tasks.run("build-contracted", _build_contracted, spans, shards, **shared)
    files.remove_soon(*paths)
    return Adjacency(spans, sum(ends), True, shards, folder)


def _contracted_ends(shard: str, path: str, grouping: Grouping) -> EndsFile:
    rows = read_shard(shard)
    mine = np.repeat(grouping.group.read(rows.span), np.diff(rows.indptr))
    return write_ends(mine, grouping.group.at(rows.indices), rows.weights, grouping.groups, path, "float32")


def _build_contracted(
    span: slice, path: str, sources: Sequence[EndsFile], volumes: Volumes, most: int
) -> int:
    ends = read_ends(sources, span.start, span.stop)
    indptr, indices, weights = strongest_rows(
        *ends, span.start, span.stop - span.start, volumes.volume.read(), volumes.resolution, most
    )
    write_shard(Shard(span.start, indptr, indices, weights.astype(np.float32)), path)
    return len(indices)
