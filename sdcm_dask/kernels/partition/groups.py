"""Count, number, order and pack the nodes' groups, in 32 bits a node. NumPy would widen every index to 64."""

import numpy as np

from sdcm_dask.kernels.jit import kernel

Array = np.ndarray

_DIGIT_BITS = 16


@kernel
def add_up(group: Array, values: Array, totals: Array) -> None:
    """Add each value to its group's total. That of group -1 is the last."""
    for node in range(len(group)):
        totals[group[node]] += values[node]


@kernel
def running_middles(group: Array, values: Array, totals: Array) -> Array:
    """As `add_up`. Returns each node's total at the moment when half its own value has been added."""
    middles = np.empty(len(group))
    for node in range(len(group)):
        middles[node] = totals[group[node]] + values[node] / 2
        totals[group[node]] += values[node]
    return middles


def group_count(group: Array) -> int:
    return int(group.max(initial=-1)) + 1


def renumbered(group: Array) -> Array:
    """The same groups as 0, 1, ...; -1 stays."""
    numbers = np.unique(np.append(group, -1), return_inverse=True)[1]
    return (numbers[:-1] - 1).astype(np.int32)


def stable_order(*keys: Array) -> Array:
    """The rows by the first of some keys that are not negative, then by the second, and so on."""
    order = np.arange(len(keys[0]), dtype=np.int32)
    for key in reversed(keys):
        for shift in range(0, int(key.max(initial=0)).bit_length(), _DIGIT_BITS):
            order = _sorted_by(order, (key >> shift).astype(np.uint16))
    return order


@kernel
def _sorted_by(order: Array, digit: Array) -> Array:
    cursor = np.zeros((1 << _DIGIT_BITS) + 1, np.uint32)
    for own in digit:
        cursor[own + 1] += 1
    for own in range(1 << _DIGIT_BITS):
        cursor[own + 1] += cursor[own]
    out = np.empty_like(order)
    for row in order:
        own = digit[np.uint32(row)]
        out[cursor[own]] = row
        cursor[own] += 1
    return out


@kernel
def pack(work: Array, blocks: int, slack: float) -> tuple[Array, Array, Array]:
    """Each community, from the most `work` down, goes to the lightest block, and is split where it would overfill that.

    Returns each one's block, or -1 if it is split. The work of the split ones, laid end to end, is cut into stretches:
    the other results are where each of those starts, and its block.
    """
    load, mean = np.zeros(blocks), work.sum() / blocks
    whole = np.empty(len(work), np.int32)
    starts, targets = np.zeros(2 * blocks + 1), np.empty(2 * blocks, np.int32)
    cuts = 0
    for number, left in enumerate(work):
        target = whole[number] = np.argmin(load)
        while load[target] + left > slack * mean and load[target] < mean:
            taken = mean - load[target]
            starts[cuts + 1], targets[cuts], cuts = starts[cuts] + taken, target, cuts + 1
            load[target], left, whole[number] = mean, left - taken, -1
            target = np.argmin(load)
        if whole[number] < 0:
            starts[cuts + 1], targets[cuts], cuts = starts[cuts] + left, target, cuts + 1
        load[target] += left
    return whole, starts[:cuts], targets[:cuts]
