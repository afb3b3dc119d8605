"""Look many values up at once, in a table that is read a part at a time."""

from collections.abc import Callable

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.vectors import prefetch

Array = np.ndarray

_AHEAD = 64


@kernel
def gather(values: Array, places: Array) -> Array:
    """`values[places]`, in which -1 stands for the last value. NumPy would first widen the places to 64 bits."""
    out = np.empty(len(places), values.dtype)
    for k in range(len(places)):
        prefetch(values, places[min(k + _AHEAD, len(places) - 1)])
        out[k] = values[places[k]]
    return out


def answer_by_part(
    answer: Callable[..., Array], dtype: np.dtype | str | type, part: Array, parts: int, *questions: Array
) -> Array:
    """The answer to each question, from one call of `answer(number, *questions)` for each part that is asked about.

    `part` has the number of each question's part. An empty array among the `questions` is passed on as it is.
    """
    part = part.astype(np.uint16, copy=False)
    bounds = _bounds(part, parts)
    grouped = [_grouped(values, part, bounds) if len(values) else values for values in questions]
    answers = np.empty(len(part), dtype)
    for number in np.flatnonzero(np.diff(bounds)).tolist():
        own = slice(bounds[number], bounds[number + 1])
        answers[own] = answer(number, *(values[own] for values in grouped))
    del grouped
    return _ungrouped(answers, part, bounds)


@kernel
def _bounds(part: Array, parts: int) -> Array:
    bounds = np.zeros(parts + 1, np.uint32)
    for own in part:
        bounds[own + 1] += 1
    for own in range(parts):
        bounds[own + 1] += bounds[own]
    return bounds


@kernel
def _grouped(values: Array, part: Array, bounds: Array) -> Array:
    out, cursor = np.empty_like(values), bounds.copy()
    for k, own in enumerate(part):
        out[cursor[own]] = values[k]
        cursor[own] += 1
    return out


@kernel
def _ungrouped(values: Array, part: Array, bounds: Array) -> Array:
    out, cursor = np.empty_like(values), bounds.copy()
    for k, own in enumerate(part):
        out[k] = values[cursor[own]]
        cursor[own] += 1
    return out
