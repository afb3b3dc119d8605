"""Turn edge ends into CSR rows, and split those rows."""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.vectors import prefetch

Array = np.ndarray


@kernel
def pack_ends(
    rows: Array,
    neighbors: Array,
    weights: Array,
    shift: int,
    bits: int,
    buckets: int,
    low: Array,
    high: Array,
) -> tuple[Array, Array]:
    """Sort ends by the bucket `row >> shift`, and write their codes. Returns the buckets' bounds and the weights.

    A code is the row's place in its bucket, and then the neighbour in so many `bits`. `high` may be empty.
    Loops are left out, and so are ends with -1 on either side.
    """
    kept, count = np.empty(len(rows) + 1, np.uint32), np.uint64(0)
    for end in range(len(rows)):
        kept[count] = end
        count += np.uint64((rows[end] != neighbors[end]) & ((rows[end] | neighbors[end]) >= 0))
    bounds = np.zeros(buckets + 1, np.uint32)
    for end in kept[:count]:
        bounds[np.uint64((rows[end] >> shift) + 1)] += 1
    for bucket in range(buckets):
        bounds[bucket + 1] += bounds[bucket]
    moved = np.empty(np.int64(count) if len(weights) else 0)
    cursor, within = bounds.copy(), (1 << shift) - 1
    for end in kept[:count]:
        own = np.uint64(rows[end] >> shift)
        place = np.uint64(cursor[own])
        low[place] = code = np.int64(rows[end] & within) << bits | neighbors[end]
        if len(high):
            high[place] = code >> 32
        if len(weights):
            moved[place] = weights[end]
        cursor[own] += 1
    return bounds, moved


@kernel
def unpack_ends(
    shift: int,
    bits: int,
    bounds: Array,
    low: Array,
    high: Array,
    given: Array,
    start: int,
    stop: int,
    keys: Array,
    weights: Array,
    count: int,
) -> int:
    """Append the ends of the rows from `start` up to `stop` to the first `count` keys and weights.

    Returns the new count. `bounds` begins with the bucket of `start`.
    """
    for bucket in range(len(bounds) - 1):
        first = ((start >> shift) + bucket) << shift
        for end in range(np.uint64(bounds[bucket]), np.uint64(bounds[bucket + 1])):
            code = np.int64(low[end]) | (np.int64(high[end]) << 32 if len(high) else 0)
            row = first + (code >> bits)
            keys[np.uint64(count)] = row << 32 | code & ((1 << bits) - 1)
            if len(given):
                weights[np.uint64(count)] = given[end]
            count += int((start <= row) & (row < stop))
    return count


@kernel
def merge_repeats(keys: Array, weights: Array) -> tuple[Array, Array]:
    """One entry for each of the sorted keys: repeats of one sign add up, and the larger sign stands."""
    merged_keys, merged = np.empty_like(keys), np.empty_like(weights)
    count = first = 0
    while first < len(keys):
        last = first + 1
        while last < len(keys) and keys[last] == keys[first]:
            last += 1
        repeats = weights[first:last]
        if len(repeats) > 2 and repeats.min() < repeats.max():
            repeats = np.sort(repeats)  # So that the rows' order cannot change the rounding.
        forward = backward = 0.0
        for weight in repeats:
            forward += max(weight, 0.0)
            backward -= min(weight, 0.0)
        merged_keys[count], merged[count] = keys[first], max(forward, backward)
        count, first = count + 1, last
    return merged_keys[:count], merged[:count]


@kernel
def distinct_rows(keys: Array, start: int, rows: int) -> tuple[Array, Array]:
    """The row pointers and the neighbours of the distinct ones among sorted keys."""
    indptr, indices = np.zeros(rows + 1, np.int64), np.empty(len(keys), np.int32)
    count, last = 0, -1
    for key in keys:
        indices[count] = key & 0xFFFFFFFF
        count += key != last
        indptr[(key >> 32) - start + 1], last = count, key
    for row in range(rows):
        indptr[row + 1] = max(indptr[row + 1], indptr[row])
    return indptr, indices[:count]


@kernel
def reordered_rows(indptr: Array, values: Array, order: Array) -> Array:
    """The ends' values, with the rows in `order`."""
    out, count = np.empty_like(values), np.uint64(0)
    for row in order:
        for end in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            out[count] = values[end]
            count += np.uint64(1)
    return out


@kernel
def count_ends(rows: Array, indptr: Array, neighbors: Array, start: int, counts: Array) -> None:
    """For some `rows` of a block that starts at `start`, write how many ends stay in it, and how many leave it."""
    for k, row in enumerate(rows):
        leaving = 0
        for end in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
            leaving += int(np.uint32(neighbors[end] - start) >= np.uint32(len(counts)))
        counts[row - start, 0], counts[row - start, 1] = indptr[k + 1] - indptr[k] - leaving, leaving


@kernel
def place_ends(
    rows: Array, indptr: Array, neighbors: Array, start: int, firsts: Array, values: Array, out: Array
) -> None:
    """Copy the ends' `values` to `out`, where each row's inner ends and its cut ends begin at its `firsts`."""
    for k, row in enumerate(rows):
        soon = firsts[rows[min(k + 8, len(rows) - 1)] - start, 0]
        prefetch(out, soon)
        prefetch(out, soon + 15)
        inner, cut = np.uint64(firsts[row - start, 0]), np.uint64(firsts[row - start, 1])
        for end in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
            leaves = np.uint32(neighbors[end] - start) >= np.uint32(len(firsts))
            out[cut if leaves else inner] = values[end]
            inner, cut = inner + np.uint64(not leaves), cut + np.uint64(leaves)
