"""Aggregates: small connected groups of a block's nodes, whose offsets can be moved as one.

Where edges are stiff and the graph is wide, as a road network is, an error that is smooth over many steps costs little
at each node, and iterations remove it slowly. A Newton step with one unknown for each aggregate removes it at once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.kernels.jit import kernel, vector_kernel
from sdcm_dask.kernels.problem import Edges

Array = np.ndarray

MOST_IN_BLOCK, MOST_IN_GRAPH = 1 << 10, 1 << 18
FLOOR = 1e-6
"""The share of the diagonal that is added to it. Along a flatter direction, single precision gives only noise."""

_LEAST_SIZE = 12
_STRONG = 0.25  # A node joins an aggregate only by an edge with this share of the weight of its heaviest.
_MOST_LINKS, _MOST_FILL = 16, 50  # For each aggregate, in the coarse matrix and in its factors.
_LEAST_COVER = 0.95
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
    can_help: bool = True
    """False if many linked nodes are in no aggregate, or if conjugate gradients were slow with the aggregates too."""

    @property
    def are_used(self) -> bool:
        return self.groups > 1

    @property
    def precondition(self) -> bool:
        return self.are_used and self.can_help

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
    linked = (edges.inner_degree > 0) & (free if len(free) else True)
    covers = np.count_nonzero(group) >= _LEAST_COVER * np.count_nonzero(linked)
    found = Aggregates(group, len(links), near, far, links[near, far], bool(covers))
    return (
        found
        if _is_wide(found)
        else Aggregates(np.zeros(nodes, np.uint16), 1, near[:0], far[:0], np.empty(0))
    )


def _is_wide(aggregates: Aggregates) -> bool:
    """Whether they lie as on a map. Links at random fill the factors, which then cost more than they save."""
    if len(aggregates.near) > _MOST_LINKS * aggregates.groups:
        return False
    dominant = 1 + np.bincount(aggregates.near, aggregates.weights, aggregates.groups)
    return bool(_factorised(aggregates, dominant, 1.0).nnz <= _MOST_FILL * aggregates.groups)


def _factorised(aggregates: Aggregates, diagonal: Array, strength: float) -> Any:
    """The LU factors of the `diagonal` less the links times their `strength`."""
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import splu

    groups, near, far, weights = aggregates[1:5]
    matrix = diags_array(diagonal, dtype=float) - coo_array(
        (strength * weights, (near, far)), (groups, groups)
    )
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


class CoarseLevel:
    """A block's aggregates as a preconditioner. They are only sought, by `find`, once iterations prove slow."""

    def __init__(self, aggregates: Aggregates | None, find: Callable[[], Aggregates]) -> None:
        self.aggregates, self._find = aggregates, find

    def switches(self, iteration: int, forcing: float) -> bool:
        """Whether iterations that should shrink their residual by `forcing` had better start again.

        Slow ones start again with the aggregates and, if those do not help, once more without them.
        """
        for_each_digit = iteration / max(-math.log10(forcing), 1)
        if for_each_digit < _SLOW:
            return False
        if self.aggregates is None:
            self.aggregates = self._find()
            return self.aggregates.precondition
        width = math.sqrt(len(self.aggregates.group) / self.aggregates.groups)  # Of an aggregate on a map.
        if not self.aggregates.precondition or for_each_digit < 2 * width:
            return False
        self.aggregates = self.aggregates._replace(can_help=False)
        return True

    def solver(self, diagonal: Callable[[], Array], lam: float) -> Callable[[Array], Array] | None:
        """From the groups' residuals to their Newton step, for a Hessian with this `diagonal`. None if unused."""
        if self.aggregates is None or not self.aggregates.precondition:
            return None
        own = (1 + FLOOR) * self.aggregates.sums(diagonal())
        own[0] = 1
        factors = [_factorised(self.aggregates, column, 2 * lam) for column in own.T]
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
