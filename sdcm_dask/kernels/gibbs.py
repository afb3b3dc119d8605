"""Gibbs sampling of one block's latent classes z, and edge marginals from the draws.

    log P(z) = sum_edges 1(z_i = z_j = t) a_ij (J u_i u_j - lam (b_it - b_jt)^2)
               + sum_i field[i, z_i] + constant

The factor u, called `rescale`, turns the problem's weights into normalised ones: e_ij = a_ij u_i u_j. No
potential is stored. Each node keeps the sum of its own, so a sweep reads the edges only of the nodes that change
class. Arrays here are nodes by classes.
"""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.kernels.sparse import Sparse, inverse_root
from sdcm_dask.kernels.splitmix import STEP, mix

Array = np.ndarray

CLASS = np.uint16
WORD = 64
ONE_COMMUNITY = np.empty(0, np.int32)
NO_LIKELIHOOD = np.empty((0, 0), np.float32)


class Potentials(NamedTuple):
    """The arrays that give the potentials of a block's inner edges. An edge between `communities` has none."""

    indptr: Array
    indices: Array
    weights: Array
    scale: Array
    rescale: Array
    offsets: Array
    communities: Array
    coupling: float
    lam: float

    @classmethod
    def of(
        cls, edges: Edges, offsets: Array, communities: Array, coupling: float, lam: float
    ) -> "Potentials":
        return cls(
            *edges.inner, edges.scale, rescale(edges), offsets, communities, float(coupling), float(lam)
        )


def rescale(edges: Edges) -> Array:
    return inverse_root(edges.inner.counts() + edges.cut.counts()) / edges.scale


@kernel
def add_inner(field: Array, classes: Array, on: Potentials) -> None:
    """Add to each node's field the potentials of its inner edges, given the classes of their far ends."""
    for i in range(len(classes)):
        t = classes[i]
        for end in range(on.indptr[i], on.indptr[i + 1]):
            j = on.indices[end]
            if len(on.communities) == 0 or on.communities[i] == on.communities[j]:
                weight = on.scale[i] * on.scale[j] * (on.weights[end] if len(on.weights) else 1.0)
                gap = on.offsets[i, t] - on.offsets[j, t]
                field[j, t] += weight * (on.coupling * (on.rescale[i] * on.rescale[j]) - on.lam * gap * gap)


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
    """Add the cut edges' potentials. `halo` holds every node's class, and its offset in that class."""
    for i in range(len(field)):
        for end in range(indptr[i], indptr[i + 1]):
            j = indices[end]
            t = int(halo[0, j])
            gap = on.offsets[i, t] - halo[1, j]
            field[i, t] += weights[end] * (
                on.coupling * (on.rescale[i] * far_rescale[j]) - on.lam * gap * gap
            )


@kernel
def sweep(
    field: Array, classes: Array, sums: Array, bits: Array, slots: Array, seed: np.uint64, on: Potentials
) -> None:
    """Sweep once for each of `slots`, updating `classes` and their `field` in place.

    A sweep with a negative slot is burn-in. Any other adds each node's conditional probabilities to `sums`,
    and, if `bits` has a bit of that number, sets it for the class that the node drew.
    """
    indptr, indices, weights, scale, rescale, offsets, communities, coupling, lam = on
    count = field.shape[1]
    odds, state = np.empty(count), np.uint64(seed)
    for slot in slots:
        for i in range(len(classes)):
            top, total = field[i, 0], 0.0
            for t in range(1, count):
                top = max(top, field[i, t])
            for t in range(count):
                odds[t] = np.exp(np.float32(field[i, t] - top))
                total += odds[t]
            uniform, state = np.int64(mix(state) >> np.uint64(11)) * 2.0**-53, state + STEP
            left, old, new = uniform * total, classes[i], np.uint64(0)
            for t in range(count - 1):
                left -= odds[t]
                new += np.uint64(left >= 0)
            if slot >= 0:
                for t in range(count):
                    sums[i, t] += odds[t] / total
            if new == old:
                continue
            classes[i] = new
            own_scale, own_rescale, left_at, joined_at = (
                scale[i],
                rescale[i],
                offsets[i, old],
                offsets[i, new],
            )
            for end in range(indptr[i], indptr[i + 1]):
                j = indices[end]
                if len(communities) == 0 or communities[i] == communities[j]:
                    weight = own_scale * scale[j] * (weights[end] if len(weights) else 1.0)
                    attraction = coupling * (own_rescale * rescale[j])
                    before, after = left_at - offsets[j, old], joined_at - offsets[j, new]
                    field[j, old] -= weight * (attraction - lam * before * before)
                    field[j, new] += weight * (attraction - lam * after * after)
        if 0 <= slot < WORD * bits.shape[2]:
            for i in range(len(classes)):
                bits[i, classes[i], slot // WORD] |= np.uint64(1) << np.uint64(slot % WORD)


def same_class(
    inner: Sparse, marginals: Array, bits: Array, likelihood: Array, communities: Array, t: int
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
            lower = side(m)
            _add_pair(
                total,
                inner.indptr,
                inner.indices,
                *lower,
                *(lower if m == q else side(q)),
                draws,
                communities,
            )
        return total

    both = weigh([(t, t)])
    if len(likelihood):
        total = weigh(product(range(marginals.shape[1]), repeat=2))
        np.divide(both, total, out=both, where=total > 0)
    return both


@kernel
def _add_pair(
    total: Array,
    indptr: Array,
    indices: Array,
    lower: Array,
    lower_bits: Array,
    upper: Array,
    upper_bits: Array,
    draws: int,
    communities: Array,
) -> None:
    """Add P(an edge's lower end has one class and its upper end another), times their likelihoods.

    For its class, `lower` or `upper` has each node's marginal, share of the draws, and likelihood.
    """
    each = 1 / draws
    for row in range(len(lower)):
        for end in range(indptr[row], indptr[row + 1]):
            far = indices[end]
            i, j = (row, int(far)) if row < far else (int(far), row)
            mine, theirs = lower[i, 0], upper[j, 0]
            pair = mine * theirs
            if len(communities) == 0 or communities[i] == communities[j]:
                together = 0
                for word in range(lower_bits.shape[1]):
                    together += _ones(lower_bits[i, word] & upper_bits[j, word])
                pair += each * together - lower[i, 1] * upper[j, 1]
                pair = min(max(pair, mine + theirs - 1, 0.0), mine, theirs)
            total[end] += pair * lower[i, 2] * upper[j, 2]


@kernel
def _ones(word: np.uint64) -> np.int64:
    """The number of set bits, in the form that compilers turn into one instruction."""
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))
