"""Give every node a position in its block."""

from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.graph.disk_arrays import (
    DiskArray,
    Piece,
    compute_pieces,
    new_name,
    save_piece,
    scatter,
    windows,
)
from sdcm_dask.graph.partition.packing import Packed
from sdcm_dask.kernels.partition.followers import FOLLOWER_ENDS, find_leaders
from sdcm_dask.kernels.partition.groups import stable_order
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks

_FOLLOWING_NODES = 10_000  # The least mean size of blocks that followers leave in balance.
_LONGEST_CHAIN = 6


class Placement(NamedTuple):
    """Where nodes go. Block j holds the positions from `starts[j]` up to `starts[j + 1]`."""

    starts: np.ndarray
    position: DiskArray
    neighbors: DiskArray
    """How many the node at each position has."""

    def block_of(self, position: np.ndarray) -> np.ndarray:
        """The block that holds each position."""
        block = np.searchsorted(self.starts, position, side="right") - 1
        return block.astype(np.min_scalar_type(len(self.starts)))


def find_followers(tasks: Tasks, adjacency: Adjacency, neighbors: DiskArray, blocks: int) -> DiskArray | None:
    """For each node, the neighbour that it mostly hangs on, or itself.

    Such a pair's offsets move as one. If a cut parts them, each waits for the other, and the worst pair of a large
    graph sets the number of the solver's rounds.
    """
    if blocks == 1 or adjacency.nodes < _FOLLOWING_NODES * blocks:
        return None
    return compute_pieces(
        tasks,
        "find-followers",
        _leaders,
        adjacency.spans,
        adjacency.working,
        adjacency.shards,
        neighbors=neighbors,
    )


def _leaders(span: slice, shard: str, neighbors: DiskArray) -> np.ndarray:
    rows = read_shard(shard).of_rows(neighbors.read(span) <= FOLLOWER_ENDS)
    return find_leaders(*rows, neighbors.at(rows.indices))


def place_nodes(
    tasks: Tasks,
    packed: Packed,
    neighbors: DiskArray,
    leader: DiskArray | None,
    blocks: int,
    nodes: int,
    folder: str,
) -> Placement:
    """A follower keeps its community, but goes to its leader's block.

    The nodes after the first `nodes` are shared values. They come last in a block, and never have one to themselves.
    """
    size, shared = (
        len(neighbors),
        {"packed": packed, "neighbors": neighbors, "leader": leader, "nodes": nodes},
    )
    buckets, counts = shuffle_by(
        tasks, "sort-by-block", _by_block, blocks, new_name(folder), windows(size), **shared
    )
    members, own = np.sum(counts, axis=0)
    home = np.where(own > 0, np.arange(blocks), own.argmax())
    merged = [np.flatnonzero(home == block) for block in np.flatnonzero(own)]
    starts = np.cumsum([0, *(members[parts].sum() for parts in merged)])
    sources = [tuple(buckets[part] for part in parts) for parts in merged]
    spans, name = list(starmap(slice, pairwise(starts.tolist()))), new_name(folder)
    positions = scatter(
        tasks, "order-nodes", _positions, size, folder, sources, spans, nodes=nodes, name=name
    )
    in_order = DiskArray([Piece.named(name, span, np.int32) for span in spans])
    return Placement(starts, positions.combined(tasks, "place-nodes", np.add, 0, folder), in_order)


def _by_block(
    out: Buckets, span: slice, packed: Packed, neighbors: DiskArray, leader: DiskArray | None, nodes: int
) -> list[np.ndarray]:
    """Returns how many go to each block: with the shared values, and without."""
    node, block = np.arange(span.start, span.stop, dtype=np.int32), packed.block.read(span)
    if leader is not None:
        followers = np.flatnonzero((first := leader.read(span)) != node)
        block[followers] = packed.block.at(_last_leaders(first[followers], leader))
    columns = {"node": node, "community": packed.community.read(span), "neighbors": neighbors.read(span)}
    out.write(pa.table(columns), block)
    return [np.bincount(part, minlength=out.count) for part in (block, block[: max(nodes - span.start, 0)])]


def _last_leaders(first: np.ndarray, leader: DiskArray) -> np.ndarray:
    """A leader may follow another. Of two that follow each other, the lower leads."""
    for _ in range(_LONGEST_CHAIN - 1):
        first = leader.at(first)
    return np.minimum(first, leader.at(first))


def _positions(
    buckets: tuple[Bucket, ...], span: slice, nodes: int, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """A block's nodes and their positions. Their numbers of neighbours are saved under `name`.

    Within a community, rows of equal length in a run let the processor predict each row's end.
    """
    table = pa.concat_tables(bucket.read() for bucket in buckets)
    node, community, neighbors = (column.to_numpy() for column in table.columns)
    order = stable_order((node >= nodes).view(np.uint8), community, neighbors)
    save_piece(neighbors[order], name, span.start)
    return node[order], np.arange(span.start, span.stop, dtype=np.int32)
