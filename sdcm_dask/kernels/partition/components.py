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
def lower_ends(start: int, indptr: Array, indices: Array) -> tuple[Array, Array]:
    """The same rows with only their lower neighbours, which has each edge once."""
    lower, bounds, count = np.empty(len(indices) + 1, np.int32), np.zeros(len(indptr), np.int64), 0
    for row in range(len(indptr) - 1):
        for end in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            lower[np.uint64(count)] = indices[end]
            count += indices[end] < start + row
        bounds[row + 1] = count
    return bounds, lower[:count]


@kernel
def unite(rows: Array, indptr: Array, neighbors: Array, parent: Array) -> None:
    """Join each of the `rows` with its neighbours. Rows beyond `parent` are left out."""
    last = len(neighbors) - 1
    for k, row in enumerate(rows):
        if row >= len(parent):
            continue
        mine = _root(parent, np.int64(row))
        for end in range(indptr[k], indptr[k + 1]):
            prefetch(parent, neighbors[min(end + _AHEAD, last)])
            prefetch(parent, parent[min(neighbors[min(end + _AHEAD // 2, last)], len(parent) - 1)])
            other = _root(parent, np.int64(neighbors[end]))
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
