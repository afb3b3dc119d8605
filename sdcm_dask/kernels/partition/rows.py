"""Turn edge ends into CSR rows, and split those rows."""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.vectors import prefetch

Array = np.ndarray


@kernel
def spread_ends(
    rows: Array, neighbors: Array, weights: Array, width: int, shards: int
) -> tuple[Array, Array, Array]:
    """The keys `row << 32 | neighbour` and the weights, grouped by shard, and each shard's count.

    A shard has `width` rows. Loops are left out.
    """
    counts, each = np.zeros(shards, np.int64), np.uint32(width)
    for end in range(len(rows)):
        if rows[end] != neighbors[end]:
            counts[np.uint32(rows[end]) // each] += 1
    cursor, total = np.cumsum(counts) - counts, counts.sum()
    keys, moved = np.empty(total, np.int64), np.empty(total if len(weights) else 0)
    for end in range(len(rows)):
        if rows[end] != neighbors[end]:
            shard = np.uint32(rows[end]) // each
            keys[cursor[shard]] = np.int64(rows[end]) << 32 | neighbors[end]
            if len(weights):
                moved[cursor[shard]] = weights[end]
            cursor[shard] += 1
    return keys, moved, counts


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
        prefetch(out, firsts[rows[min(k + 8, len(rows) - 1)] - start, 0])
        inner, cut = np.uint64(firsts[row - start, 0]), np.uint64(firsts[row - start, 1])
        for end in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
            leaves = np.uint32(neighbors[end] - start) >= np.uint32(len(firsts))
            out[cut if leaves else inner] = values[end]
            inner, cut = inner + np.uint64(not leaves), cut + np.uint64(leaves)
