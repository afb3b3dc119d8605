"""What the trees' columns would be for one new node, without touching the rest of the graph.

A mean d steps away is the expected value at the end of a random walk of d steps. `levels[d]` has it for every node of
the old graph, and for a shared value the sum over its nodes. The walk from the new node is followed exactly through the
nodes that it is likely to reach. At the others it ends in `levels`, which the new node hardly changes there.
"""

from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.kernels.jit import kernel, vector_kernel

Array = np.ndarray

_UNLIKELY = 1e-3


class Rows(NamedTuple):
    """The whole graph as CSR rows, with the kind of each entry. The new node's number is that of the rows."""

    indptr: Array
    targets: Array
    kinds: Array
    weights: Array
    is_value: Array


class NewEdges(NamedTuple):
    """The new node's entries, sorted by target. A value that one other node has is an entry for that node."""

    targets: Array
    kinds: Array
    weights: Array


@kernel
def neighbor_counts(graph: Rows, kinds: int) -> Array:
    """Nodes by kinds. A shared value counts as its other nodes, and has no counts of its own."""
    counts = np.zeros((len(graph.is_value), kinds), np.float32)
    for node in np.flatnonzero(~graph.is_value):
        for end in range(graph.indptr[node], graph.indptr[node + 1]):
            target = graph.targets[end]
            others = graph.indptr[target + 1] - graph.indptr[target] - 1
            counts[node, graph.kinds[end]] += others if graph.is_value[target] else 1
    return counts


@vector_kernel
def sum_at_values(graph: Rows, level: Array) -> None:
    total = np.empty(level.shape[1])
    for value in np.flatnonzero(graph.is_value):
        total[:] = 0
        for end in range(graph.indptr[value], graph.indptr[value + 1]):
            row = level[graph.targets[end]]
            for k in range(len(total)):
                total[k] += row[k]
        for k in range(len(total)):
            level[value, k] = total[k]


@vector_kernel
def step_means(graph: Rows, kinds: int, level: Array, out: Array, first: int, stop: int) -> None:
    """For the nodes from `first` to `stop`: the mean, over a node's kinds, of its neighbours' mean in `level`."""
    totals = np.empty(kinds)
    for node in range(first, stop):
        ends = range(graph.indptr[node], graph.indptr[node + 1])
        mean = out[node]
        own = 0.0
        mean[:] = 0
        if graph.is_value[node]:
            continue
        totals[:] = 0
        for end in ends:
            totals[graph.kinds[end]] += graph.weights[end]
        present = np.count_nonzero(totals)
        for end in ends:
            target, share = graph.targets[end], graph.weights[end] / (totals[graph.kinds[end]] * present)
            if graph.is_value[target]:
                share /= graph.indptr[target + 1] - graph.indptr[target] - 1
                own += share
            row, factor = level[target], np.float32(share)
            for k in range(len(mean)):
                mean[k] += factor * row[k]
        for k in range(len(mean) if own else 0):
            mean[k] -= np.float32(own) * level[node, k]


@kernel
def _count_below(ordered: Array, value: int) -> int:
    """As `np.searchsorted`, which takes numba seconds to compile."""
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < value else (low, middle)
    return low


@kernel
def _entries(graph: Rows, new: NewEdges, node: int) -> tuple[Array, Array, Array]:
    if node == len(graph.is_value):
        return new.targets, new.kinds, new.weights
    old = slice(graph.indptr[node], graph.indptr[node + 1])
    added = slice(_count_below(new.targets, node), _count_below(new.targets, node + 1))
    if added.start == added.stop:
        return graph.targets[old], graph.kinds[old], graph.weights[old]
    back = np.full(added.stop - added.start, len(graph.is_value), graph.targets.dtype)
    return (
        np.concatenate((graph.targets[old], back)),
        np.concatenate((graph.kinds[old], new.kinds[added])),
        np.concatenate((graph.weights[old], new.weights[added])),
    )


@kernel
def _add(
    out: Array, step: int, last: int, chance: float, levels: Array, node: int, changed: Array, change: Array
) -> None:
    """Add a walk that reached `node` with its `step`, up to the step `last`. `change` is that of `levels[0]`."""
    for later in range(step, last + 1):
        for k in range(out.shape[1] if node < levels.shape[1] else 0):
            out[later, k] += chance * levels[later - step, node, k]
    place = _count_below(changed, node)
    if place < len(changed) and changed[place] == node:
        for k in range(out.shape[1]):
            out[step, k] += chance * change[place, k]


