"""The one way that kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder can hold the cache: compile in every process.
        return numba.njit(**options)(function)


# numba's cache misses edits to a callee in another file, so a kernel calls only kernels of its own file.
# The exception is `splitmix`, a fixed algorithm that never changes.
kernel = _compile

# For floating-point sums that may be reordered to use vector instructions.
vector_kernel = partial(_compile, fastmath={"reassoc", "contract", "nsz"})


@intrinsic
def prefetch(_context: Any, array: Any, index: Any) -> tuple[Any, Callable[..., Any]]:
    """In a kernel, start loading `array[index]` of a contiguous vector into the cache, without waiting."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        place = builder.gep(data, [context.cast(builder, arguments[1], index, numba.intp)])
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], signature)
        builder.call(hint, [builder.bitcast(place, pointer), flag(0), flag(3), flag(1)])  # Read, keep, data.
        return context.get_dummy_value()

    return numba.void(array, index), generate
