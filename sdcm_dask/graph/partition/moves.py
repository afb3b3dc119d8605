"""Local moves: each node in turn joins the neighbouring group that raises modularity most.

A pass has a few waves of shards. All the nodes of a wave choose at once, from the groups as the last wave left them,
so the result does not depend on the workers. The nodes' groups are on disk, and only the groups' volumes are in memory.
"""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.graph.disk_arrays import DiskArray, Piece, new_name, save_piece
from sdcm_dask.graph.partition.components import Volumes
from sdcm_dask.kernels.partition.groups import add_up
from sdcm_dask.kernels.partition.moves import apply_moves, best_groups
from sdcm_dask.runtime.tasks import Tasks

_SETTLED = 0.03  # A pass that moves a smaller share of the nodes is the last.
_SPREADING = 0.001  # Unless it gives more than this share their first group.


class Grouping(NamedTuple):
    """Each node's `group`, which is below `groups`, or -1 for none. Its pieces are the graph's shards."""

    group: DiskArray
    groups: int

    def sums(self, values: DiskArray) -> np.ndarray:
        """The sum of the nodes' values in each group, and last that of the nodes without one."""
        totals = np.zeros(self.groups + 1)
        for span in self.group.spans:
            add_up(self.group.read(span), values.read(span).astype(np.float64), totals)
        return totals


class Schedule(NamedTuple):
    """The most `passes` once the groups have spread, their `waves`, and the largest share of all volume for a group."""

    passes: int
    waves: int
    cap: float


class _State(NamedTuple):
    """The groups and their volumes. So far there were `moves`, of which so many `reached` a node without a group."""

    group: DiskArray
    held: np.ndarray
    moves: int = 0
    reached: int = 0


def move_nodes(
    tasks: Tasks, adjacency: Adjacency, volumes: Volumes, start: Grouping, schedule: Schedule
) -> Grouping:
    """The groups after some passes from `start`."""
    most, waves, cap = schedule
    state = tasks.one("start-moves", _begun, start, volumes)
    shared = {"volumes": volumes, "cap": cap * volumes.total if np.isfinite(cap) else cap}
    passes, before = 0, np.zeros(2)
    while True:
        for wave in filter(None, (adjacency.shards[k::waves] for k in range(waves))):
            chosen = tasks.map(
                "move-nodes", _choose, wave, state=state, name=new_name(adjacency.working), **shared
            )
            state = tasks.one("apply-moves", _moved, state, chosen, volumes)
        [(group, *counts)] = tasks.gather(
            tasks.extract("count-moves", attrgetter("group", "moves", "reached"), [state])
        )
        moved, reached = (counts - before) / adjacency.nodes
        passes, before = passes + 1, np.array(counts)
        if (passes >= most or moved < _SETTLED) and reached < _SPREADING:
            return Grouping(group, start.groups)


def _begun(start: Grouping, volumes: Volumes) -> _State:
    held = start.sums(volumes.volume).astype(np.float32)
    held[-1] = np.inf
    return _State(start.group, held)


def _choose(shard: str, state: _State, volumes: Volumes, cap: float, name: str) -> Piece:
    rows = read_shard(shard)
    own = volumes.volume.read(rows.span), state.group.read(rows.span)
    seen = state.group.at(rows.indices)
    chosen = best_groups(rows.indptr, seen, rows.weights, *own, state.held, volumes.resolution, cap)
    return save_piece(chosen, name, rows.start)


def _moved(state: _State, chosen: list[Piece], volumes: Volumes) -> _State:
    group, held, counts = state.group.replaced(chosen), state.held.copy(), [state.moves, state.reached]
    for piece in chosen:
        span = slice(piece.start, piece.stop)
        counts = np.add(
            counts, apply_moves(group.read(span), volumes.volume.read(span), state.group.read(span), held)
        )
    return _State(group, held, *counts)
