"""An immutable graph of operations in which equal subexpressions are one object."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amrmg.expressions.operations import COMPARISONS, OPERATIONS
from amrmg.expressions.printing import to_text
from amrmg.expressions.program import evaluate_all
from amrmg.expressions.signs import sign_arguments
from amrmg.expressions.traversal import operands_first

# The operation, the constant or name of a leaf, and the row numbers of the operands.
_Row = tuple[str, Any, tuple[int, ...]]


def _arithmetic(operation: str, *, reflected: bool = False) -> Callable[[Expression, Expression | float], Expression]:
    def method(self: Expression, other: Expression | float) -> Expression:
        if not isinstance(other, Expression | numbers.Real):
            return NotImplemented
        return apply(operation, other, self) if reflected else apply(operation, self, other)

    return method


@dataclass(frozen=True, eq=False, repr=False, slots=True, weakref_slot=True)
class Expression:
    """A formula. Make one with `parse`, `variable`, `constant` or arithmetic; equal formulas are identical."""

    operation: str
    operands: tuple[Expression, ...] = ()
    constant: float | None = None
    name: str = ""
    variables: frozenset[str] = frozenset()
    has_jumps: bool = False

    def evaluate(self, values: Mapping[str, ArrayLike]) -> NDArray[np.float64]:
        """The value, broadcast only over the variables it uses. It may be one of `values`: do not write to it."""
        return evaluate_all((self,), values)[0]

    def substitute(self, replacements: Mapping[str, Expression | float]) -> Expression:
        """The formula with the named variables replaced, all at once."""
        new: dict[Expression, Expression] = {}
        for node in operands_first([self]):
            if node.variables.isdisjoint(replacements):
                new[node] = node
            elif node.operation == "variable":
                new[node] = _as_expression(replacements[node.name])
            else:
                new[node] = apply(node.operation, *(new[operand] for operand in node.operands))
        return new[self]

    __add__, __radd__ = _arithmetic("+"), _arithmetic("+", reflected=True)
    __sub__, __rsub__ = _arithmetic("-"), _arithmetic("-", reflected=True)
    __mul__, __rmul__ = _arithmetic("*"), _arithmetic("*", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("/"), _arithmetic("/", reflected=True)
    __pow__, __rpow__ = _arithmetic("**"), _arithmetic("**", reflected=True)
    __array_ufunc__ = None  # so that NumPy scalars defer to the reflected operators

    def __neg__(self) -> Expression:
        return apply("negative", self)

    def __str__(self) -> str:
        return to_text(self)

    def __repr__(self) -> str:
        return f"Expression({to_text(self)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        row_of = {node: row for row, node in enumerate(operands_first([self]))}
        rows = [
            (node.operation, node.name or node.constant, tuple(row_of[operand] for operand in node.operands))
            for node in row_of
        ]
        return _from_rows, (rows,)


_living: WeakValueDictionary[tuple[object, ...], Expression] = WeakValueDictionary()


def constant(value: float) -> Expression:
    try:
        number = float(value)
    except OverflowError:
        number = math.inf if value > 0 else -math.inf
    key = "constant", number.hex()
    return _living.get(key) or _living.setdefault(key, Expression("constant", constant=number))


def variable(name: str) -> Expression:
    return _living.setdefault(("variable", name), Expression("variable", name=name, variables=frozenset([name])))


def apply(operation: str, *arguments: Expression | float) -> Expression:
    """The simplest expression for one of `OPERATIONS` on the arguments."""
    operands = tuple(map(_as_expression, arguments))
    if all(operand.constant is not None for operand in operands):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[operation](*(np.float64(operand.constant) for operand in operands)))
    simpler = _simplify(operation, operands)
    if simpler is not None:
        return simpler
    is_switch = operation == "where" or operation in COMPARISONS or bool(sign_arguments(operation, operands))
    node = Expression(
        operation,
        operands,
        variables=frozenset().union(*(operand.variables for operand in operands)),
        has_jumps=is_switch or any(operand.has_jumps for operand in operands),
    )
    # A node keeps its operands alive, so their ids are not reused while its entry exists.
    return _living.setdefault((operation, *map(id, operands)), node)


def _as_expression(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else constant(value)


def _simplify(operation: str, operands: tuple[Expression, ...]) -> Expression | None:
    first, last = operands[0], operands[-1]
    match operation, first.constant, last.constant:
        case ("+", 0, _) | ("*" | "chain", 1, _):
            return last
        case ("+" | "-", _, 0) | ("*" | "/" | "**" | "chain", _, 1):
            return first
        case ("*" | "/" | "chain", 0, _) | ("*" | "chain", _, 0):
            return constant(0)
        case "**", _, 0:
            return constant(1)
        case "-", 0, _:
            return -last
        case "negative", _, _ if first.operation == "negative":
            return first.operands[0]
        case "where", float(test), _:
            return first if math.isnan(test) else operands[1 if test else 2]
    return None


def _from_rows(rows: list[_Row]) -> Expression:
    nodes: list[Expression] = []
    for operation, leaf, operands in rows:
        if operands:
            nodes.append(apply(operation, *(nodes[row] for row in operands)))
        else:
            nodes.append(variable(leaf) if operation == "variable" else constant(leaf))
    return nodes[-1]
