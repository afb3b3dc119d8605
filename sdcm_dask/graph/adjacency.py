"""Edges become adjacency shards on disk: CSR rows for ranges of nodes, with every edge in both its rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph import disk_arrays
from sdcm_dask.kernels.partition.rows import distinct_rows, merge_repeats
from sdcm_dask.networks.edge_ends import EndsFile, read_ends
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import load_arrays, save_arrays
from sdcm_dask.runtime.tasks import Tasks

SHARD_ENDS = 4_000_000
_EVEN = 8


class Shard(NamedTuple):
    """One shard. `weights` is empty in an unweighted graph."""

    start: int
    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.indptr) - 1)

    def sources(self) -> np.ndarray:
        """The node of each end."""
        nodes = np.arange(self.start, self.span.stop, dtype=np.int32)
        return np.repeat(nodes, np.diff(self.indptr))

    def of_rows(self, kept: np.ndarray) -> "Shard":
        """The same rows, with ends only in those that the mask `kept` marks."""
        counts = np.diff(self.indptr)
        ends = np.repeat(kept, counts)
        weights = self.weights[ends] if len(self.weights) else self.weights
        return Shard(self.start, np.append(0, np.cumsum(counts * kept)), self.indices[ends], weights)

    def weights_or_ones(self) -> np.ndarray:
        return self.weights if len(self.weights) else np.ones(len(self.indices))


@dataclass(frozen=True)
class Adjacency:
    spans: list[slice]
    """The nodes of each shard."""
    ends: int
    weighted: bool
    shards: list[str]
    folder: str
    """It holds the shards, and only other working files."""
    has_kinds: bool = False
    """Whether each shard has a file beside it, ending in `.kinds`, with the kind of each end."""

    @property
    def nodes(self) -> int:
        return int(self.spans[-1].stop)

    @property
    def working(self) -> str:
        """A folder for the files that only partitioning needs."""
        return f"{self.folder}/working"

    def __iter__(self) -> Iterator[Shard]:
        return map(read_shard, self.shards)


def read_shard(path: str) -> Shard:
    start, indptr, indices, weights = load_arrays(path)
    return Shard(start, indptr.astype(np.int64), indices, weights.astype(np.float64, copy=False))


def write_shard(shard: Shard, path: str) -> None:
    save_arrays(shard._replace(indptr=shard.indptr.astype(np.min_scalar_type(len(shard.indices)))), path)


def shard_spans(nodes: int, ends: int) -> list[slice]:
    """Shards come in multiples of the waves in which nodes move, so that two workers share each wave evenly."""
    count = math.ceil(ends / SHARD_ENDS / _EVEN) * _EVEN if ends > SHARD_ENDS / _EVEN else 1
    width = min(math.ceil(nodes / count), disk_arrays.WINDOW)
    return [slice(start, min(start + width, nodes)) for start in range(0, nodes, width)]


def shard_paths(folder: str, spans: list[slice]) -> list[str]:
    return [f"{folder}/shard-{k}" for k in range(len(spans))]


def build_adjacency(tasks: Tasks, sources: list[EndsFile], spans: list[slice], folder: str) -> Adjacency:
    """Sort the ends in `sources` into rows, and merge their repeats. The files are used up."""
    shards = shard_paths(folder, spans)
    ends = tasks.run("build-adjacency", _build_shard, spans, shards, sources=tuple(sources))
    files.remove_soon(*(source.path for source in sources))
    return Adjacency(spans, sum(ends), any(source.weight_type for source in sources), shards, folder)


def _build_shard(span: slice, path: str, sources: Sequence[EndsFile]) -> int:
    keys, weights = read_ends(sources, span.start, span.stop)
    if len(weights):
        order = np.argsort(keys)
        keys, weights = merge_repeats(keys[order], weights[order])
    else:
        keys.sort()
    indptr, indices = distinct_rows(keys, span.start, span.stop - span.start)
    write_shard(Shard(span.start, indptr, indices, weights), path)
    return len(indices)
