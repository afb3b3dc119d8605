"""Gibbs sampling of one block's latent classes z, and edge marginals from the draws.

    log P(z) = sum_edges 1(z_i = z_j = t) a_ij (J u_i u_j - lam (b_it - b_jt)^2)
               + sum_i field[i, z_i] + constant

The factor u, called `rescale`, turns the problem's weights into normalised ones: e_ij = a_ij u_i u_j. No
potential is stored. Each node keeps the sum of its own, so a sweep reads the edges only of the nodes that change
class. Arrays here are nodes by classes.
"""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.jit import inlined_kernel, kernel
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.kernels.sparse import Sparse, inverse_root
from sdcm_dask.kernels.splitmix import STEP, mix
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.kernels.vectors import prefetch

Array = np.ndarray

CLASS = np.uint16
WORD = 64
ONE_COMMUNITY = np.empty(0, np.int32)
NO_LIKELIHOOD = np.empty((0, 0), np.float32)
_RUN_ENDS, _MOST_RUNS = 2_000_000, 16
_TWO = np.uint64(2)
_AHEAD = np.uint64(192)  # Edge ends. A far node is not in the cache, unless it is asked for so early.
_NODES_AHEAD, _LINE_ENDS = np.uint64(4096), np.uint64(16)


class Potentials(NamedTuple):
    """What gives the potentials of a block's inner edges. An edge between `communities` has none.

    A row of `nodes` has all that is needed of a neighbour: its scale, its scale times u, and its offsets.
    """

    indptr: Array
    indices: Array
    weights: Array
    nodes: Array
    communities: Array
    coupling: float
    lam: float

    @classmethod
    def of(
        cls, edges: Edges, offsets: Array, communities: Array, coupling: float, lam: float
    ) -> "Potentials":
        nodes = np.empty((len(offsets), 2 + offsets.shape[1]), np.float32)
        nodes[:, 0], nodes[:, 1], nodes[:, 2:] = edges.scale, edges.scale * rescale(edges), offsets
        return cls(*edges.inner, nodes, communities, float(coupling), float(lam))


def rescale(edges: Edges) -> Array:
    return inverse_root(edges.inner.counts() + edges.cut.counts()) / edges.scale


def run_count(ends: int) -> int:
    return int(min(_MOST_RUNS, 2 ** int(np.log2(max(ends / _RUN_ENDS, 1)))))


def runs_of(inner: Sparse) -> list[tuple[int, int]]:
    """The first and the last node of each run that one thread samples. They depend on the edges alone."""
    runs = run_count(len(inner.indices))
    marks = np.searchsorted(
        inner.indptr, np.linspace(0, len(inner.indices), runs + 1)[1:-1].astype(np.uint32)
    )
    return list(pairwise([0, *marks.tolist(), len(inner.indptr) - 1]))


@inlined_kernel
def _later(indices: Array, end: np.uint64) -> np.uint64:
    return np.uint64(indices[min(np.uint64(end) + _AHEAD, np.uint64(len(indices) - 1))])


@kernel
def add_inner(first: int, last: int, field: Array, classes: Array, on: Potentials) -> None:
    """Add to a run's field the potentials of its inner edges, given the classes of their far ends."""
    indptr, indices, weights, nodes, communities, coupling, lam = on
    flat, width = nodes.ravel(), np.uint64(nodes.shape[1])
    for i in range(np.uint64(first), np.uint64(last)):
        attraction, repulsion = coupling * nodes[i, 1], lam * nodes[i, 0]
        for end in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
            j, early = indices[end], _later(indices, end)
            prefetch(flat, early * width)
            prefetch(classes, early)
            if len(communities) == 0 or communities[i] == communities[j]:
                t = np.uint64(classes[j])
                gap = nodes[i, t + _TWO] - nodes[j, t + _TWO]
                weight = weights[end] if len(weights) else 1.0
                field[i, t] += weight * (attraction * nodes[j, 1] - repulsion * nodes[j, 0] * gap * gap)


@kernel
def add_halo(
    field: Array,
    indptr: Array,
    indices: Array,
    weights: Array,
    halo: Array,
    far_rescale: Array,
    on: Potentials,
) -> None:
    """Add the cut edges' potentials. `halo` has each node's class and its offset in that class, in turn."""
    nodes, coupling, lam = on.nodes, on.coupling, on.lam
    for i in range(len(field)):
        attraction = coupling * nodes[i, 1] / nodes[i, 0]
        for end in range(indptr[i], indptr[i + 1]):
            early, j = _later(indices, end), indices[end]
            prefetch(far_rescale, early)
            prefetch(halo, _TWO * early)
            t = int(halo[2 * j])
            gap = nodes[i, 2 + t] - halo[2 * j + 1]
            field[i, t] += weights[end] * (attraction * far_rescale[j] - lam * gap * gap)


