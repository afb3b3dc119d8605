"""Choose the number of blocks, and pack communities into blocks of equal work."""

import math
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.communities import Connectivity
from sdcm_dask.kernels.communities import pack
from sdcm_dask.runtime.memory import block_budget
from sdcm_dask.runtime.tasks import Tasks

_SLACK = 1.08  # A community stays whole if its block then has at most this times the mean work.
_NODE_WORK = 8  # A node's own vectors, in edge ends.


class Placement(NamedTuple):
    """Where nodes go. Block j holds the positions from `starts[j]` up to `starts[j + 1]`."""

    starts: np.ndarray
    position: np.ndarray
    community: np.ndarray


def task_bytes(nodes: int, ends: int, terms: int, weighted: bool) -> float:
    """The most memory that a task on a block of this size takes, in writing it or in fitting."""
    return ends * (48 if weighted else 28) + nodes * (380 + 20 * terms)


def plan_blocks(tasks: Tasks, nodes: int, ends: int, terms: int, weighted: bool) -> int:
    """One block if it fits a task, since that solves fastest; else the same number for every thread."""
    blocks = math.ceil(task_bytes(nodes, ends, terms, weighted) / block_budget(tasks))
    return 1 if blocks == 1 else math.ceil(blocks / tasks.slots) * tasks.slots


def place_nodes(
    connectivity: Connectivity, community: np.ndarray, piece: np.ndarray, blocks: int, terms: int
) -> Placement:
    """Number the communities from the largest down, and give every node a position in a block."""
    work = connectivity.neighbors + np.int32(terms + _NODE_WORK)
    rank = np.empty(community.max() + 1, np.int32)
    rank[np.argsort(-np.bincount(community, work), kind="stable")] = np.arange(len(rank))
    community = rank[community]
    order = _order(community, piece + 1)
    block = np.empty_like(community)
    block[order] = pack(community[order], work[order], blocks, _SLACK)
    del order, work
    # Within a community, rows of equal length in a run let the processor predict each row's end.
    order = _order(community, connectivity.neighbors)
    order = order[np.argsort(block.astype(np.min_scalar_type(blocks))[order], kind="stable")]
    position = np.empty_like(community)
    position[order] = np.arange(len(order), dtype=np.int32)
    return Placement(np.unique(np.append(0, np.cumsum(np.bincount(block)))), position, community)


def _order(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """The stable order by two non-negative 32-bit keys, as two quick sorts of key and index together."""
    order = np.arange(len(major), dtype=np.int32)
    for key in (minor, major):
        packed = key[order].astype(np.int64)
        packed <<= 32
        packed |= np.arange(len(major), dtype=np.int32)
        packed.sort()
        order = order[packed.astype(np.int32)]
    return order
