"""Local moves of nodes between groups, shard by shard in parallel.

A pass has a few waves of shards. All the nodes of a wave choose at once, from the groups as the last wave left them,
so the result does not depend on the workers. Each process keeps its own copy of the groups, and only choices travel.
"""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.graph.partition.components import Volumes
from sdcm_dask.kernels.partition.groups import gather, group_count, sums
from sdcm_dask.kernels.partition.moves import apply_moves, best_groups
from sdcm_dask.runtime.tasks import Handle, Tasks

_PASSES, _WAVES = 3, 4
_SETTLED = 0.03  # A pass that moves a smaller share of the nodes is the last.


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
