"""Union-find on an array in which no node's parent is above it."""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.vectors import prefetch

Array = np.ndarray

_AHEAD = 64  # Nodes are numbered by a hash, so each neighbour misses the cache unless it is asked for early.


@kernel
def _root(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def unite(start: int, indptr: Array, indices: Array, parent: Array) -> None:
    """Join each row with its lower neighbours. Rows are sorted, and each edge stands in both of its rows."""
    lower = np.empty(len(indices) + _AHEAD, np.int32)
    stops = np.empty(len(indptr) - 1, np.int64)
    count = 0
    for row in range(len(stops)):
        for end in range(indptr[row], indptr[row + 1]):
            lower[count] = indices[end]
            count += indices[end] < start + row
        stops[row] = count
    lower[count : count + _AHEAD] = 0
    for row in range(len(stops)):
        mine = _root(parent, start + row)
        for end in range(stops[row - 1] if row else 0, stops[row]):
            prefetch(parent, lower[end + _AHEAD])
            prefetch(parent, parent[lower[end + _AHEAD // 2]])
            other = _root(parent, np.int64(lower[end]))
            if other != mine:
                parent[max(mine, other)] = min(mine, other)
                mine = min(mine, other)


@kernel
def flatten(parent: Array) -> None:
    """Point every node at its root."""
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]


@kernel
def merged(one: Array, other: Array) -> Array:
    """The flat forest that joins all that either of two joins."""
    parent = one.copy()
    for node in range(len(parent)):
        if other[node] != node:
            mine, theirs = _root(parent, node), _root(parent, np.int64(other[node]))
            parent[max(mine, theirs)] = min(mine, theirs)
    flatten(parent)
    return parent
