"""The one way that kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _RepairingCache(FunctionCache):
    """Compiles a kernel again if its cached files were cut short or damaged, as by a full disk or a kill."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise nearly anything.
            try:
                self.flush()
            except OSError:
                self.disable()
            return None


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # No folder can hold the cache: compile in every process.
        compiled._cache = _RepairingCache(function)
    return compiled


# numba's cache misses edits to a callee in another file, so a kernel calls only kernels of its own file.
# The exceptions are `exponential`, `splitmix` and `vectors`, whose functions never change their meaning.
kernel = _compile

# For a helper that is called once a row, where a call would count the references to its arrays.
inlined_kernel = partial(_compile, inline="always")

# For floating-point sums that may be reordered to use vector instructions.
vector_kernel = partial(_compile, fastmath={"reassoc", "contract", "nsz"})
