"""Machine code for the stages of a formula. It is made from their instructions, which hold no text of a user's.

Numba would take a second for each, so this writes the LLVM instructions itself.
"""

from __future__ import annotations

import ctypes
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from amrmg.expressions.staging import Instruction
from amrmg.kernels import cache

WIDTH = 8
# Boxes: the address of the first cell, the strides in y and z, the extent, and the first slot along each axis.
FIRST_CELL, STRIDE, EXTENT, SLOT = 0, 1, 3, 6
COLUMNS = 9

# Takes the addresses of the frame and of the boxes, their count, and the address of an int32 that it makes nonzero if
# an output is out of its range.
Stage = Callable[[int, int, int, int], None]

_STAGE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
_MOST_CACHED = 200
_WORD, _SMALL, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_VECTOR, _MASK = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_ZERO, _ONE, _NAN, _INFINITY = (
    ir.Constant(_VECTOR, [value] * WIDTH) for value in (0.0, 1.0, float("nan"), float("inf"))
)
_BINARY = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}


class Frame(NamedTuple):
    """Where each kind of argument starts among the 8-byte entries of a frame: addresses first, then doubles."""

    cell: int
    along: int
    buffer: int
    output: int
    number: int
    least: int  # the lowest value that each output may take


class Formula(NamedTuple):
    stages: tuple[tuple[Instruction, ...], ...]
    frame: Frame

    @property
    def file_name(self) -> str:
        return cache.generated_name(Path(__file__), self)


