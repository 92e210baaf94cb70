"""Formulas as stages of plain arithmetic, for a generated kernel, with NumPy's own functions called between them.

Arithmetic rounds alike everywhere. So the result has the bits of `evaluate_all`, whichever of the two computes it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from amrmg.expressions.expression import Expression, constant
from amrmg.expressions.operations import COMPARISONS, OPERATIONS, Operation, fast_power
from amrmg.expressions.traversal import operands_first

# An operation and its operands. Those of arithmetic are the numbers of earlier instructions. The others are
#   ("number", n)                     entry n of the numbers
#   ("cell", n, axis, shift)          array n, so many cells along an axis
#   ("along", n, axis)                table n, which has a value for each index along an axis
#   ("buffer", n)                     buffer n, which has a value for each cell of the present chunk
#   ("keep", n, value)                write to buffer n
#   ("output", n, value)              write to output n
Instruction = tuple[Any, ...]

_ARITHMETIC = {"+", "-", "*", "/", "negative", "chain", "where", "abs", "min", "max", "sqrt", *COMPARISONS}


class Read(NamedTuple):
    """What a variable stands for: an array's value in this cell, or in one nearby."""

    key: str
    axis: int = 0
    shift: int = 0


class Call(NamedTuple):
    """Each argument is ("buffer", n) or ("number", n)."""

    function: Operation
    arguments: tuple[Instruction, ...]
    target: int


@dataclass
class Staged:
    """`calls[n]` follow stage n. `numbers` need scalars alone, and each of `tables` one axis besides."""

    stages: list[tuple[Instruction, ...]] = field(default_factory=list)
    calls: list[list[Call]] = field(default_factory=list)
    numbers: list[Expression] = field(default_factory=list)
    tables: list[tuple[Expression, int]] = field(default_factory=list)
    arrays: list[str] = field(default_factory=list)
    buffers: int = 0


def _is_arithmetic(node: Expression) -> bool:
    if node.operation == "**":
        return (exponent := node.operands[1].constant) is not None and fast_power(exponent) is not None
    return node.operation in _ARITHMETIC


def _place_in(known: list[Any], item: Any) -> int:
    if item not in known:
        known.append(item)
    return known.index(item)


class _Stager:
    def __init__(self, reads: Mapping[str, Read], axes: Sequence[str]) -> None:
        self._reads, self._axes, self.staged = reads, list(axes), Staged()
        self._buffers: dict[Expression, int] = {}

    def is_scalar(self, node: Expression) -> bool:
        return node.variables.isdisjoint(self._reads) and node.variables.isdisjoint(self._axes)

    def operands(self, node: Expression) -> tuple[Expression, ...]:
        """None for what is cheaper to compute beforehand."""
        if self.is_scalar(node):
            return node.operands if _is_arithmetic(node) else ()
        is_tabulated = node.variables.isdisjoint(self._reads) and len(node.variables.intersection(self._axes)) == 1
        return () if is_tabulated else node.operands

    def is_call(self, node: Expression) -> bool:
        return bool(self.operands(node)) and not _is_arithmetic(node)

    def _leaf(self, node: Expression) -> Instruction:
        staged = self.staged
        if node in self._buffers:
            return "buffer", self._buffers[node]
        if node.name in self._reads:
            key, axis, shift = self._reads[node.name]
            return "cell", _place_in(staged.arrays, key), axis, shift
        if self.is_scalar(node):
            return "number", _place_in(staged.numbers, node)
        (axis,) = (number for number, name in enumerate(self._axes) if name in node.variables)
        return "along", _place_in(staged.tables, (node, axis)), axis

    def _new_buffer(self, node: Expression) -> int:
        self._buffers[node] = self.staged.buffers
        self.staged.buffers += 1
        return self._buffers[node]

    def _compute(self, roots: Sequence[Expression]) -> tuple[list[Instruction], dict[Expression, int]]:
        """The instructions, and the number of the one that gives each node."""
        code: list[Instruction] = []
        number_of: dict[Expression, int] = {}

        def emit(*instruction: Any) -> int:
            code.append(instruction)
            return len(code) - 1

        def power(base: int, exponent: float) -> int:
            """In the order of `fast_power`."""
            if exponent == 0.5:
                return emit("sqrt", base)
            if exponent < 0:
                return emit("/", emit(*self._leaf(constant(1))), power(base, -exponent))
            if exponent == 1:
                return base
            root = power(base, exponent // 2)
            return emit("*", emit("*", root, root), base) if exponent % 2 else emit("*", root, root)

        def unfinished(node: Expression) -> tuple[Expression, ...]:
            return () if node in self._buffers else self.operands(node)[: 1 if node.operation == "**" else None]

        for node in operands_first(roots, unfinished):
            if not unfinished(node):
                number_of[node] = emit(*self._leaf(node))
            elif node.operation == "**":
                number_of[node] = power(number_of[node.operands[0]], node.operands[1].constant or 0.0)
            else:
                number_of[node] = emit(node.operation, *(number_of[operand] for operand in node.operands))
        return code, number_of

    def add_stage(self, calls: Sequence[Expression], later: Sequence[Expression]) -> None:
        """Work out the arguments of these calls, and keep whatever the `later` roots would otherwise compute again."""
        arguments = [each for call in calls for each in call.operands if not self.is_scalar(each)]
        code, number_of = self._compute([each for each in arguments if each not in self._buffers])

        def missing(node: Expression) -> tuple[Expression, ...]:
            return () if node in number_of or node in calls or node in self._buffers else self.operands(node)

        shared = [node for node in operands_first(later, missing) if self.operands(node) and not self.is_scalar(node)]
        for node in dict.fromkeys([*arguments, *shared]):
            if node in number_of and node not in self._buffers:
                code.append(("keep", self._new_buffer(node), number_of[node]))
        self.staged.stages.append(tuple(code))
        self.staged.calls.append(
            [
                Call(OPERATIONS[call.operation], tuple(map(self._leaf, call.operands)), self._new_buffer(call))
                for call in calls
            ]
        )

    def add_last_stage(self, forms: Sequence[Expression]) -> None:
        code, number_of = self._compute(forms)
        self.staged.stages.append((*code, *(("output", n, number_of[form]) for n, form in enumerate(forms))))
        self.staged.calls.append([])


def in_stages(forms: Sequence[Expression], reads: Mapping[str, Read], axes: Sequence[str]) -> Staged:
    """Variables that are neither `reads` nor `axes` are scalars."""
    stager, depths = _Stager(reads, axes), dict[Expression, int]()
    for node in operands_first(forms, stager.operands):
        depths[node] = max((depths[each] for each in stager.operands(node)), default=0) + stager.is_call(node)
    for depth in range(1, max(depths.values()) + 1):
        stager.add_stage([node for node in depths if depths[node] == depth and stager.is_call(node)], forms)
    stager.add_last_stage(forms)
    return stager.staged
