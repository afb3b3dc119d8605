"""Checks of the generators' arguments."""

import math
from numbers import Integral, Real

from sdcm_dask.errors import InputError


def check_count(name: str, value: int, low: int, high: float = math.inf) -> None:
    if not isinstance(value, Integral) or not low <= value <= high:
        allowed = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise InputError(f"{name} must be an integer {allowed}, not {value!r}.")


def check_share(name: str, value: float) -> None:
    if not isinstance(value, Real) or not 0 <= value <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
