"""Aggregates: small connected groups of a block's nodes, whose offsets can be moved as one.

Where edges are stiff and the graph is wide, as a road network is, an error that is smooth over many steps costs little
at each node, and iterations remove it slowly. A Newton step with one unknown for each aggregate removes it at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.jit import kernel, vector_kernel
from sdcm_dask.kernels.problem import Edges

Array = np.ndarray

MOST_IN_BLOCK, MOST_IN_GRAPH = 1 << 10, 1 << 18
FLOOR = 1e-6
"""The share of the diagonal that is added to it. Along a flatter direction, single precision gives only noise."""

_LEAST_SIZE = 12
_STRONG = 0.25  # A node joins an aggregate only by an edge with this share of the weight of its heaviest.
_MOST_LINKS = (
    32  # Of an aggregate, on average. With more, the graph is not wide, and the aggregates are not used.
)
_SLOW = 24  # Conjugate-gradient iterations for each digit that they gain.


class Aggregates(NamedTuple):
    """Each node's `group`, where group 0 is no aggregate, and the weights of the inner edges between groups.

    `groups` counts group 0 too. Each pair is listed in both directions, and each group with itself.
    """

    group: Array
    groups: int
    near: Array
    far: Array
    weights: Array

    @property
    def are_used(self) -> bool:
        return self.groups > 1

    def sums(self, values: Array) -> Array:
        """Groups by columns, from nodes by columns or from one vector. Group 0 gets 0."""
        return _group_sums(self.group, values.reshape(len(self.group), -1), self.groups)


def most_aggregates(blocks: int) -> int:
    """The most groups that each of so many blocks may have."""
    return max(min(MOST_IN_BLOCK, MOST_IN_GRAPH // blocks), 2)


def find_aggregates(edges: Edges, free: Array, most: int) -> Aggregates:
    """At most `most` groups. Nodes that are not `free`, and the smallest components, are in none."""
    nodes = len(edges.scale)
    size = max(_LEAST_SIZE, math.ceil(1.25 * nodes / most))
    grown = _grow(*edges.inner, edges.scale, free if len(free) else np.ones(nodes, bool), size)
    sizes = np.bincount(grown)
    sizes[(2 * sizes < _LEAST_SIZE) & (np.bincount(grown, edges.cut_degree) == 0)] = sizes[0] = 0
    kept = np.argsort(-sizes, kind="stable")[: min(most - 1, np.count_nonzero(sizes))]
    number = np.zeros(len(sizes), np.uint16)
    number[kept] = np.arange(1, len(kept) + 1)
    links = _links(*edges.inner, edges.scale, group := number[grown], len(kept) + 1)
    links[0] = links[:, 0] = 0
    near, far = np.nonzero(links)
    if len(near) > _MOST_LINKS * len(links):
        return Aggregates(np.zeros(nodes, np.uint16), 1, near[:0], far[:0], np.empty(0))
    return Aggregates(group, len(links), near, far, links[near, far])


class CoarseLevel:
    """A block's aggregates as a preconditioner. They are only sought, by `find`, once iterations prove slow."""

    def __init__(self, aggregates: Aggregates | None, find: Callable[[], Aggregates]) -> None:
        self.aggregates, self._find = aggregates, find

    def takes_over(self, iteration: int, forcing: float) -> bool:
        """Whether iterations that should shrink their residual by `forcing` had better start again, with this."""
        if self.aggregates is not None or iteration < _SLOW * max(-math.log10(forcing), 1):
            return False
        self.aggregates = self._find()
        return self.aggregates.are_used

    def solver(self, diagonal: Callable[[], Array], lam: float) -> Callable[[Array], Array] | None:
        """From the groups' residuals to their Newton step, for a Hessian with this `diagonal`. None if unused."""
        if self.aggregates is None or not self.aggregates.are_used:
            return None
        from scipy.sparse import coo_array, diags_array
        from scipy.sparse.linalg import splu

        _, count, near, far, weights = self.aggregates
        links, own = (
            coo_array((2 * lam * weights, (near, far)), (count, count)),
            self.aggregates.sums(diagonal()),
        )
        own[0] = 1
        matrices = ((diags_array((1 + FLOOR) * column) - links).tocsc() for column in own.T)
        factors = [splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}) for matrix in matrices]
        return lambda sums: np.column_stack(
            [one.solve(side) for one, side in zip(factors, sums.T, strict=True)]
        )


@kernel
def _grow(indptr: Array, indices: Array, weights: Array, scale: Array, free: Array, size: int) -> Array:
    """Grow groups breadth first up to `size`. Then those of at least half that size take in the others' nodes."""
    nodes = len(scale)
    least = np.zeros(nodes, np.float32)
    for node in range(nodes):
        for end in range(indptr[node], indptr[node + 1]):
            weight = (weights[end] if len(weights) else 1.0) * scale[indices[end]]
            least[node] = max(least[node], _STRONG * weight)
    graph = indptr, indices, weights, scale, least
    group, queue = np.zeros(nodes, np.int32), np.empty(nodes, np.int32)
    ungrouped, unsettled = free.copy(), free.copy()
    settled = count = 0
    for seed in range(nodes):
        if ungrouped[seed]:
            count += 1
            group[seed], ungrouped[seed], queue[settled] = count, False, seed
            length = _spread(graph, group, ungrouped, queue[settled:], 1, size)
            if 2 * length >= size:
                for k in range(settled, settled + length):
                    unsettled[queue[k]] = False
                settled += length
    _spread(graph, group, unsettled, queue, settled, nodes)
    return group


@kernel
def _spread(
    graph: tuple[Array, ...], group: Array, is_open: Array, queue: Array, length: int, most: int
) -> int:
    """Pass the groups of the first `length` nodes of the `queue` on to open nodes, until it has about `most`."""
    indptr, indices, weights, scale, least = graph
    head = 0
    while head < length < most:
        node = queue[head]
        head += 1
        for end in range(indptr[node], indptr[node + 1]):
            other = indices[end]
            if is_open[other] and (weights[end] if len(weights) else 1.0) * scale[node] >= least[other]:
                group[other], is_open[other], queue[length] = group[node], False, other
                length += 1
    return length


@kernel
def _links(indptr: Array, indices: Array, weights: Array, scale: Array, group: Array, count: int) -> Array:
    links = np.zeros((count, count))
    for node in range(len(group)):
        for end in range(indptr[node], indptr[node + 1]):
            weight = np.float64(weights[end] if len(weights) else 1.0) * scale[indices[end]]
            links[group[node], group[indices[end]]] += weight * scale[node]
    return links


@kernel
def _group_sums(group: Array, values: Array, count: int) -> Array:
    sums = np.zeros((count, values.shape[1]))
    for node in range(len(group)):
        for column in range(values.shape[1]):
            sums[group[node], column] += values[node, column]
    sums[0] = 0
    return sums


@kernel
def scaled_sums(group: Array, values: Array, scale: Array, count: int) -> Array:
    """As `Aggregates.sums`, of one vector times `scale`, for a run of nodes."""
    sums = np.zeros((count, 1))
    for node in range(len(group)):
        sums[group[node], 0] += values[node] * scale[node]
    sums[0, 0] = 0
    return sums


@vector_kernel
def add_to_direction(moves: Array, group: Array, scale: Array, diagonal: Array, p: Array, mp: Array) -> None:
    """Add the groups' `moves` to the vectors of `passes.next_direction`."""
    for node in range(len(group)):
        p[node] += moves[group[node]] * scale[node]
        mp[node] += moves[group[node]] * diagonal[node] / scale[node]
