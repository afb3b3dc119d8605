"""Run several problems on one block's edges side by side, so that one visit to a neighbour serves them all.

A lane is a generator that pauses whenever it needs the inner edges times a vector. That product waits on memory,
and costs little more for eight vectors that are stored node by node than for one.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.kernels.sparse import Sparse
from sdcm_dask.kernels.threads import Chunks, chunk_bounds, in_threads
from sdcm_dask.kernels.vectors import LANES

_FEWEST = 3  # Fewer vectors are multiplied faster one by one.
_CACHE_LINE = 64
_RUN = 1 << 17  # Nodes that a thread interleaves at a time.
_Result = TypeVar("_Result")


class Product(NamedTuple):
    """A request for the inner edges times `values`. `use` gets each chunk's nodes, rows and part of the product."""

    values: np.ndarray
    use: Callable[[slice, slice, np.ndarray], Any]


Lane = Generator[Product, list[Any], _Result]
"""Yields a `Product`, and goes on with what its `use` returned for each chunk."""


def chunks_of(problem: Any, threads: int) -> Chunks:
    return Chunks(chunk_bounds(problem.edges.inner.indptr, problem.rows, problem.features.shape[1]), threads)


def run_lanes(lanes: Sequence[Lane[_Result]], inner: Sparse, chunks: Chunks) -> list[_Result]:
    """What each lane returns. Lanes that wait together must ask for products of the same precision.

    Between products, the threads take whole lanes. So each lane needs only its `share` of them for its own passes.
    """
    results: dict[int, _Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(lanes)))
    table = np.empty(0)

    def resume(number: int) -> Product | None:
        try:
            return lanes[number].send(answers[number])
        except StopIteration as end:
            results[number] = end.value
            return None

    while answers:
        requests = in_threads([partial(resume, number) for number in answers], chunks.threads)
        waiting = {number: request for number, request in zip(answers, requests, strict=True) if request}
        asked, found = list(waiting.values()), []
        for first in range(0, len(asked), LANES):
            group = asked[first : first + LANES]
            if len(group) < _FEWEST or not len(inner.indices):
                found += [_multiply(inner, chunks, one.values, [one])[0] for one in group]
            else:
                table = _side_by_side([one.values for one in group], table, chunks.threads)
                found += _multiply(inner, chunks, table, group)
        answers = dict(zip(waiting, found, strict=True))
    return [results[number] for number in range(len(lanes))]


def products(matrix: Sparse, vectors: np.ndarray, threads: int) -> np.ndarray:
    """The matrix times each row of `vectors`."""
    out = np.empty((len(vectors), len(matrix.indptr) - 1))

    def lane(vector: np.ndarray, row: np.ndarray) -> Lane[None]:
        yield Product(vector, lambda nodes, _, part: np.copyto(row[nodes], part))

    chunks = Chunks(chunk_bounds(matrix.indptr, matrix.indices[:0], 0), threads)
    run_lanes(list(map(lane, vectors, out)), matrix, chunks)
    return out


def neighbor_sums(edges: Edges, vectors: np.ndarray, halo: np.ndarray, threads: int = 1) -> np.ndarray:
    """sum_j a_ij v_j for each row v of `vectors`. `halo` is theirs."""
    sums = edges.scale * products(edges.inner, np.multiply(vectors, edges.scale, dtype=np.float32), threads)
    for row, far in zip(sums, halo if halo.size else (), strict=False):
        row += edges.cut @ far
    return sums


def _multiply(inner: Sparse, chunks: Chunks, values: np.ndarray, asked: list[Product]) -> list[list[Any]]:
    """Each part of a product is used at once, while it is in the cache. Cold starts ask for products of zeros."""
    zeros = not values[:_CACHE_LINE].any() and not values.any()

    def on_chunk(nodes: slice, rows: slice) -> list[Any]:
        shape = len(asked), nodes.stop - nodes.start
        parts = np.zeros(shape) if zeros else inner.rows_times(nodes, values, len(asked))
        return [one.use(nodes, rows, part) for one, part in zip(asked, parts, strict=True)]

    return [list(by_chunk) for by_chunk in zip(*chunks.map(on_chunk), strict=True)]


def aligned(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """A table of zeros that starts on a cache line."""
    size = shape[0] * shape[1]
    room = np.zeros(size + _CACHE_LINE, dtype)
    skipped = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[skipped : skipped + size].reshape(shape)


def _side_by_side(vectors: list[np.ndarray], table: np.ndarray, threads: int) -> np.ndarray:
    """The vectors as the columns of `table`, or of a new one in which no row straddles two cache lines."""
    nodes, dtype = len(vectors[0]), vectors[0].dtype
    if table.shape != (nodes, LANES) or table.dtype != dtype:
        table = aligned((nodes, LANES), dtype)
    filled = [*vectors, *vectors[:1] * (LANES - len(vectors))]
    runs = [slice(first, first + _RUN) for first in range(0, nodes, _RUN)]
    in_threads(
        [partial(_interleave, tuple(vector[run] for vector in filled), table[run]) for run in runs], threads
    )
    return table


@kernel
def _interleave(vectors: tuple[np.ndarray, ...], table: np.ndarray) -> None:
    a, b, c, d, e, f, g, h = vectors
    for i in range(len(table)):
        table[i, 0], table[i, 1], table[i, 2], table[i, 3] = a[i], b[i], c[i], d[i]
        table[i, 4], table[i, 5], table[i, 6], table[i, 7] = e[i], f[i], g[i], h[i]
