"""Passes over one shard of an adjacency structure, which update arrays that cover the whole graph.

A shard is the CSR rows from node `start` on. Empty `weights` means that every edge weighs 1.
"""

import numpy as np

from sdcm_dask.kernels.jit import kernel


@kernel
def merge_repeats(keys: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def unite(start: int, indptr: np.ndarray, indices: np.ndarray, parent: np.ndarray) -> None:
    """Union-find in which a parent is never above its child."""
    for row in range(len(indptr) - 1):
        mine = _root(parent, start + row)
        for end in range(indptr[row], indptr[row + 1]):
            if indices[end] > start + row:  # Rows are sorted, and each edge stands in both of its rows.
                break
            other = _root(parent, np.int64(indices[end]))
            if other != mine:
                parent[max(mine, other)] = min(mine, other)
                mine = min(mine, other)


@kernel
def flatten(parent: np.ndarray) -> None:
    """Point every node at its root."""
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]


@kernel
def move_nodes(
    start: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    volume: np.ndarray,
    group: np.ndarray,
    tally: np.ndarray,
    total: float,
    cap: float,
) -> int:
    """Move each node to the neighbouring group that raises modularity most and stays under `cap`.

    `tally[g]` is (group g's volume, zero); the second is room to sum a node's links. Nodes of group -1
    take no part. Returns the number of moves.
    """
    moves = 0
    seen = np.empty(np.max(np.diff(indptr)), np.int32)
    for row in range(len(indptr) - 1):
        node, first, count = start + row, indptr[row], indptr[row + 1] - indptr[row]
        own = group[node]
        if own < 0:
            continue
        for k in range(count):  # Apart from the sums below, so that the cache misses overlap.
            seen[k] = group[indices[first + k]]
        for k in range(count):
            tally[seen[k], 1] += weights[first + k] if len(weights) else 1.0
        tally[own, 0] -= volume[node]
        share = volume[node] / total
        best, best_gain = own, tally[own, 1] - share * tally[own, 0]
        for k in range(count):
            other = seen[k]
            gain = tally[other, 1] - share * tally[other, 0]
            if gain > best_gain and tally[other, 0] + volume[node] <= cap:
                best, best_gain = other, gain
        for k in range(count):
            tally[seen[k], 1] = 0.0
        tally[best, 0] += volume[node]
        group[node] = best
        moves += best != own
    return moves


@kernel
def group_leftovers(
    start: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    alone: np.ndarray,
    group: np.ndarray,
    tally: np.ndarray,
    waiting: np.ndarray,
    cap: float,
) -> None:
    """Join lone nodes whose heaviest neighbours are in one group, as a hub's leaves are.

    `waiting[g]` is the group that is being filled with those who could not join g, or -1.
    """
    for row in range(len(indptr) - 1):
        node, first, last = start + row, indptr[row], indptr[row + 1]
        if not alone[node] or first == last:
            continue
        heaviest = first + np.argmax(weights[first:last]) if len(weights) else first
        wanted, own = group[indices[heaviest]], group[node]
        joined = waiting[wanted]
        if joined >= 0 and tally[joined, 0] + tally[own, 0] <= cap:
            tally[joined, 0] += tally[own, 0]
            group[node] = joined
        else:
            waiting[wanted] = own


@kernel
def pack(community: np.ndarray, work: np.ndarray, blocks: int, slack: float) -> np.ndarray:
    """A block for each node, where nodes stand by community and the largest communities come first.

    Each community goes to the lightest block, and is split where it would overfill that.
    """
    block, load = np.empty(len(work), np.int32), np.zeros(blocks)
    mean = work.sum() / blocks
    first = 0
    while first < len(work):
        last, left = first, 0.0
        while last < len(work) and community[last] == community[first]:
            left += work[last]
            last += 1
        while first < last:
            target = np.argmin(load)
            fits = load[target] + left <= slack * mean
            while first < last:
                block[first] = target
                load[target] += work[first]
                left -= work[first]
                first += 1
                if not fits and first < last and load[target] + work[first] > mean:
                    break
    return block


@kernel
def split_rows(
    rows: np.ndarray, neighbors: np.ndarray, start: int, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Order a block's edge ends: those inside it row by row, then those that leave it row by row.

    Returns each end's place in that order, and each row's counts of inner and of cut ends.
    """
    counts = np.zeros(2 * size, np.int64)
    for end in range(len(rows)):
        counts[rows[end] - start + (0 if start <= neighbors[end] < start + size else size)] += 1
    cursor = np.cumsum(counts) - counts
    place = np.empty(len(rows), np.uint32)
    for end in range(len(rows)):
        slot = rows[end] - start + (0 if start <= neighbors[end] < start + size else size)
        place[end] = cursor[slot]
        cursor[slot] += 1
    return place, counts[:size].astype(np.int32), counts[size:].astype(np.int32)
