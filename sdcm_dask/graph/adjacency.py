"""Edges become adjacency shards on disk: CSR rows for ranges of nodes, with every edge in both its rows.

An edge end travels as the key `row << 32 | neighbour`, so that one sort orders and de-duplicates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.kernels.communities import merge_repeats
from sdcm_dask.runtime import files
from sdcm_dask.runtime.arrays import load_arrays, save_arrays
from sdcm_dask.runtime.shuffle import read_bucket, write_sorted_buckets
from sdcm_dask.runtime.tasks import Handle, Tasks

SHARD_ENDS = 4_000_000


class Shard(NamedTuple):
    """One shard. `weights` is empty in an unweighted graph."""

    start: int
    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray

    def sources(self) -> np.ndarray:
        """The node of each end."""
        nodes = np.arange(self.start, self.start + len(self.indptr) - 1, dtype=np.int32)
        return np.repeat(nodes, np.diff(self.indptr))

    def weights_or_ones(self) -> np.ndarray:
        return self.weights if len(self.weights) else np.ones(len(self.indices))


@dataclass(frozen=True)
class Adjacency:
    nodes: int
    ends: int
    weighted: bool
    shards: list[str]
    has_kinds: bool = False
    """Whether each shard has a file beside it, ending in `.kinds`, with the kind of each end."""

    def __iter__(self) -> Iterator[Shard]:
        return map(read_shard, self.shards)


def read_shard(path: str) -> Shard:
    return Shard(*load_arrays(path))


def build_adjacency(tasks: Tasks, sources: list[str], bounds: np.ndarray, folder: str) -> Adjacency:
    """Make the edges in the Parquet files `sources` undirected, and merge their repeats."""
    spread = [f"{folder}/spread/{k}" for k in range(len(sources))]
    weighted = tasks.run("spread-edges", _spread_edges, sources, spread, bounds=bounds)
    return _collect(tasks, spread, bounds, any(weighted), folder)


def contract(tasks: Tasks, adjacency: Adjacency, group: Handle, groups: int, folder: str) -> Adjacency:
    """The graph between groups, in which parallel edges add up. Nodes of group -1 are left out."""
    bounds = shard_bounds(groups, adjacency.ends)
    spread = [f"{folder}/spread/{k}" for k in range(len(adjacency.shards))]
    tasks.run("contract", _spread_contracted, adjacency.shards, spread, group=group, bounds=bounds)
    return _collect(tasks, spread, bounds, True, folder)


def shard_bounds(nodes: int, ends: int) -> np.ndarray:
    """The first node of each shard, and the number of nodes."""
    shards = min(nodes, max(1, math.ceil(ends / SHARD_ENDS)))
    return np.arange(shards + 1) * nodes // shards


def _collect(tasks: Tasks, spread: list[str], bounds: np.ndarray, weighted: bool, folder: str) -> Adjacency:
    shards = [f"{folder}/shard-{k}" for k in range(len(bounds) - 1)]
    ends = tasks.run(
        "build-adjacency", _build_shard, range(len(shards)), shards, spread=spread, bounds=bounds
    )
    files.remove(f"{folder}/spread")
    return Adjacency(int(bounds[-1]), sum(ends), weighted, shards)


def _keys(rows: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    keys = rows.astype(np.int64)
    keys <<= 32
    keys |= neighbors
    return keys


def _sort(keys: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    if weights is None:
        return np.sort(keys), None
    order = np.argsort(keys)
    return keys[order], weights[order]


def _write_spread(keys: np.ndarray, weights: np.ndarray | None, bounds: np.ndarray, path: str) -> None:
    table = pa.table({"key": keys} if weights is None else {"key": keys, "weight": weights})
    write_sorted_buckets(table, np.diff(np.searchsorted(keys, bounds << 32)), path)


def _spread_edges(source: str, path: str, bounds: np.ndarray) -> bool:
    edges = files.read_parquet(source)
    src, dst = edges["src"].to_numpy(), edges["dst"].to_numpy()
    weights = None
    if "weight" in edges.column_names:  # The sign tells the two directions apart.
        weights = np.concatenate([edges["weight"].to_numpy(), -edges["weight"].to_numpy()])
    _write_spread(
        *_sort(_keys(np.concatenate([src, dst]), np.concatenate([dst, src])), weights), bounds, path
    )
    return weights is not None


def _spread_contracted(shard: str, path: str, group: np.ndarray, bounds: np.ndarray) -> None:
    rows = read_shard(shard)
    mine, theirs = group[rows.sources()], group[rows.indices]
    between = mine != theirs
    keys, weights = _sort(
        _keys(mine[between], theirs[between]), rows.weights[between] if len(rows.weights) else None
    )
    keys, weights = merge_repeats(keys, np.ones(len(keys)) if weights is None else weights)
    _write_spread(keys, weights, bounds, path)


def _build_shard(shard: int, path: str, spread: list[str], bounds: np.ndarray) -> int:
    keys, weights = np.empty(0, np.int64), None
    if spread:
        ends = read_bucket(spread, shard)
        keys, weights = _sort(
            ends["key"].to_numpy(), ends["weight"].to_numpy() if "weight" in ends.column_names else None
        )
        del ends
    if weights is None:
        distinct = np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=distinct[1:])
        keys, weights = keys[distinct], np.empty(0)
    else:
        keys, weights = merge_repeats(keys, weights)
    indptr = np.searchsorted(keys, np.arange(bounds[shard], bounds[shard + 1] + 1) << 32)
    save_arrays(Shard(int(bounds[shard]), indptr, keys.astype(np.int32), weights), path)
    return len(keys)
