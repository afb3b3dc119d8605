"""Pack communities into blocks of equal work, and give every node a position."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.kernels.partition import groups
from sdcm_dask.kernels.partition.followers import find_leaders, follow
from sdcm_dask.runtime.formats.arrays import load_arrays, save_arrays
from sdcm_dask.runtime.tasks import Handle, Tasks

_SLACK = 1.08  # A community stays whole if its block then has at most this times the mean work.
_NODE_WORK = 8  # A node's own vectors, in edge ends.
_FOLLOWING_NODES = 10_000  # The least mean size of blocks that followers leave in balance.


class Placement(NamedTuple):
    """Where nodes go. Block j holds the positions from `starts[j]` up to `starts[j + 1]`."""

    starts: np.ndarray
    position: np.ndarray

    def block_of(self, position: np.ndarray) -> np.ndarray:
        """The block that holds each position."""
        block = np.searchsorted(self.starts, position, side="right") - 1
        return block.astype(np.min_scalar_type(len(self.starts)))


def find_followers(tasks: Tasks, adjacency: Adjacency, neighbors: Handle, blocks: int) -> list[Handle]:
    """Pairs of a node and the neighbour that it mostly hangs on.

    Such a pair's offsets move as one. If a cut parts them, each waits for the other, and the worst pair of a large
    graph sets the number of the solver's rounds.
    """
    if blocks == 1 or adjacency.nodes < _FOLLOWING_NODES * blocks:
        return []
    return tasks.map("find-followers", _followers, adjacency.shards, neighbors=neighbors)


def _followers(shard: str, neighbors: np.ndarray) -> np.ndarray:
    return find_leaders(*read_shard(shard), neighbors)


def place_nodes(
    tasks: Tasks,
    neighbors: Handle,
    community: Handle,
    piece: Handle,
    followers: list[Handle],
    blocks: int,
    terms: int,
    nodes: int,
) -> tuple[Handle, Handle]:
    """The `Placement`, and the communities numbered from the largest down. One that is too large splits by `piece`.

    `followers` keep their community, but go to their leaders' blocks. Those after the first `nodes` are shared values.
    They come last in a block, and never have a block or a community to themselves.
    """
    community = tasks.one("rank-communities", _ranked, community, neighbors, terms, nodes)
    block = tasks.one("pack-blocks", _blocks, community, piece, neighbors, followers, blocks, terms, nodes)
    order = tasks.shifted(1).one("order-nodes", _order, community, neighbors)
    return tasks.one("place-nodes", _placement, order, block, nodes), community


def saved_placement(tasks: Tasks, placement: Handle, path: str) -> Handle:
    """The same by way of a file, so that a lost worker does not make the search for communities run again."""
    tasks.run_one("save-placement", save_arrays, placement, path)
    return tasks.one("load-placement", _loaded, path)


def _loaded(path: str) -> Placement:
    return Placement(*load_arrays(path))


def _work(community: np.ndarray, neighbors: np.ndarray, terms: int) -> np.ndarray:
    work = groups.sums(community, neighbors, count := groups.group_count(community))
    work += float(terms + _NODE_WORK) * groups.sizes(community, count)
    return work


def _ranked(community: np.ndarray, neighbors: np.ndarray, terms: int, nodes: int) -> np.ndarray:
    order = np.argsort(-_work(community := _with_a_node(community, nodes), neighbors, terms), kind="stable")
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    return groups.gather(rank, community)


def _blocks(
    community: np.ndarray,
    piece: np.ndarray,
    neighbors: np.ndarray,
    followers: list[np.ndarray],
    blocks: int,
    terms: int,
    nodes: int,
) -> np.ndarray:
    """The lightest block has at most the mean work, so a community within the slack always fits it."""
    if blocks == 1:
        return np.zeros_like(community)
    work = _work(community, neighbors, terms)
    order = groups.stable_order(community, piece, int(np.sum(work > (_SLACK - 1) * work.sum() / blocks)))
    block = groups.pack(community, work, order, neighbors, terms + _NODE_WORK, blocks, _SLACK)
    if followers:
        follow(block, np.concatenate(followers))
    return _with_a_node(block, nodes)


def _order(community: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Within a community, rows of equal length in a run let the processor predict each row's end."""
    return groups.stable_order(community, neighbors, groups.group_count(community))


def _placement(order: np.ndarray, block: np.ndarray, nodes: int) -> Placement:
    count = groups.group_count(block)
    own, values = (groups.sizes(part, count).astype(np.int64) for part in (block[:nodes], block[nodes:]))
    starts = np.append(0, np.cumsum(own + values))
    cursor = np.stack([starts[:-1], starts[:-1] + own])
    return Placement(np.unique(starts), groups.positions(order, block, nodes, cursor))


def _with_a_node(group: np.ndarray, nodes: int) -> np.ndarray:
    """Move the shared values of groups that have none of the first `nodes` into the largest group."""
    if nodes == len(group):
        return group
    sizes = groups.sizes(group[:nodes], groups.group_count(group))
    return groups.gather(np.where(sizes > 0, np.arange(len(sizes)), sizes.argmax()).astype(np.int32), group)