@kernel
def sweep(
    first: int,
    last: int,
    seed: np.uint64,
    field: Array,
    classes: Array,
    sums: Array,
    bits: Array,
    slots: Array,
    on: Potentials,
) -> None:
    """Sweep a run once for each of `slots`, updating its `classes` and their `field` in place.

    Nodes outside the run stay as `field` saw them. A sweep with a negative slot is burn-in. Any other adds each
    node's conditional probabilities to `sums`, and, if `bits` has a bit of that number, sets it for the class drawn.
    """
    indptr, indices, weights, nodes, communities, coupling, lam = on
    count = np.uint64(field.shape[1])
    size = np.uint32(last - first)
    low = np.uint32(first)
    flat_nodes, flat_field = nodes.ravel(), field.ravel()
    odds, state = np.empty(count), np.uint64(seed)
    for slot in slots:
        kept = 0 <= slot < WORD * bits.shape[2]
        word = np.uint64(slot // WORD)
        bit = np.uint64(slot % WORD)
        for i in range(np.uint64(first), np.uint64(last)):
            # A node that changes class needs its edges, and the neighbours that the sweep has yet to reach.
            prefetch(indices, indptr[i] + _AHEAD)
            prefetch(indices, indptr[i] + _AHEAD + _LINE_ENDS)
            prefetch(flat_nodes, (i + _NODES_AHEAD) * (count + _TWO))
            prefetch(flat_field, (i + _NODES_AHEAD) * count)
            uniform, state = np.int64(mix(state) >> np.uint64(11)) * 2.0**-53, state + STEP
            if count == 2:  # One exponential is enough.
                second = 1 / (1 + np.exp(np.float32(min(field[i, 0] - field[i, 1], 80.0))))
                new = np.uint64(uniform < second)
                if slot >= 0:
                    sums[i, 0] += 1 - second
                    sums[i, 1] += second
            else:
                top, total, passed = field[i, 0], 0.0, 0
                for t in range(count):
                    top = max(top, field[i, t])
                for t in range(count):
                    odds[t] = np.exp(np.float32(field[i, t] - top))
                    total += odds[t]
                left, share = uniform * total, (slot >= 0) / total
                for t in range(count):
                    left -= odds[t]
                    passed += left >= 0
                    sums[i, t] += odds[t] * share
                new = np.uint64(min(passed, len(odds) - 1))
            if kept:
                bits[i, new, word] |= np.uint64(1) << bit
            old = np.uint64(classes[i])
            if old == new:
                continue
            classes[i], left_at, joined_at = new, nodes[i, old + _TWO], nodes[i, new + _TWO]
            attraction, repulsion = coupling * nodes[i, 1], lam * nodes[i, 0]
            for end in range(indptr[i], indptr[i + np.uint64(1)]):
                j = indices[end]
                if np.uint32(j - low) < size and (len(communities) == 0 or communities[i] == communities[j]):
                    weight = weights[end] if len(weights) else 1.0
                    pull, push = weight * attraction * nodes[j, 1], weight * repulsion * nodes[j, 0]
                    before, after = left_at - nodes[j, old + _TWO], joined_at - nodes[j, new + _TWO]
                    field[j, old] -= pull - push * before * before
                    field[j, new] += pull - push * after * after


def same_class(
    inner: Sparse,
    marginals: Array,
    bits: Array,
    likelihood: Array,
    communities: Array,
    t: int,
    threads: int = 1,
) -> Array:
    """q(z_i = z_j = t) for each inner edge end, the same from both ends.

    The chain's pair marginal is the product of its node `marginals` plus the covariance of the draws in
    `bits`, of which there may be none. With a `likelihood`, the chain sampled the prior, and Bayes' rule
    brings in the labels of the two ends.
    """
    draws = max(int(np.bitwise_count(bits[0]).sum()), 1)

    def side(m: int) -> tuple[Array, Array]:
        facts = np.ones((len(marginals), 3), np.float32)
        facts[:, 0], facts[:, 1] = marginals[:, m], np.bitwise_count(bits[:, m]).sum(1) / draws
        if len(likelihood):
            facts[:, 2] = likelihood[:, m]
        return facts, np.ascontiguousarray(bits[:, m])

    def weigh(pairs: Iterable[tuple[int, ...]]) -> Array:
        total = np.zeros(len(inner.indices), np.float32)
        for m, q in pairs:
            near = side(m)
            given = (
                total,
                inner.indptr,
                inner.indices,
                *near,
                *(near if m == q else side(q)),
                draws,
                communities,
            )
            in_threads([partial(_add_pair, *run, *given) for run in runs_of(inner)], threads)
        return total

    both = weigh([(t, t)])
    if len(likelihood):
        total = weigh(product(range(marginals.shape[1]), repeat=2))
        np.divide(both, total, out=both, where=total > 0)
    return both


@kernel
def _add_pair(
    first: int,
    last: int,
    total: Array,
    indptr: Array,
    indices: Array,
    near: Array,
    near_bits: Array,
    far: Array,
    far_bits: Array,
    draws: int,
    communities: Array,
) -> None:
    """Add P(a run's node has one class and its neighbour another), times their likelihoods.

    For its class, `near` or `far` has each node's marginal, share of the draws, and likelihood.
    """
    each, words = 1 / draws, np.uint64(near_bits.shape[1])
    flat, flat_bits, width = far.ravel(), far_bits.ravel(), np.uint64(far.shape[1])
    for i in range(np.uint64(first), np.uint64(last)):
        mine, share, likelihood = np.float64(near[i, 0]), np.float64(near[i, 1]), np.float64(near[i, 2])
        for end in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
            j, early = indices[end], _later(indices, end)
            prefetch(flat, early * width)
            prefetch(flat_bits, early * words)
            theirs = np.float64(far[j, 0])
            pair = float(mine * theirs)
            if words and (len(communities) == 0 or communities[i] == communities[j]):
                together = _ones(near_bits[i, 0] & far_bits[j, 0])
                for word in range(np.uint64(1), words):
                    together += _ones(near_bits[i, word] & far_bits[j, word])
                pair += each * together - share * far[j, 1]
                pair = float(min(max(pair, mine + theirs - 1, 0.0), mine, theirs))
            total[end] += pair * (likelihood * far[j, 2])


@kernel
def _ones(word: np.uint64) -> np.int64:
    """The number of set bits, in the form that compilers turn into one instruction."""
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))
