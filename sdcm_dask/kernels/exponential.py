"""Exponentials and logarithms in vector instructions, which numba lacks, and NumPy has only on some processors."""

import math

import numpy as np

from sdcm_dask.kernels.jit import vector_kernel

_LOG_2 = math.log(2)
# Adding this leaves a whole number in the low bits, as a double's exponent has it.
_TO_EXPONENT = 2.0**52 + 1023
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple((1 / (power - 2), 1 / power) for power in range(31, 0, -4))  # Two terms at a time.


@vector_kernel
def exponentiate(values: np.ndarray) -> None:
    """In place, to 14 digits, for values up to 700. Those below -700 give 0."""
    for k in range(len(values)):
        value = -700.0 if values[k] < -700.0 else values[k]
        whole = np.floor(value / _LOG_2 + 0.5)
        rest, series = value - whole * _LOG_2, 0.0
        for power in range(len(_EXP_SERIES)):
            series = series * rest + _EXP_SERIES[power]
        scale = np.int64(np.float64(whole + _TO_EXPONENT).view(np.int64) << 52).view(np.float64)
        values[k] = 0.0 if values[k] < -700.0 else series * scale


@vector_kernel
def log_one_plus(values: np.ndarray) -> np.ndarray:
    """log(1 + x) for x from 0 to 1, as 2 atanh(x / (2 + x))."""
    out = np.empty(len(values))
    for k in range(len(values)):
        ratio, series = values[k] / (2 + values[k]), 0.0
        square = ratio * ratio
        for pair in range(len(_ATANH_SERIES)):
            lower, higher = _ATANH_SERIES[pair]
            series = series * (square * square) + (lower + higher * square)
        out[k] = 2 * ratio * series
    return out
