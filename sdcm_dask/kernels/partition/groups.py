"""Count, number, order and pack the nodes' groups, in 32 bits a node. NumPy would widen every index to 64."""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.vectors import prefetch

Array = np.ndarray

_AHEAD = 64


@kernel
def gather(values: Array, places: Array) -> Array:
    """`values[places]`, in which -1 stands for the last value."""
    out = np.empty(len(places), values.dtype)
    for k in range(len(places)):
        prefetch(values, places[min(k + _AHEAD, len(places) - 1)])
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


def stable_order(major: Array, minor: Array, groups: int) -> Array:
    """The nodes whose `major` key is below `groups`, by that key and then by the `minor`, which is at least -1."""
    order = _sorted_by(_below(major, groups), minor, group_count(minor))
    return _sorted_by(order, major, groups)


@kernel
def _below(key: Array, limit: int) -> Array:
    nodes, count = np.empty(len(key) + 1, np.int32), 0
    for node, own in enumerate(key):
        nodes[count] = node
        count += own < limit
    return nodes[:count]


@kernel
def _sorted_by(order: Array, key: Array, keys: int) -> Array:
    cursor = np.zeros(keys + 1, np.int32)
    out = np.empty_like(order)
    own_keys = gather(key, order)
    total = 0
    for own in own_keys:
        cursor[own + 1] += 1
    for own in range(keys + 1):
        cursor[own], total = total, total + cursor[own]
    for k, own in enumerate(own_keys):
        out[cursor[own + 1]] = order[k]
        cursor[own + 1] += 1
    return out


@kernel
def pack(
    community: Array, work: Array, order: Array, neighbors: Array, own_work: int, blocks: int, slack: float
) -> Array:
    """A block for each node. Each community, from the most `work` down, goes to the lightest block.

    The first ones have their nodes in `order`, and are split where they would overfill it. A node's work is its
    neighbours and `own_work`.
    """
    load = np.zeros(blocks)
    mean = work.sum() / blocks
    whole = np.zeros(len(work), np.int32)
    split = np.empty_like(order)
    own = gather(community, order)
    node_work = gather(neighbors, order)
    k = 0
    for number, left in enumerate(work):
        if k == len(order):
            whole[number] = np.argmin(load)
            load[whole[number]] += left
        while k < len(order) and own[k] == number:
            target, first = np.argmin(load), k
            fits = load[target] + left <= slack * mean
            while k < len(order) and own[k] == number:
                if not fits and k > first and load[target] + node_work[k] + own_work > mean:
                    break
                load[target] += node_work[k] + own_work
                split[k], left, k = target, left - node_work[k] - own_work, k + 1
    block = gather(whole, community)
    for k, node in enumerate(order):
        block[node] = split[k]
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