class _Writer:
    """One stage as a function."""

    def __init__(self, module: Any, name: str, frame: Frame) -> None:
        signature = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer(), _WORD.as_pointer(), _WORD, _SMALL.as_pointer()])
        self._function = ir.Function(module, signature, name)
        self._frame, self._builder = frame, ir.IRBuilder(self._function.append_basic_block())

    def _entry(self, place: int, kind: Any) -> Any:
        builder = self._builder
        return builder.load(
            builder.bitcast(builder.gep(self._function.args[0], [_WORD(place)]), kind.as_pointer()), align=1
        )

    def _splat(self, scalar: Any) -> Any:
        blank = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
        first = self._builder.insert_element(blank, scalar, _SMALL(0))
        return self._builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_SMALL, WIDTH), None))

    def _at(self, array: Any, index: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(array, [index]), _VECTOR.as_pointer())

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self._builder.call(cgutils.get_or_insert_function(self._builder.module, kind, name), arguments)

    def _arithmetic(self, operation: str, operands: Sequence[Any]) -> Any:
        """As in `expressions.operations`."""
        builder, first, last = self._builder, operands[0], operands[-1]
        if operation in _BINARY:
            return getattr(builder, _BINARY[operation])(first, last)
        match operation:
            case "negative":
                return builder.fneg(first)
            case "abs" | "sqrt":
                return self._call(f"llvm.{operation.replace('abs', 'fabs')}.v{WIDTH}f64", _VECTOR, first)
            case "min" | "max":
                wins = builder.fcmp_ordered("<" if operation == "min" else ">", first, last)
                return builder.select(builder.or_(wins, builder.fcmp_unordered("uno", first, first)), first, last)
            case "chain":
                return builder.select(builder.fcmp_unordered("!=", last, _ZERO), builder.fmul(first, last), _ZERO)
            case "where":
                chosen = builder.select(builder.fcmp_ordered("!=", first, _ZERO), operands[1], last)
                return builder.select(builder.fcmp_unordered("uno", first, first), _NAN, chosen)
        truth = builder.select(builder.fcmp_ordered(operation, first, last), _ONE, _ZERO)
        return builder.select(builder.fcmp_unordered("uno", first, last), _NAN, truth)

    def _arguments(self, code: Sequence[Instruction]) -> dict[tuple[str, int], Any]:
        """What the code needs of the frame, read before the loops."""
        found = {}
        for operation, number, *_ in code:
            kind = "buffer" if operation == "keep" else operation
            if kind == "number":
                found[kind, number] = self._splat(self._entry(self._frame.number + number, _DOUBLE))
            elif kind in Frame._fields:
                found[kind, number] = self._entry(getattr(self._frame, kind) + number, _DOUBLE.as_pointer())
            if kind == "output":
                found["least", number] = self._splat(self._entry(self._frame.least + number, _DOUBLE))
        return found

    def write(self, code: Sequence[Instruction]) -> None:
        builder, (_, boxes, count, report), given = self._builder, self._function.args, self._arguments(code)
        faults = cgutils.alloca_once_value(builder, ir.Constant(_MASK, None))
        filled = cgutils.alloca_once_value(builder, _WORD(0))  # of the buffers, in which rows lie end to end
        with cgutils.for_range(builder, count) as box:
            start = builder.gep(boxes, [builder.mul(box.index, _WORD(COLUMNS))])
            row = [builder.load(builder.gep(start, [_WORD(column)])) for column in range(COLUMNS)]
            with cgutils.for_range(builder, row[EXTENT + 2]) as k, cgutils.for_range(builder, row[EXTENT + 1]) as j:
                packed = builder.load(filled)
                with cgutils.for_range_slice(builder, _WORD(0), row[EXTENT], _WORD(WIDTH)) as (i, _):
                    self._write_vector(code, given, row, (i, j.index, k.index), builder.add(packed, i), faults)
                builder.store(builder.add(packed, row[EXTENT]), filled)
        found = builder.zext(builder.bitcast(builder.load(faults), ir.IntType(WIDTH)), _SMALL)
        builder.store(builder.or_(builder.load(report), found), report)
        builder.ret_void()

    def _write_vector(
        self,
        code: Sequence[Instruction],
        given: dict[Any, Any],
        box: list[Any],
        index: Sequence[Any],
        packed: Any,
        faults: Any,
    ) -> None:
        builder, strides, cell, values = self._builder, [_WORD(1), *box[STRIDE:EXTENT]], box[FIRST_CELL], list[Any]()
        for along, stride in zip(index, strides, strict=True):
            cell = builder.add(cell, builder.mul(along, stride))
        left = self._splat(builder.trunc(builder.sub(box[EXTENT], index[0]), _SMALL))
        in_row = builder.icmp_signed("<", ir.Constant(left.type, list(range(WIDTH))), left)
        for instruction in code:
            value = None
            match instruction:
                case "number", number:
                    value = given["number", number]
                case "cell", number, axis, shift:
                    beside = builder.add(cell, builder.mul(strides[axis], _WORD(shift)))
                    value = builder.load(self._at(given["cell", number], beside), align=1)
                case "along", number, 0:
                    value = builder.load(self._at(given["along", number], builder.add(box[SLOT], index[0])), align=1)
                case "along", number, axis:
                    slot = builder.add(box[SLOT + axis], index[axis])
                    value = self._splat(builder.load(builder.gep(given["along", number], [slot])))
                case "buffer", number:
                    value = builder.load(self._at(given["buffer", number], packed), align=1)
                case "keep", number, kept:  # spare lanes land on the next row, which is written later
                    builder.store(values[kept], self._at(given["buffer", number], packed), align=1)
                case "output", number, written:
                    result, target = values[written], self._at(given["output", number], cell)
                    self._call(f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), result, target, _SMALL(1), in_row)
                    is_low = builder.fcmp_unordered("<", result, given["least", number])
                    is_out = builder.or_(is_low, builder.fcmp_ordered("==", result, _INFINITY))
                    builder.store(builder.or_(builder.load(faults), builder.and_(is_out, in_row)), faults)
                case operation, *operands:
                    value = self._arithmetic(operation, [values[each] for each in operands])
            values.append(value)


_loaded: dict[Formula, tuple[Any, list[Stage]]] = {}


def stages_of(formula: Formula, *, may_compile: bool) -> list[Stage] | None:
    """From this process, else from the cache, else by compiling if it may."""
    with global_compiler_lock:
        if formula not in _loaded:
            code, codegen = cache.read(name := formula.file_name), cpu_target.target_context.codegen()
            if code is None and not may_compile:
                return None
            symbols = [f"{name}.{number}".replace(".", "_") for number in range(len(formula.stages))]
            library = _compiled(formula, symbols) if code is None else codegen.unserialize_library(pickle.loads(code))
            _loaded[formula] = library, [_STAGE(library.get_pointer_to_function(symbol)) for symbol in symbols]
            if code is None:
                cache.write_generated(name, pickle.dumps(library.serialize_using_object_code()), _MOST_CACHED)
        return _loaded[formula][1]


def _compiled(formula: Formula, symbols: Sequence[str]) -> Any:
    library = cpu_target.target_context.codegen().create_library(symbols[0])
    library.enable_object_caching()
    module = library.create_ir_module(symbols[0])
    for symbol, code in zip(symbols, formula.stages, strict=True):
        _Writer(module, symbol, formula.frame).write(code)
    library.add_ir_module(module)
    library.finalize()
    return library
