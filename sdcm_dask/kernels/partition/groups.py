"""Count, number, order and pack the nodes' groups, in 32 bits a node. NumPy would widen every index to 64."""

import numpy as np

from sdcm_dask.kernels.jit import kernel

Array = np.ndarray


@kernel
def gather(values: Array, places: Array) -> Array:
    """`values[places]`, in which -1 stands for the last value."""
    out = np.empty(len(places), values.dtype)
    for k in range(len(places)):
        out[k] = values[places[k]]
    return out


@kernel
def sizes(group: Array, groups: int) -> Array:
    """The number of nodes in each group. Group -1 is none."""
    out = np.zeros(groups + 1, np.int32)
    for own in group:
        out[own] += 1
    return out[:groups]


@kernel
def sums(group: Array, values: Array, groups: int) -> Array:
    """The sum of the values in each group. Group -1 is none."""
    out = np.zeros(groups + 1)
    for node in range(len(group)):
        out[group[node]] += values[node]
    return out[:groups]


def group_count(group: Array) -> int:
    return int(group.max(initial=-1)) + 1


def renumbered(group: Array) -> Array:
    """The same groups as 0, 1, ...; -1 stays."""
    number = sizes(group, group_count(group) + 1)
    np.cumsum(np.minimum(number, 1, out=number), out=number)
    number -= 1
    number[-1] = -1
    return gather(number, group)


@kernel
def fill_from_components(group: Array, component: Array, groups: int) -> None:
    """Number the components whose nodes have group -1, from `groups` on. A component is named by its lowest node."""
    for node in range(len(group)):
        if group[node] < 0:
            group[node] = groups if component[node] == node else group[component[node]]
            groups += component[node] == node


def stable_order(major: Array, minor: Array) -> Array:
    """The nodes in the order of two keys, neither of which is below -1."""
    order = _sorted_by(np.arange(len(major), dtype=np.int32), minor, group_count(minor))
    return _sorted_by(order, major, group_count(major))


@kernel
def _sorted_by(order: Array, key: Array, keys: int) -> Array:
    cursor, out, total = np.zeros(keys + 1, np.int32), np.empty_like(order), 0
    for own in key:
        cursor[own + 1] += 1
    for own in range(keys + 1):
        cursor[own], total = total, total + cursor[own]
    for first in range(0, len(order), 1024):  # Apart from the writes, so that the cache misses overlap.
        nodes = order[first : first + 1024]
        for k, own in enumerate(gather(key, nodes)):
            out[cursor[own + 1]] = nodes[k]
            cursor[own + 1] += 1
    return out


@kernel
def pack(order: Array, counts: Array, neighbors: Array, own_work: int, blocks: int, slack: float) -> Array:
    """A block for each node. They stand in `order` by community, so many in each, and the largest come first.

    A node's work is its neighbours and `own_work`. Each community goes to the lightest block, and is split where it
    would overfill that.
    """
    block, load, total, done = np.empty(len(order), np.int32), np.zeros(blocks), 0.0, 0
    for count in neighbors:
        total += count + own_work
    for count in counts:
        nodes, done, k = order[done : done + count], done + count, 0
        work = gather(neighbors, nodes)
        left = float(work.sum() + own_work * count)
        while k < count:
            target = np.argmin(load)
            fits = load[target] + left <= slack * (total / blocks)
            while k < count:
                block[nodes[k]] = target
                load[target] += work[k] + own_work
                left -= work[k] + own_work
                k += 1
                if not fits and k < count and load[target] + work[k] + own_work > total / blocks:
                    break
    return block


@kernel
def positions(order: Array, block: Array, nodes: int, cursor: Array) -> Array:
    """Give out positions in `order`. `cursor` has each block's next for the first `nodes`, then for the others."""
    position = np.empty_like(order)
    for first in range(0, len(order), 1024):
        run = order[first : first + 1024]
        for k, own in enumerate(gather(block, run)):
            later = int(run[k] >= nodes)
            position[run[k]] = cursor[later, own]
            cursor[later, own] += 1
    return position
