"""Add up large matrices over the blocks, a few at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from sdcm_dask.graph.sizing import matrix_bytes
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.threads import in_threads, totals
from sdcm_dask.runtime.tasks import Handle, Tasks

_WAVE_BYTES = 32 << 20
_PIECE_CELLS = 1 << 19
_PIECES_AT_ONCE = 4


def sum_over_blocks(
    tasks: Tasks,
    name: str,
    function: Callable[..., Sequence],
    terms: int,
    /,
    *columns: Sequence[Any],
    **shared: Any,
) -> list[Any]:
    """Add up, item by item, the matrices of `terms` by `terms` that `function` returns for each block.

    Blocks go in waves, so that this process never holds them all. The order of the sum is always the same.
    """
    wave = max(tasks.slots, _WAVE_BYTES // matrix_bytes(terms))
    sums: list[Any] = []
    for first in range(0, len(columns[0]), wave):
        rows = (column[first : first + wave] for column in columns)
        for items in tasks.shifted(first).run(name, function, *rows, **shared):
            sums = totals([tuple(sums), tuple(items)]) if sums else list(items)
    return sums


def pieces(problem: AnyProblem, width: int) -> Iterator[tuple[slice, AnyProblem]]:
    """Runs of whole nodes' rows, with about `_PIECE_CELLS` numbers if each row has `width`."""
    marks = problem.rows[:: max(_PIECE_CELLS // width, 1)]
    bounds = [*np.unique(np.searchsorted(problem.rows, marks)).tolist(), len(problem.rows)]
    return ((run, problem.part(run)) for run in map(slice, bounds, bounds[1:]))


def sum_over_pieces(
    tasks: Tasks,
    name: str,
    function: Callable[[Any], tuple],
    terms: int,
    problems: list[Handle],
    work: int = 0,
) -> list[Any]:
    """As `sum_over_blocks`, for a function of each of the `pieces` of each block's problem.

    The pieces are smaller if a row takes as much more `work` as so many terms would.
    """
    threads = tasks.threads_each(len(problems))
    return sum_over_blocks(
        tasks, name, _summed, terms, problems, function=function, width=terms + work, threads=threads
    )


def _summed(problem: AnyProblem, function: Callable[[Any], tuple], width: int, threads: int) -> tuple:
    jobs = [partial(function, piece) for _, piece in pieces(problem, width)]
    total = function(problem.part(slice(0)))
    for first in range(0, len(jobs), _PIECES_AT_ONCE):
        total = tuple(totals([total, *in_threads(jobs[first : first + _PIECES_AT_ONCE], threads)]))
    return total
