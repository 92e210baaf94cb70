"""Symbolic differentiation. Each node adds a few nodes, so a derivative's size is linear in the original's."""

from __future__ import annotations

from collections.abc import Callable

from amrmg.expressions.expression import Expression, apply, constant
from amrmg.expressions.operations import COMPARISONS
from amrmg.expressions.traversal import operands_first

# The slope of f at a, given a and f(a).
_SLOPES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tan": lambda a, f: 1 + f**2,
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "sinh": lambda a, f: apply("cosh", a),
    "cosh": lambda a, f: apply("sinh", a),
    "tanh": lambda a, f: 1 - f**2,
    "atan": lambda a, f: 1 / (1 + a**2),
}


def differentiate(expression: Expression, variable: str) -> Expression:
    """The partial derivative, taken piece by piece where the formula has jumps or kinks."""
    known: dict[Expression, Expression] = {}
    for node in operands_first([expression]):
        if variable not in node.variables or node.operation in COMPARISONS:
            known[node] = constant(0)
        elif node.operation == "variable":
            known[node] = constant(1)
        else:
            known[node] = _derivative(node, known)
    return known[expression]


def _derivative(node: Expression, known: dict[Expression, Expression]) -> Expression:
    a, b = node.operands[0], node.operands[-1]
    da, db = known[a], known[b]
    match node.operation:
        case "+" | "-":
            return apply(node.operation, da, db)
        case "negative":
            return -da
        case "*" | "chain":
            return apply(node.operation, da, b) + apply(node.operation, a, db)
        case "/":
            return (da - node * db) / b
        case "**":
            if a.operation == "sqrt" and b.constant is not None:
                # A power of a radius can be smooth at the centre, where the radius itself is not.
                a, b, da = a.operands[0], b / 2, known[a.operands[0]]
            return _through_root(b * a ** (b - 1), da) + node * apply("log", a) * db
        case "sqrt":
            return _through_root(0.5 / node, da)
        case "atan2":
            return (b * da - a * db) / (a**2 + b**2)
        case "abs":
            return _piecewise(apply("<", a, 0), -da, da)
        case "min":
            return _piecewise(apply("<=", a, b), da, db)
        case "max":
            return _piecewise(apply(">=", a, b), da, db)
        case "where":
            return _piecewise(a, known[node.operands[1]], db)
    return _SLOPES[node.operation](a, node) * da


def _through_root(slope: Expression, inner: Expression) -> Expression:
    """Roots are infinitely steep at 0, and a clipped argument such as max(0, x) stays there over a region."""
    return apply("chain", slope, inner) if inner.has_jumps else slope * inner


def _piecewise(test: Expression, if_true: Expression, if_false: Expression) -> Expression:
    if if_true is if_false or if_true.constant == if_false.constant == 0:
        return if_false
    return apply("where", test, if_true, if_false)
