"""Medians of timed runs. What is compared takes turns, so that a slow minute of the machine slows all alike."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any


def timed(work: Callable[[], Any]) -> Callable[[], float]:
    """A function that does the work, and gives the seconds that it took."""

    def run() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return run


def best_of(timer: Callable[[], float], runs: int) -> Callable[[], float]:
    """The least of some runs in a row. The first may share a core with BLAS threads that spin on after a peer."""
    return lambda: min(timer() for _ in range(runs))


def in_turns(*timers: Callable[[], float], runs: int = 5) -> list[float]:
    """Each timer's median, after one turn that compiles the kernels and fills the file cache."""
    turns = [[timer() for timer in timers] for _ in range(runs + 1)]
    return [median(times) for times in zip(*turns[1:], strict=True)]


def seconds(*works: Callable[[], Any], runs: int = 5) -> list[float]:
    return in_turns(*map(timed, works), runs=runs)
