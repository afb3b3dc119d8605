"""What blocks send each other, so that each knows the values at the far ends of its cut edges: its halo.

A halo lists those nodes by their positions in the graph, and so block by block. Every edge is stored at both its
ends, so a block knows from its own cut edges which of its nodes each other block needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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


def _run_starts(values: Array) -> Array:
    """A mask of the values that differ from the one before."""
    return np.append(True, values[1:] != values[:-1])[: len(values)]


def number_halo(positions: Array) -> tuple[Array, Array]:
    """The distinct ones among the cut edges' far `positions`, and each edge's place among those."""
    keys = positions.astype(np.int64) << 32 | np.arange(len(positions))
    keys.sort()
    is_new = _run_starts(ordered := (keys >> 32).astype(np.uint32))
    places = np.empty(len(keys), np.uint32)
    places[keys & _LOW_HALF] = np.cumsum(is_new, dtype=np.uint32) - np.uint32(1)
    return ordered[is_new], places


def find_border(rows: Array, far_blocks: Array) -> Border:
    """From each cut edge's own node, and the block of its far end."""
    keys = far_blocks.astype(np.int64) << 32 | rows
    keys.sort()
    keys = keys[_run_starts(keys)]
    firsts = np.flatnonzero(_run_starts(blocks := keys >> 32))
    return Border((keys & _LOW_HALF).astype(np.uint32), blocks[firsts], np.append(firsts, len(keys)))


def outgoing(block: int, border: Border, arrays: Sequence[Array]) -> Mail:
    """What a block sends of `arrays`, each of which has a row for each of its nodes, or no row."""
    rows = tuple(np.take(array, border.sent[: None if len(array) else 0], axis=0) for array in arrays)
    return Mail(np.full(len(border.receivers), block), border.receivers, border.bounds, rows)


def addressed_to(mails: Sequence[Mail], first: int, step: int) -> Mail:
    """The parcels for the blocks `first`, `first + step` and so on, by receiver and then by sender."""
    parcels = sorted(
        (int(mail.receivers[k]), int(mail.senders[k]), number, int(mail.bounds[k]), int(mail.bounds[k + 1]))
        for number, mail in enumerate(mails)
        for k in np.flatnonzero(mail.receivers % step == first).tolist()
    )
    arrays = tuple(
        np.concatenate(
            [like[:0], *(mails[number].arrays[k][start:stop] for *_, number, start, stop in parcels)]
        )
        for k, like in enumerate(mails[0].arrays)
    )
    receivers, senders, _, starts, stops = np.array(parcels, np.int64).reshape(-1, 5).T
    return Mail(senders, receivers, np.append(0, np.cumsum(stops - starts)), arrays)
