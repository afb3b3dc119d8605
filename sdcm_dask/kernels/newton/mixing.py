"""Passes over a block's offsets around a Newton step, for Anderson acceleration."""

from collections.abc import Sequence

import numpy as np

from sdcm_dask.kernels.jit import kernel, vector_kernel

Array = np.ndarray


DEPTH = 5
"""How many changes are mixed at most."""


def combined(values: Array, changes: Sequence[Array], weights: Array) -> Array:
    """The values plus at most `DEPTH` changes of single precision, each times its weight, in one pass."""
    if not len(changes):
        return values.copy()
    filled = tuple(change.ravel() for change in [*changes, *[changes[0]] * (DEPTH - len(changes))])
    padded = np.append(weights, np.zeros(DEPTH - len(changes)))
    return _combined(values.ravel(), filled, padded).reshape(values.shape)


@kernel
def _combined(values: Array, changes: tuple[Array, ...], weights: Array) -> Array:
    (a, b, c, d, e), (p, q, r, s, t) = changes, weights
    out = np.empty(len(values))
    for i in range(len(values)):
        out[i] = values[i] + p * a[i] + q * b[i] + r * c[i] + s * d[i] + t * e[i]
    return out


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


def halved(values: Array) -> Array:
    """The upper halves of numbers of single precision, rounded. They keep the whole range, and two digits."""
    return ((values.astype(np.float32, copy=False).view(np.uint32) + np.uint32(1 << 15)) >> 16).astype(
        np.uint16
    )


@vector_kernel
def halved_product(one: Array, other: Array) -> float:
    """The inner product of two `halved` vectors."""
    total = 0.0
    for i in range(len(one)):
        first, second = np.uint32(one[i] << 16).view(np.float32), np.uint32(other[i] << 16).view(np.float32)
        total += np.float64(first) * second
    return total


def finish_step(last: Array, start: Array, change: Array, diagonal: Array) -> tuple[Array, Array]:
    """In single precision: how far `start + change` is from `last`, and the change in the norm of the `diagonal`."""
    delta, residual = np.empty(last.shape, np.float32), np.empty(last.size, np.float32)
    _finish_step(*(values.ravel() for values in (last, start, change, diagonal, delta, residual)))
    return delta, residual


@kernel
def _finish_step(
    last: Array, start: Array, change: Array, diagonal: Array, delta: Array, residual: Array
) -> None:
    for i in range(len(last)):
        delta[i] = start[i] - last[i] + change[i]
        residual[i] = change[i] * np.sqrt(diagonal[i])
