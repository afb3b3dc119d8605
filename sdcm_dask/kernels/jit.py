"""The one way that kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder can hold the cache: compile in every process.
        return numba.njit(**options)(function)


# numba's cache misses edits to a callee in another file, so a kernel calls only kernels of its own file.
# The exceptions are `splitmix` and `vectors`, whose functions never change their meaning.
kernel = _compile

# For a helper that is called once a row, where a call would count the references to its arrays.
inlined_kernel = partial(_compile, inline="always")

# For floating-point sums that may be reordered to use vector instructions.
vector_kernel = partial(_compile, fastmath={"reassoc", "contract", "nsz"})
