"""Passes over a block's offsets around a Newton step, for Anderson acceleration. Arrays are contiguous."""

import numpy as np

from sdcm_dask.kernels.jit import kernel, vector_kernel

Array = np.ndarray


@kernel
def subtract_scaled(values: Array, weight: float, change: Array) -> None:
    for i in range(len(values)):
        values[i] -= weight * change[i]


@vector_kernel
def inner_product(one: Array, other: Array) -> float:
    """In double precision, without a copy."""
    total = 0.0
    for i in range(len(one)):
        total += np.float64(one[i]) * other[i]
    return total


def finish_step(last: Array, start: Array, change: Array, diagonal: Array) -> tuple[Array, ...]:
    """Round `start + change` so that its difference from `last` has single precision.

    Returns that point, its differences from `start` and from `last`, and the change in the norm of the `diagonal`.
    """
    out = tuple(np.empty(last.shape, dtype) for dtype in ("f8", "f4", "f4", "f4"))
    _finish_step(*(values.ravel() for values in (last, start, change, diagonal, *out)))
    return out


@kernel
def _finish_step(
    last: Array,
    start: Array,
    change: Array,
    diagonal: Array,
    stepped: Array,
    step: Array,
    delta: Array,
    residual: Array,
) -> None:
    for i in range(len(last)):
        rounded = np.float32(start[i] - last[i] + change[i])
        stepped[i], delta[i], step[i] = last[i] + rounded, rounded, last[i] + rounded - start[i]
        residual[i] = change[i] * np.sqrt(diagonal[i])
