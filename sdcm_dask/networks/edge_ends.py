"""Working files of edge ends, from which the ends of any range of nodes can be read without the others.

A file sorts its ends into buckets of consecutive nodes. An end's code is its node's place in the bucket, and then its
neighbour. The file has the first end of each bucket, the low 32 bits of each code, any higher bits, and any weights.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdcm_dask.kernels.partition.rows import pack_ends, unpack_ends
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import read_into

_USUAL_BUCKET_BITS, _MOST_BUCKET_BITS = 10, 14  # More buckets sort more slowly, and make shorter codes.
_LOW_BITS, _BOUND_BYTES = 32, 4


@dataclass(frozen=True, slots=True)
class EndsFile:
    """Node n is in bucket `n >> shift`. A type is None if the file has no such column."""

    path: str
    ends: int
    buckets: int
    shift: int
    neighbor_bits: int
    high_type: str | None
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
    bits, neighbor_bits = nodes.bit_length(), int(neighbors.max(initial=0)).bit_length()
    high_bytes = max(math.ceil((neighbor_bits + bits - _MOST_BUCKET_BITS - _LOW_BITS) / 8), 0)
    shift = min(max(bits - _USUAL_BUCKET_BITS, 0), _LOW_BITS + 8 * high_bytes - neighbor_bits)
    buckets, high_type = (nodes >> shift) + 1, f"u{high_bytes}" if high_bytes else None
    low, high = np.empty(len(rows), np.uint32), np.empty(len(rows) if high_type else 0, high_type or "u1")
    bounds, moved = pack_ends(rows, neighbors, weights, shift, neighbor_bits, buckets, low, high)
    ends = int(bounds[-1])
    with files.writing(path) as file:
        for array in (bounds, low[:ends], high[:ends], moved.astype(weight_type, copy=False)):
            file.write(array.view(np.uint8).data)
    return EndsFile(
        path, ends, buckets, shift, neighbor_bits, high_type, weight_type if len(weights) else None
    )


def read_ends(sources: Iterable[EndsFile], start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The keys `row << 32 | neighbour` of the rows from `start` up to `stop`, and their weights, if there are any."""
    found = [
        _read_buckets(source, start, stop) for source in sources if start >> source.shift < source.buckets
    ]
    keys = np.empty(sum(len(low) for *_, low, _, _ in found), np.int64)
    weights, count = np.empty(sum(len(own) for *_, own in found)), 0
    while found:
        count = unpack_ends(*found.pop(), start, stop, keys, weights, count)
    return keys[:count], weights[:count]


def _read_buckets(source: EndsFile, start: int, stop: int) -> tuple[Any, ...]:
    """The file's shift and neighbour bits, and the bounds, codes and weights of the buckets that have those rows."""
    first, last = start >> source.shift, min((stop - 1) >> source.shift, source.buckets - 1)
    with files.reading(source.path) as file:
        file.seek(_BOUND_BYTES * first)
        bounds = read_into(np.empty(last - first + 2, np.uint32), file, source.path)
        place, columns = _BOUND_BYTES * (source.buckets + 1), []
        for dtype in ("u4", source.high_type, source.weight_type):
            columns.append(column := np.empty(bounds[-1] - bounds[0] if dtype else 0, dtype or "u1"))
            if dtype:
                file.seek(place + column.itemsize * int(bounds[0]))
                read_into(column, file, source.path)
                place += column.itemsize * source.ends
    low, high, weights = columns
    return (
        source.shift,
        source.neighbor_bits,
        bounds - bounds[0],
        low,
        high,
        weights.astype(np.float64, copy=False),
    )
