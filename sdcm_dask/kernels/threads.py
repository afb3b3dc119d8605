"""Threads within one block. Chunks depend on the data alone, so the thread count never changes a result."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

_CHUNK_WORK = 1_250_000  # A pass over less is over before a second thread has woken up.
_MOST_CHUNKS = 32
_NODE_WORK = 10


class Chunk(NamedTuple):
    """A run of a block's nodes, and the run of loss rows that belong to them."""

    nodes: slice
    rows: slice


def chunk_bounds(indptr: np.ndarray, rows: np.ndarray, terms: int) -> np.ndarray:
    """The first node and the first loss row of each chunk, and the ends, for chunks of equal work."""
    nodes = len(indptr) - 1
    if nodes and int(indptr[-1]) + _NODE_WORK * nodes + terms * len(rows) < 2 * _CHUNK_WORK:
        return np.array([[0, 0], [nodes, len(rows)]])
    marks = np.linspace(0, nodes, min(nodes, 1024) + 1).astype(np.int64)
    first_rows = np.searchsorted(rows, marks.astype(rows.dtype))
    work = indptr[marks] + _NODE_WORK * marks + terms * first_rows
    chunks = min(_MOST_CHUNKS, 2 ** int(np.log2(max(work[-1] / _CHUNK_WORK, 1))))
    chosen = np.unique(np.searchsorted(work, np.linspace(0, work[-1], chunks + 1)))
    return np.column_stack([marks[chosen], first_rows[chosen]])


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_CHUNKS, thread_name_prefix="sdcm-kernel")


def in_threads(jobs: Sequence[Callable[[], Any]], threads: int) -> list[Any]:
    """The jobs' results, from `threads` threads of which the caller's is one."""
    results: list[Any] = [None] * len(jobs)
    waiting = iter(range(len(jobs)))

    def work() -> None:
        for k in waiting:
            results[k] = jobs[k]()

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(threads, len(jobs)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():  # One that has not started has nothing left to do.
            helper.result()
    return results


def each_in_threads(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
    """`function` of each item, in order. The threads draw the items in turn, so that few exist at a time."""
    numbered = enumerate(items)
    turn = threading.Lock()
    results = {}

    def work() -> None:
        while True:
            with turn:
                number, item = next(numbered, (None, None))
            if number is None:
                return
            results[number] = function(item)

    in_threads([work] * threads, threads)
    return [results[number] for number in range(len(results))]


class Chunks:
    """A block's chunks, with the threads that run a function on each of them."""

    def __init__(self, bounds: np.ndarray, threads: int) -> None:
        nodes, rows = bounds.T.tolist()
        self.chunks: Sequence[Chunk] = [
            Chunk(slice(*nodes[k : k + 2]), slice(*rows[k : k + 2])) for k in range(len(nodes) - 1)
        ]
        self.threads = threads

    def share(self, users: int) -> "Chunks":
        """With the threads of one of so many `users` that run side by side."""
        other = copy(self)
        other.threads = max(self.threads // max(users, 1), 1)
        return other

    def map(self, function: Callable[[slice, slice], Any]) -> list[Any]:
        return in_threads([partial(function, *chunk) for chunk in self.chunks], self.threads)


def totals(parts: list[tuple]) -> list[Any]:
    """The sum over the chunks of each item that they returned."""
    return [sum(items) for items in zip(*parts, strict=True)]
