"""What blocks send each other, so that each knows the values at the far ends of its cut edges: its halo.

A halo lists those nodes by their positions in the graph, and so block by block. Every edge is stored at both its
ends, so a block knows from its own cut edges which of its nodes each other block needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.jit import kernel

Array = np.ndarray

_LOW_HALF = 0xFFFFFFFF


class Border(NamedTuple):
    """The block `receivers[k]` needs the nodes `sent[bounds[k] : bounds[k + 1]]`."""

    sent: Array
    receivers: Array
    bounds: Array


NO_BORDER = Border(np.empty(0, np.uint32), np.empty(0, np.int64), np.zeros(1, np.int64))


class Mail(NamedTuple):
    """Parcels between blocks. Parcel k is the rows `bounds[k] : bounds[k + 1]` of each of the `arrays`.

    An array without rows has nothing for any parcel.
    """

    senders: Array
    receivers: Array
    bounds: Array
    arrays: tuple[Array, ...]
    axis: int
    """Of the arrays' rows: 0 or -1."""


def number_halo(positions: Array) -> tuple[Array, Array]:
    """The distinct ones among the cut edges' far `positions`, and each edge's place among those."""
    keys = _with_places(positions)
    keys.sort()
    return _distinct(keys)


@kernel
def _with_places(positions: Array) -> Array:
    keys = np.empty(len(positions), np.int64)
    for end, position in enumerate(positions):
        keys[end] = np.int64(position) << 32 | end
    return keys


@kernel
def _distinct(keys: Array) -> tuple[Array, Array]:
    far, places = np.empty(len(keys), np.uint32), np.empty(len(keys), np.uint32)
    number, last = -1, -1
    for key in keys:
        number, last = number + (key >> 32 != last), key >> 32
        far[number], places[key & _LOW_HALF] = last, number
    return far[: number + 1].copy(), places


def find_border(indptr: Array, places: Array, far: Array, starts: Array) -> Border:
    """From the rows of the cut edges, their `places` among the `far` positions, and the blocks' first positions."""
    block = np.repeat(
        np.arange(len(starts), dtype=np.uint16), np.diff(np.searchsorted(far, starts), append=len(far))
    )
    sent, bounds = _rows_by_block(indptr, block[places], len(starts))
    receivers = np.flatnonzero(np.diff(bounds))
    return Border(sent, receivers, np.append(bounds[receivers], len(sent)))


@kernel
def _rows_by_block(indptr: Array, far_block: Array, blocks: int) -> tuple[Array, Array]:
    """The distinct rows that have an end in each block, block by block, and where each block's begin."""
    rows, targets = np.empty(len(far_block), np.uint32), np.empty(len(far_block), np.uint16)
    last, bounds, count = np.full(blocks, -1), np.zeros(blocks + 1, np.int64), 0
    for row in range(len(indptr) - 1):
        for block in far_block[indptr[row] : indptr[row + 1]]:
            rows[count], targets[count], is_new = row, block, last[block] != row
            bounds[block + 1] += is_new
            count, last[block] = count + is_new, row
    for block in range(blocks):
        last[block] = bounds[block]
        bounds[block + 1] += bounds[block]
    sent = np.empty(count, np.uint32)
    for k in range(count):
        sent[last[targets[k]]] = rows[k]
        last[targets[k]] += 1
    return sent, bounds


def outgoing(block: int, border: Border, arrays: Sequence[Array], axis: int = 0) -> Mail:
    """What a block sends of `arrays`. Along the `axis`, each has the block's nodes, or nothing."""
    rows = tuple(array.take(border.sent, axis) if array.shape[axis] else array for array in arrays)
    return Mail(np.full(len(border.receivers), block), border.receivers, border.bounds, rows, axis)


def addressed_to(mails: Sequence[Mail], first: int, step: int) -> Mail:
    """The parcels for the blocks `first`, `first + step` and so on, by receiver and then by sender."""
    parcels = sorted(
        (receiver, int(mail.senders[k]), number, *mail.bounds[k : k + 2].tolist())
        for number, mail in enumerate(mails)
        for k, receiver in enumerate(mail.receivers.tolist())
        if receiver % step == first
    )
    axis = mails[0].axis
    pieces = [
        (mails[0].arrays, slice(0)),
        *((mails[number].arrays, slice(*run)) for _, _, number, *run in parcels),
    ]
    arrays = tuple(
        np.concatenate([own[k][..., run] if axis else own[k][run] for own, run in pieces], axis)
        for k in range(len(mails[0].arrays))
    )
    receivers, senders, _, starts, stops = np.array(parcels, np.int64).reshape(-1, 5).T
    return Mail(senders, receivers, np.append(0, np.cumsum(stops - starts)), arrays, axis)
