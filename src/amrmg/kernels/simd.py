"""Explicit vectors of LANES numbers for kernels; LLVM maps them onto whatever registers the CPU has.

Every cell goes through the same instructions wherever it sits in a row, with no scalar remainder loop. That is
what keeps short rows fast and results independent of how a level is cut into blocks. Loads are never masked, so
arrays carry padding at both ends (see `padded`).
"""

from __future__ import annotations

import ctypes
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

LANES = 16
_LINE_BYTES = 64
_MARGIN = 2 * LANES
_INT = ir.IntType(32)


def _with_margins(size: int, dtype: DTypeLike) -> tuple[NDArray[Any], int]:
    """Unset storage, and where in it the array starts."""
    storage = np.empty(size + 2 * _MARGIN + _LINE_BYTES, dtype)
    first = ctypes.addressof(ctypes.c_char.from_buffer(storage.data)) + _MARGIN * storage.itemsize
    return storage, _MARGIN + (-first % _LINE_BYTES) // storage.itemsize


def padded(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line and may be read two vectors beyond either end."""
    storage, start = _with_margins(size, dtype)
    storage.fill(0)
    return storage[start : start + size]


def pad(values: NDArray[Any], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """A flat, padded copy."""
    storage, start = _with_margins(values.size, dtype)
    storage[:start] = storage[start + values.size :] = 0
    result = storage[start : start + values.size]
    result[:] = values.ravel()
    return result


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _constants(values: Sequence[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT, len(values)), list(values))


def _broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    return builder.shuffle_vector(builder.insert_element(blank, scalar, _INT(0)), blank, _constants([0] * LANES))


def _operands(context: Any, builder: Any, signature: Any, values: Sequence[Any], skip: int = 0) -> list[Any]:
    """The arguments as vectors of the result's type, scalars being broadcast."""
    dtype = signature.return_type.dtype
    return [
        value if isinstance(kind, Lanes) else _broadcast(builder, context.cast(builder, value, kind, dtype))
        for kind, value in list(zip(signature.args, values, strict=True))[skip:]
    ]


def _first_vector(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None)


def _call(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(vector: Any) -> str:
    return f"v{LANES}{vector.type.element.intrinsic_name}"


def _address(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    vector = context.get_value_type(Lanes(signature.args[0].dtype))
    return builder.bitcast(builder.gep(array.data, [values[1]]), vector.as_pointer())


def _lanes_between(builder: Any, start: Any, stop: Any) -> Any:
    lane = _constants(range(LANES))
    low, high = (_broadcast(builder, builder.trunc(bound, _INT)) for bound in (start, stop))
    return builder.and_(builder.icmp_signed(">=", lane, low), builder.icmp_signed("<", lane, high))


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=1)

    return Lanes(array.dtype)(array, types.int64), generate


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of this element, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@intrinsic
def store(_typing: Any, array: Any, index: Any, vector: Any, start: Any, stop: Any) -> Any:
    """Write lanes start <= lane < stop, rounded to the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        data = _convert(context, builder, values[2], vector.dtype, array.dtype)
        low, high = values[3:]
        whole = builder.and_(
            builder.icmp_signed("<=", low, low.type(0)), builder.icmp_signed(">=", high, high.type(LANES))
        )
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(data, address, align=1)
            with masked:
                arguments = [data, address, _INT(1), _lanes_between(builder, low, high)]
                _call(builder, f"llvm.masked.store.{_suffix(data)}.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.void(array, types.int64, vector, types.int64, types.int64), generate


def _convert(context: Any, builder: Any, vector: Any, source: Any, target: Any) -> Any:
    if source == target:
        return vector
    change = builder.fpext if target.bitwidth > source.bitwidth else builder.fptrunc
    return change(vector, context.get_value_type(Lanes(target)))


@intrinsic
def widen(_typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _convert(context, builder, values[0], vector.dtype, types.float64)

    return Lanes(types.float64)(vector), generate


@intrinsic
def splat(_typing: Any, value: Any, like: Any) -> Any:
    """`value` in every lane, with the precision of the array or vector `like`."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _broadcast(builder, context.cast(builder, values[0], value, like.dtype))

    return Lanes(like.dtype)(value, like), generate


@intrinsic
def fma(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a*b + c"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature, values)
        return _call(builder, f"llvm.fmuladd.{_suffix(operands[0])}", operands[0].type, operands)

    return _first_vector(a, b, c)(a, b, c), generate


@intrinsic
def select(_typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_operands(context, builder, signature, values, skip=1))

    return _first_vector(chosen, otherwise)(mask, chosen, otherwise), generate


@intrinsic
def below(_typing: Any, count: Any) -> Any:
    """The mask of the first `count` lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _lanes_between(builder, values[0].type(0), values[0])

    return Lanes(types.boolean)(types.int64), generate


@intrinsic
def alternate(_typing: Any, parity: Any) -> Any:
    """The mask of the lanes with the parity of this number."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        wanted = _broadcast(builder, builder.and_(builder.trunc(values[0], _INT), _INT(1)))
        return builder.icmp_signed("==", _constants([lane % 2 for lane in range(LANES)]), wanted)

    return Lanes(types.boolean)(types.int64), generate


@intrinsic
def has_any(_typing: Any, flags: Any, bits: Any) -> Any:
    """The mask of the bytes in which one of these bits is set."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        found = builder.and_(values[0], _broadcast(builder, builder.trunc(values[1], ir.IntType(8))))
        return builder.icmp_unsigned("!=", found, ir.Constant(found.type, None))

    return Lanes(types.boolean)(flags, types.int64), generate


@intrinsic
def larger_magnitude(_typing: Any, largest: Any, vector: Any) -> Any:
    """max(largest, |vector|). Comparing bit patterns ranks NaN highest, so it is never lost."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        size = _call(builder, f"llvm.fabs.{_suffix(values[1])}", values[1].type, values[1:])
        bits = ir.VectorType(ir.IntType(vector.dtype.bitwidth), LANES)
        grows = builder.icmp_signed(">", builder.bitcast(size, bits), builder.bitcast(values[0], bits))
        return builder.select(grows, size, values[0])

    return vector(vector, vector), generate


@intrinsic
def lane(_typing: Any, vector: Any, index: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return vector.dtype(vector, types.int64), generate


def _shuffle(order: Sequence[int]) -> Any:
    """A function of two vectors that picks these lanes from them, laid end to end."""

    @intrinsic
    def shuffle(_typing: Any, first: Any, second: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return builder.shuffle_vector(*values, _constants(order))

        return first(first, second), generate

    return shuffle


west_of = _shuffle(range(LANES - 1, 2 * LANES - 1))  # west_of(before, here)
east_of = _shuffle(range(1, LANES + 1))  # east_of(here, after)
even_lanes = _shuffle(range(0, 2 * LANES, 2))
odd_lanes = _shuffle(range(1, 2 * LANES, 2))
each_twice = _shuffle([index // 2 for index in range(LANES)])


def _define(operation: Callable[..., Any], emit: Callable[..., Any], compares: bool = False) -> None:
    """Give an operator a meaning between two vectors, or a vector and a scalar."""

    @type_callable(operation)
    def result_type(_context: Any) -> Any:
        def typer(a, b):  # type: ignore[no-untyped-def]  # Numba binds arguments by this signature
            vector = _first_vector(a, b)
            return Lanes(types.boolean) if vector and compares else vector

        return typer

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, _first_vector(*signature.args)(*signature.args), values))

    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)
