"""Edges become adjacency shards on disk: CSR rows for ranges of nodes, with every edge in both its rows.

An edge end travels as the key `row << 32 | neighbour`, so that one sort orders and de-duplicates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.kernels.partition.rows import distinct_rows, merge_repeats, spread_ends
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import load_arrays, save_arrays
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks

SHARD_ENDS = 4_000_000
_EVEN = 8
_SOURCES_EACH = 4  # In a task. Every shard reads a piece of every spread file, so those must be few.
_SPREAD_BYTES = 28 << 20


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
    folder: str
    """It holds the shards, and only other working files."""
    has_kinds: bool = False
    """Whether each shard has a file beside it, ending in `.kinds`, with the kind of each end."""

    def __iter__(self) -> Iterator[Shard]:
        return map(read_shard, self.shards)


def read_shard(path: str) -> Shard:
    return Shard(*load_arrays(path))


class Sharding(NamedTuple):
    """So many nodes in so many shards, of which all but the last have `width` rows."""

    nodes: int
    width: int
    shards: int

    @classmethod
    def of(cls, nodes: int, ends: int) -> "Sharding":
        """Shards come in multiples of the waves in which nodes move, so that two workers share each wave evenly."""
        count = math.ceil(ends / SHARD_ENDS / _EVEN) * _EVEN if ends > SHARD_ENDS / _EVEN else 1
        width = math.ceil(nodes / count)
        return cls(nodes, width, math.ceil(nodes / width))

    def rows(self, shard: int) -> tuple[int, int]:
        """A shard's first row, and how many it has."""
        return shard * self.width, min(self.width, self.nodes - shard * self.width)

    def paths(self, folder: str) -> list[str]:
        return [f"{folder}/shard-{k}" for k in range(self.shards)]


def build_adjacency(tasks: Tasks, sources: list[str], sharding: Sharding, folder: str) -> Adjacency:
    """Make the edges in the Parquet files `sources` undirected, and merge their repeats. The files are used up."""
    count, shards = math.ceil(len(sources) / _SOURCES_EACH), sharding.paths(folder)
    count = min(math.ceil(count / tasks.slots) * tasks.slots, len(sources))
    runs = [sources[k::count] for k in range(count)]
    spread = shuffle_by(
        tasks, "spread-edges", _spread_edges, len(shards), f"{folder}/spread", runs, sharding=sharding
    )
    files.remove_soon(*sources)
    ends = tasks.run("build-adjacency", _build_shard, spread.buckets, shards, sharding=sharding)
    files.remove_soon(f"{folder}/spread")
    return Adjacency(sharding.nodes, sum(ends), any(spread.results), shards, folder)


def write_spread(
    out: Buckets, rows: np.ndarray, neighbors: np.ndarray, weights: np.ndarray, sharding: Sharding
) -> None:
    """Write edge ends, with a bucket for each shard. Empty `weights` mean none."""
    keys, moved, counts = spread_ends(rows, neighbors, weights, sharding.width, sharding.shards)
    out.write_sorted(pa.table({"key": keys, "weight": moved} if len(weights) else {"key": keys}), counts)


def read_spread(shard: Bucket) -> tuple[np.ndarray, np.ndarray]:
    """One shard's keys and weights."""
    pieces = list(shard.pieces())
    keys, weights = (
        np.concatenate([none, *(piece[name].to_numpy() for piece in pieces if name in piece.schema.names)])
        for name, none in (("key", np.empty(0, np.int64)), ("weight", np.empty(0)))
    )
    return keys, weights


def _spread_edges(out: Buckets, sources: list[str], sharding: Sharding) -> bool:
    """Returns whether the edges have weights."""
    held: list[pa.Table] = []
    for source in sources:
        held.append(read_parquet(source))
        weighted = "weight" in held[0].column_names
        if source == sources[-1] or sum(edges.nbytes for edges in held) >= _SPREAD_BYTES:
            write_spread(out, *_both_ends(pa.concat_tables(held), weighted), sharding)
            held.clear()
    return weighted


def _both_ends(edges: pa.Table, weighted: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each end's row, neighbour and weight. The weight's sign tells the two directions apart."""
    src, dst = ([chunk.to_numpy() for chunk in edges[name].chunks] for name in ("src", "dst"))
    rows, neighbors = (
        np.concatenate(both or [[]], dtype=np.int32, casting="unsafe") for both in (src + dst, dst + src)
    )
    weights = edges["weight"].to_numpy() if weighted else np.empty(0)
    return rows, neighbors, np.concatenate([weights, -weights], dtype=np.float64)


def _build_shard(shard: Bucket, path: str, sharding: Sharding) -> int:
    keys, weights = read_spread(shard)
    start, rows = sharding.rows(shard.number)
    if len(weights):
        order = np.argsort(keys)
        keys, weights = merge_repeats(keys[order], weights[order])
    else:
        keys.sort()
    indptr, indices = distinct_rows(keys, start, rows)
    save_arrays(Shard(start, indptr, indices, weights), path)
    return len(indices)
