"""Working files of edge ends, from which the ends of any range of nodes can be read without the others.

A file sorts its ends into buckets of consecutive nodes. It has the first end of each bucket, then three 16-bit words
for each end, and then any weights. The words are the node's place in its bucket, and the halves of its neighbour.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sdcm_dask.kernels.partition.rows import pack_ends, unpack_ends
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import read_into

_BUCKET_BITS = 10  # About so many buckets, unless a node's place in one would outgrow a word.
_WORD_BITS, _END_BYTES, _BOUND_BYTES = 16, 6, 8


@dataclass(frozen=True, slots=True)
class EndsFile:
    """Node n is in bucket `n >> shift`. `weight_type` is None without weights."""

    path: str
    ends: int
    buckets: int
    shift: int
    weight_type: str | None


def write_edges(
    src: np.ndarray, dst: np.ndarray, weights: np.ndarray | None, nodes: int, path: str
) -> EndsFile:
    """Write both ends of each edge. The sign of a weight tells the two directions apart."""
    signed = np.empty(0) if weights is None else np.concatenate([weights, -weights], dtype=np.float64)
    return write_ends(np.concatenate([src, dst]), np.concatenate([dst, src]), signed, nodes, path)


def write_ends(
    rows: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    nodes: int,
    path: str,
    weight_type: str = "float64",
) -> EndsFile:
    """Write ends whose `rows` are below `nodes`, without loops and those of node -1. Empty `weights` mean none."""
    shift = min(max(nodes.bit_length() - _BUCKET_BITS, 0), _WORD_BITS)
    buckets = (nodes >> shift) + 1
    bounds, words, moved = pack_ends(rows, neighbors, weights, shift, buckets)
    with files.writing(path) as file:
        for array in (bounds, words, moved.astype(weight_type, copy=False)):
            file.write(array.ravel().view(np.uint8).data)
    return EndsFile(path, len(words), buckets, shift, weight_type if len(weights) else None)


def read_ends(sources: Iterable[EndsFile], start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The keys `row << 32 | neighbour` of the rows from `start` up to `stop`, and their weights, if there are any."""
    found = [
        _read_buckets(source, start, stop) for source in sources if start >> source.shift < source.buckets
    ]
    keys = np.empty(sum(len(words) for *_, words, _ in found), np.int64)
    weights, count = np.empty(sum(len(own) for *_, own in found)), 0
    while found:
        count = unpack_ends(*found.pop(), start, stop, keys, weights, count)
    return keys[:count], weights[:count]


def _read_buckets(source: EndsFile, start: int, stop: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The file's shift, and the bounds, words and weights of the buckets that have those rows."""
    first, last = start >> source.shift, min((stop - 1) >> source.shift, source.buckets - 1)
    words_at, weights = _BOUND_BYTES * (source.buckets + 1), np.empty(0)
    with files.reading(source.path) as file:
        file.seek(_BOUND_BYTES * first)
        bounds = read_into(np.empty(last - first + 2, np.int64), file, source.path)
        skipped, count = int(bounds[0]), int(bounds[-1] - bounds[0])
        file.seek(words_at + _END_BYTES * skipped)
        words = read_into(np.empty((count, 3), np.uint16), file, source.path)
        if source.weight_type:
            weights = np.empty(count, source.weight_type)
            file.seek(words_at + _END_BYTES * source.ends + weights.itemsize * skipped)
            read_into(weights, file, source.path)
    return source.shift, bounds - skipped, words, weights.astype(np.float64, copy=False)