@kernel
def walk(graph: Rows, new: NewEdges, kinds: int, levels: Array, changed: Array, change: Array) -> Array:
    """The means after each step, for each kind of first step. The new node is the last of those that `changed`."""
    start, steps = len(graph.is_value), len(levels)
    out = np.zeros((kinds, steps + 1, levels.shape[2]))
    for first in range(kinds):
        if not (new.kinds == first).any():
            continue
        chances: Any = {start: 1.0}
        for step in range(steps + 1):
            reached: Any = {start: 0.0}
            at_values = {start: 0.0}
            del at_values[start]  # It only gave the dict its types.
            for node, chance in chances.items():
                degree = 0 if node == start else graph.indptr[node + 1] - graph.indptr[node]
                ends_here = step == steps or (node != start and abs(chance) < _UNLIKELY * max(1, degree / 4))
                _add(out[first], step, steps if ends_here else step, chance, levels, node, changed, change)
                if chance and not ends_here:
                    _leave(graph, new, kinds, -1 if step else first, node, chance, reached, at_values)
            for value, share in at_values.items():
                reached[start] += share * _is_joined(new, value)
                if abs(share) < _UNLIKELY:
                    _add(out[first], step + 1, steps, share, levels, value, changed, change)
                    continue
                for member in graph.targets[graph.indptr[value] : graph.indptr[value + 1]]:
                    reached[np.int64(member)] = reached.get(np.int64(member), 0.0) + share
            chances = reached
    return out


@kernel
def _is_joined(new: NewEdges, value: int) -> bool:
    return _count_below(new.targets, value) < _count_below(new.targets, value + 1)


@kernel
def _leave(
    graph: Rows, new: NewEdges, kinds: int, only: int, node: int, chance: float, reached: Any, at_values: Any
) -> None:
    """Share a node's chance among its kinds, or give it `only` to one, and then among their entries.

    A value passes its share to each of its nodes, so this node owes that share back.
    """
    targets, of_kind, weights = _entries(graph, new, node)
    totals = np.zeros(kinds)
    for end in range(len(targets)):
        if only < 0 or of_kind[end] == only:
            totals[of_kind[end]] += weights[end]
    each = chance / max((totals > 0).sum(), 1)
    for end in range(len(targets)):
        total, target = totals[of_kind[end]], np.int64(targets[end])
        if total == 0:
            continue
        share = each * weights[end] / total
        if target == len(graph.is_value) or not graph.is_value[target]:
            reached[target] = reached.get(target, 0.0) + share
            continue
        share /= graph.indptr[target + 1] - graph.indptr[target] - 1 + _is_joined(new, target)
        at_values[target] = at_values.get(target, 0.0) + share
        reached[np.int64(node)] = reached.get(np.int64(node), 0.0) - share


@kernel
def near_labels(
    graph: Rows, new: NewEdges, nodes: Array, evidence: Array, units: Array, base_rate: float
) -> Array:
    """Nodes by kinds by the three statistics of the neighbours' labels. A kind of shared values has the unit 0."""
    start = len(graph.is_value)
    out = np.full((len(nodes), len(units), 3), np.nan)
    sums = np.empty((len(units), 5))
    for k, node in enumerate(nodes):
        targets, of_kind, weights = _entries(graph, new, node)
        sums[:] = 0
        for end in range(len(targets)):
            target, kind = np.int64(targets[end]), of_kind[end]
            if not units[kind]:
                _raise(out[k, kind], evidence[node if target == start else target], base_rate)
                continue
            sums[kind, 4] = 1
            for item in range(4 if target != start else 0):
                sums[kind, item] += weights[end] / units[kind] * evidence[target, item]
        for kind in range(len(units)):
            if sums[kind, 4]:
                _raise(out[k, kind], sums[kind], base_rate)
    return out


@kernel
def _raise(out: Array, sums: Array, base_rate: float) -> None:
    found = np.float64(sums[0]), (sums[0] - base_rate * sums[1]) / (sums[1] + 1.0), sums[2] / (sums[3] + 1.0)
    for k in range(3):
        out[k] = np.fmax(out[k], found[k])
