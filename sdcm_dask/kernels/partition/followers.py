"""Nodes of few edges that belong in the block of one neighbour, their leader."""

import numpy as np

from sdcm_dask.kernels.jit import kernel

Array = np.ndarray

FOLLOWER_ENDS, _LEADER_ENDS = 8, 32  # At most. A hub's leaves could not all share its block.
# Of a follower's normalised weights, on the edge to its leader. One of three equals is not enough.
_SHARE = 0.34


@kernel
def find_leaders(start: int, indptr: Array, indices: Array, weights: Array, far_neighbors: Array) -> Array:
    """Each row's leader, or its own node. `far_neighbors` counts those of each end's neighbour."""
    leaders = np.arange(start, start + len(indptr) - 1, dtype=np.int32)
    for row in range(len(leaders)):
        leading, strongest, total = 0, 0.0, 0.0
        for end in range(indptr[row], indptr[row + 1]):
            weight = (weights[end] if len(weights) else 1.0) / np.sqrt(far_neighbors[end])
            leading = end if weight > strongest else leading
            strongest = max(weight, strongest)
            total += weight
        if strongest > _SHARE * total and 1 < far_neighbors[leading] <= _LEADER_ENDS:
            leaders[row] = indices[leading]
    return leaders
