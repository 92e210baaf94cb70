"""Single values by address, without Numba's test for a negative index; and memory that no array of ours holds."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def get(_typing: Any, array: Any, index: Any) -> Any:
    """array[index], as a double."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_element(context, builder, signature, values))
        return context.cast(builder, value, array.dtype, types.float64)

    return types.float64(array, types.int64), generate


@intrinsic
def put(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rounded = context.cast(builder, values[2], types.float64, array.dtype)
        builder.store(rounded, _element(context, builder, signature, values))
        return context.get_dummy_value()

    return types.void(array, types.int64, types.float64), generate


@intrinsic
def read_double(_typing: Any, byte_address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(builder.inttoptr(values[0], ir.DoubleType().as_pointer()), align=1)

    return types.float64(types.int64), generate


@intrinsic
def write_double(_typing: Any, byte_address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        builder.store(values[1], builder.inttoptr(values[0], ir.DoubleType().as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(types.int64, types.float64), generate
