"""Each node's degree and connected component, from shards that are read side by side."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, read_shard
from sdcm_dask.kernels.partition.components import flatten, merged, unite
from sdcm_dask.kernels.partition.groups import gather, sizes
from sdcm_dask.runtime.tasks import Handle, Tasks

SMALL_COMPONENT = 20
"""A component of at most this many nodes is one community."""

_MOST_FORESTS = 8  # In one process, since each has a number for every node.


class Volumes(NamedTuple):
    """Weighted degrees in mean weights, and 0 in small components. `resolution` is that of modularity."""

    volume: np.ndarray
    resolution: float


class Connectivity(NamedTuple):
    """Handles of each node's number of neighbours, its component (named by its lowest node), and the `Volumes`."""

    neighbors: Handle
    component: Handle
    component_size: Handle
    volumes: Handle


def find_components(tasks: Tasks, adjacency: Adjacency) -> Connectivity:
    """Each task joins the nodes along some of the shards, and their forests are merged in pairs."""
    count = min(tasks.slots, _MOST_FORESTS * tasks.processes, len(adjacency.shards))
    runs = [tuple(adjacency.shards[k::count]) for k in range(count)]
    forests = tasks.map("components", _forest, runs, nodes=adjacency.nodes)
    degrees = tasks.map("degrees", _degrees, adjacency.shards)
    while (pairs := len(forests) // 2) > 0:
        joined = tasks.map("join-components", _merged, forests[:pairs], forests[pairs : 2 * pairs])
        forests = joined + forests[2 * pairs :]
    neighbors = tasks.shifted(1).one("join-degrees", _neighbors, degrees)
    size = tasks.one("component-sizes", _component_sizes, forests[0])
    return Connectivity(
        neighbors, forests[0], size, tasks.one("volumes", _volumes, degrees, size, adjacency.ends)
    )


def _forest(shards: tuple[str, ...], nodes: int) -> np.ndarray:
    parent = np.arange(nodes, dtype=np.int32)
    for start, indptr, indices, _ in map(read_shard, shards):
        unite(start, indptr, indices, parent)
    flatten(parent)
    return parent


def _merged(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A kernel that was a task by itself would be compiled anew on the worker."""
    return merged(one, other)


def _degrees(path: str) -> tuple[np.ndarray, np.ndarray]:
    """The counts of a shard's neighbours, and the sums of their weights."""
    rows = read_shard(path)
    counts = np.diff(rows.indptr).astype(np.int32)
    if not len(rows.weights):
        return counts, counts
    return counts, np.bincount(rows.sources() - rows.start, rows.weights, len(counts))


def _neighbors(degrees: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    return np.concatenate([counts for counts, _ in degrees])


def _component_sizes(component: np.ndarray) -> np.ndarray:
    return gather(sizes(component, len(component)), component)


def _volumes(degrees: list[tuple[np.ndarray, np.ndarray]], component_size: np.ndarray, ends: int) -> Volumes:
    unit = sum(float(sums.sum(dtype=np.float64)) for _, sums in degrees) / ends if ends else 1.0
    volume = np.concatenate([np.maximum(sums / unit, 1e-30).astype(np.float32) for _, sums in degrees])
    volume[component_size <= SMALL_COMPONENT] = 0
    return Volumes(volume, unit / (float(volume.sum(dtype=np.float64)) or 1.0))
