"""Let one kernel work on a vector, or on a table with `LANES` vectors side by side in each row.

A row of a table is one value of the processor's vector type, which numba's own loops over lanes do not produce.
Rows add and scale exactly as single numbers do, so a lane's result is the same to the last bit as its own would be.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
"""A row of double precision then fills one cache line."""

_Intrinsic = tuple[Any, Callable[..., Any]]


class _Row(numba.types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Row({dtype})")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        super().__init__(manager, row, ir.VectorType(manager.lookup(row.dtype).get_value_type(), LANES))


def _item_type(array: Any, dtype: Any) -> Any:
    return dtype if array.ndim == 1 else _Row(dtype)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the item or the row that the first two arguments, a contiguous array and an index, name."""
    array, index = signature.args[:2]
    item = context.get_value_type(_item_type(array, array.dtype))
    data = builder.bitcast(context.make_array(array)(context, builder, arguments[0]).data, item.as_pointer())
    return builder.gep(data, [context.cast(builder, arguments[1], index, numba.intp)])


@intrinsic
def load(_context: Any, array: Any, index: Any) -> _Intrinsic:
    """`array[index]`: a number, or a table's row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=array.dtype.bitwidth // 8)

    return _item_type(array, array.dtype)(array, index), generate


@intrinsic
def prefetch(_context: Any, array: Any, index: Any) -> _Intrinsic:
    """Start loading `array[index]` into the cache, without waiting."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        place = builder.bitcast(_address(context, builder, signature, arguments), pointer)
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch", [pointer], ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        )
        builder.call(hint, [place, flag(0), flag(3), flag(1)])  # Read, keep, data.
        return context.get_dummy_value()

    return numba.void(array, index), generate


@intrinsic
def zero(_context: Any, array: Any) -> _Intrinsic:
    """The start of a sum, in double precision, of what `load` gives."""

    def generate(context: Any, _builder: Any, signature: Any, _arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _item_type(array, numba.float64)(array), generate


@intrinsic
def lane(_context: Any, item: Any, index: Any) -> _Intrinsic:
    """One lane of a row. A number is its own only lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments) if isinstance(item, _Row) else arguments[0]

    return getattr(item, "dtype", item)(item, index), generate


def _define(operations: list[Callable[..., Any]], instruction: str) -> None:
    """Let rows take part in an operation with rows or numbers, in the wider of the two precisions."""

    @intrinsic
    def apply(_context: Any, left: Any, right: Any) -> _Intrinsic:
        result = _Row(max(getattr(left, "dtype", left), getattr(right, "dtype", right)))

        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            wide, operands = context.get_value_type(result), []
            for given, value in zip((left, right), arguments, strict=True):
                if not isinstance(given, _Row):
                    number = context.cast(builder, value, given, result.dtype)
                    value = wide(ir.Undefined)
                    for k in range(LANES):
                        value = builder.insert_element(value, number, ir.IntType(32)(k))
                operands.append(value if value.type == wide else builder.fpext(value, wide))
            return getattr(builder, instruction)(*operands)

        return result(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures, annotations too.
        return (lambda left, right: apply(left, right)) if _Row in (type(left), type(right)) else None

    for operation in operations:
        overload(operation)(choose)


_define([operator.add, operator.iadd], "fadd")
_define([operator.mul], "fmul")
