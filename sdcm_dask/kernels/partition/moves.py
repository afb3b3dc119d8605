"""Modularity moves of a shard's nodes between groups, and the rows of the graph between groups.

A node's volume is its weighted degree. Joining a group gains the weight of its links to the group, less
`resolution` times its own volume times the group's.
"""

import numpy as np

from sdcm_dask.kernels.jit import inlined_kernel, kernel
from sdcm_dask.kernels.splitmix import STEP
from sdcm_dask.kernels.vectors import prefetch

Array = np.ndarray

_AHEAD = 64
_SLOTS = 2048  # The least hash table, which stays in the cache and seldom has a collision.
_WAITING = 1 << 14  # Places for groups that lone nodes could not join. Few groups are that full.


@kernel
def _tables(indptr: Array) -> tuple[Array, Array, Array]:
    """For `_add_up` on the longest row: a hash table of values, their sums of weights, and the slots in use."""
    longest, size = 1, _SLOTS
    for row in range(len(indptr) - 1):
        longest = max(longest, indptr[row + 1] - indptr[row])
    while size < 2 * longest:
        size *= 2
    return np.full(size, -1, np.int32), np.zeros(size), np.empty(longest + 1, np.uint32)


@inlined_kernel
def _add_up(
    values: Array, weights: Array, first: int, last: int, table: Array, totals: Array, used: Array
) -> int:
    """Sum the weights of equal values but -1, from `first` up to `last`, and count those.

    The caller empties the slots.
    """
    mask, count = np.uint64(_SLOTS - 1), np.uint64(0)
    while mask + 1 < 2 * (last - first):
        mask += mask + np.uint64(1)
    for end in range(np.uint64(first), np.uint64(last)):
        if values[end] < 0:
            continue
        slot = (np.uint64(values[end]) * STEP >> np.uint64(32)) & mask
        while table[slot] ^ values[end] > 0:  # One branch, seldom taken: another value is there.
            slot = (slot + np.uint64(1)) & mask
        used[count] = slot
        count += np.uint64(table[slot] < 0)
        table[slot] = values[end]
        totals[slot] += weights[end] if len(weights) else 1.0
    return int(count)


@kernel
def best_groups(
    indptr: Array,
    seen: Array,
    weights: Array,
    volume: Array,
    group: Array,
    held: Array,
    resolution: float,
    cap: float,
) -> Array:
    """For each row, the group that gains most among those that stay under `cap`. Rows without volume take no part.

    `seen` has each end's group, `volume` and `group` are the rows', and `held` has every group's volume.
    Group -1 is none. Its place is the last in `held`, where an infinite volume makes any other group better.
    Lone nodes that cannot join their neighbours' group join each other, as a hub's leaves must.
    """
    chosen, (table, totals, used) = group.copy(), _tables(indptr)
    waiting, filled = np.full((_WAITING, 2), -1, np.int32), np.zeros(_WAITING)
    for row in range(len(group)):
        own, first, last = group[row], indptr[row], indptr[row + 1]
        prefetch(held, group[min(row + 8, len(group) - 1)])
        if volume[row] == 0:
            continue
        within = 0.0
        total = 0.0
        ahead = np.uint64(_AHEAD if last + _AHEAD <= len(seen) else 0)
        if len(weights):
            for end in range(np.uint64(first), np.uint64(last)):
                within, total = within + weights[end] * (seen[end] == own), total + weights[end]
        else:
            same = 0
            for end in range(np.uint64(first), np.uint64(last)):
                same += seen[end] == own
            within, total = float(same), float(last - first)
        share, room = resolution * volume[row], cap - volume[row]
        best, best_gain = own, within - share * (held[own] - volume[row])
        if best_gain >= total - within:
            continue
        for end in range(np.uint64(first), np.uint64(last)):
            prefetch(held, seen[end + ahead])
        wanted, heaviest = own, 0.0
        for k in range(_add_up(seen, weights, first, last, table, totals, used)):
            other, weight = table[used[k]], totals[used[k]]
            table[used[k]] = -1
            totals[used[k]] = 0.0
            size = held[np.uint32(other)]
            gain = weight - share * size if size <= room else -np.inf
            best, best_gain = other if gain > best_gain else best, max(gain, best_gain)
            wanted, heaviest = other if weight > heaviest else wanted, max(weight, heaviest)
        chosen[row] = best
        if held[wanted] > room and best == own and held[own] <= 1.001 * volume[row]:
            place = wanted % _WAITING
            if waiting[place, 0] != wanted or filled[place] + volume[row] > cap:
                waiting[place, 0], waiting[place, 1], filled[place] = wanted, own, 0.0
            chosen[row], filled[place] = waiting[place, 1], filled[place] + volume[row]
    return chosen


@kernel
def apply_moves(chosen: Array, volume: Array, group: Array, held: Array) -> tuple[int, int]:
    """Update `held` for rows that go from their `group` to the `chosen` one.

    Returns the number of moves, and how many of those rows had no group.
    """
    moves = reached = 0
    for row in range(len(chosen)):
        ahead = min(row + 16, len(chosen) - 1)
        prefetch(held, max(chosen[ahead], 0))
        prefetch(held, max(group[ahead], 0))
        if chosen[row] != group[row]:
            held[group[row]] -= volume[row]
            held[chosen[row]] += volume[row]
            moves, reached = moves + 1, reached + (group[row] < 0)
    return moves, reached


@kernel
def strongest_rows(
    keys: Array, weights: Array, start: int, rows: int, volume: Array, resolution: float, most: int
) -> tuple[Array, Array, Array]:
    """CSR rows from the keys `row << 32 | neighbour`, with repeats added up. A row keeps the `most` that gain most.

    Weight alone would leave every row only its links to hubs.
    """
    starts = np.zeros(rows + 2, np.int64)
    for key in keys:
        starts[(key >> 32) - start + 2] += 1
    starts = np.cumsum(starts)
    ends, moved = np.empty(len(keys), np.int32), np.empty(len(weights))
    for k, key in enumerate(keys):
        row = (key >> 32) - start + 1
        ends[starts[row]] = key & 0xFFFFFFFF
        if len(weights):
            moved[starts[row]] = weights[k]
        starts[row] += 1
    (table, sums, used) = _tables(starts[:-1])
    room = min(len(keys), rows * most)
    count = 0
    indptr = np.zeros(rows + 1, np.int64)
    indices = np.empty(room, np.int32)
    totals = np.empty(room)
    gains, ranked = np.zeros((2, len(used)))
    for row in range(rows):
        found = _add_up(ends, moved, starts[row], starts[row + 1], table, sums, used)
        least, ties = -np.inf, 0
        if found > most:
            for k in range(found):
                gains[k] = ranked[k] = (
                    sums[used[k]] - resolution * volume[start + row] * volume[table[used[k]]]
                )
            least, ties = _largest(ranked[:found], most), most
            for k in range(found):
                ties -= gains[k] > least
        for k in range(found):
            if gains[k] > least or (gains[k] == least and ties > 0):
                ties -= gains[k] == least
                indices[count], totals[count], count = table[used[k]], sums[used[k]], count + 1
            table[used[k]], sums[used[k]] = -1, 0.0
        indptr[row + 1] = count
    return indptr, indices[:count], totals[:count]


@kernel
def _largest(values: Array, rank: int) -> float:
    """The `rank`-th largest value, by quickselect, which reorders them. numba's own takes seconds to compile."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[rank - 1], low, high
        while left <= right:
            while values[left] > pivot:
                left += 1
            while values[right] < pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank - 1:
            low = left
        if rank - 1 < left:
            high = right
    return float(values[rank - 1])
