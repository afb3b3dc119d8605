"""Nodes of few edges that belong in the block of one neighbour, their leader."""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.vectors import prefetch

Array = np.ndarray

_FOLLOWER_ENDS, _LEADER_ENDS = 8, 32  # At most. A hub's leaves could not all share its block.
_SHARE = (
    0.34  # Of a follower's normalised weights, on the edge to its leader. One of three equals is not enough.
)
_LONGEST_CHAIN = 6


@kernel
def find_leaders(start: int, indptr: Array, indices: Array, weights: Array, neighbors: Array) -> Array:
    """A row of follower and leader for each follower in a shard. `neighbors` counts every node's."""
    pairs, count = np.empty((len(indptr) - 1, 2), np.int32), 0
    for row in range(len(pairs)):
        ahead = min(row + 16, len(pairs) - 1)
        if indptr[ahead + 1] - indptr[ahead] <= _FOLLOWER_ENDS:
            for end in range(indptr[ahead], indptr[ahead + 1]):
                prefetch(neighbors, indices[end])
        if indptr[row + 1] - indptr[row] > _FOLLOWER_ENDS:
            continue
        leader, strongest, total = 0, 0.0, 0.0
        for end in range(indptr[row], indptr[row + 1]):
            weight = (weights[end] if len(weights) else 1.0) / np.sqrt(neighbors[indices[end]])
            leader = indices[end] if weight > strongest else leader
            strongest = max(weight, strongest)
            total += weight
        if strongest > _SHARE * total and 1 < neighbors[leader] <= _LEADER_ENDS:
            pairs[count, 0], pairs[count, 1], count = start + row, leader, count + 1
    return pairs[:count].copy()


@kernel
def follow(block: Array, pairs: Array) -> None:
    """Give each follower its leader's block, in place. A leader may follow another."""
    for _ in range(_LONGEST_CHAIN):
        for k in range(len(pairs)):
            prefetch(block, pairs[min(k + 16, len(pairs) - 1), 1])
            block[pairs[k, 0]] = block[pairs[k, 1]]
