"""Where an expression may jump: functions whose zeros hold every place at which one of its tests changes."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

from amrmg.expressions.expression import Expression, apply, constant
from amrmg.expressions.operations import COMPARISONS
from amrmg.expressions.signs import sign_arguments
from amrmg.expressions.traversal import operands_first

_MOST_BRANCHES = 4096


@lru_cache(maxsize=256)
def level_sets(expression: Expression, axes: frozenset[str], known: frozenset[str]) -> tuple[Expression, ...]:
    """Those that vary along some of the `axes`, and need no other variables than these and the `known` ones."""
    found: dict[Expression, None] = {}
    if expression.has_jumps:
        for node in operands_first([expression]):
            if node.operation in COMPARISONS:
                found |= dict.fromkeys(_differences(*node.operands))
            elif node.operation == "where":
                found |= dict.fromkeys(_differences(node.operands[0], constant(0)))
            elif node.operation == "atan2":
                found[node.operands[0]] = None  # the angle wraps round where this is zero
            else:
                found |= dict.fromkeys(sign_arguments(node.operation, node.operands))
    return tuple(each for each in found if each.variables & axes and each.variables <= axes | known)


def stepwise_nodes(expression: Expression, axes: frozenset[str]) -> set[Expression]:
    """Its subexpressions that are constant along the `axes` between their jumps."""
    found: set[Expression] = set()
    for node in operands_first([expression]):
        values = node.operands[1:] if node.operation == "where" else node.operands
        if not node.variables & axes or node.operation in COMPARISONS or (values and found.issuperset(values)):
            found.add(node)
    return found


@lru_cache(maxsize=256)
def jumping_part(expression: Expression) -> Expression:
    """The expression without those terms of its sums that have no jumps."""
    parts: dict[Expression, Expression] = {}
    for node in operands_first([expression]):
        jumps = [operand.has_jumps for operand in node.operands]
        if not node.has_jumps:
            parts[node] = constant(0)
        elif node.operation in ("+", "-", "negative"):
            parts[node] = apply(node.operation, *(parts[operand] for operand in node.operands))
        elif (node.operation == "*" and sum(jumps) == 1) or (node.operation == "/" and jumps == [True, False]):
            parts[node] = apply(node.operation, *(parts[each] if each.has_jumps else each for each in node.operands))
        else:
            parts[node] = node
    return parts[expression]


def _differences(left: Expression, right: Expression) -> Iterator[Expression]:
    """Each smooth branch apart, so that abs(x - a) < w gives two planes, and a box its sides."""
    pending, seen = [(left, right)], set()
    while pending:
        pair = left, right = pending.pop()
        if pair in seen:
            continue
        seen.add(pair)
        may_branch = len(seen) < _MOST_BRANCHES
        if may_branch and (branches := _branches(left, right)):
            pending += branches
        elif may_branch and (branches := _branches(right, left)):
            pending += [(other, branch) for branch, other in branches]
        elif left is not right:
            yield left - right


def _branches(side: Expression, other: Expression) -> list[tuple[Expression, Expression]]:
    """Simpler equations, one of which holds wherever side = other does."""
    if side.operation in COMPARISONS:
        return [(constant(0), other), (constant(1), other)]
    if not side.operands:
        return []
    first, last = side.operands[0], side.operands[-1]
    match side.operation:
        case "abs":
            return [(first, other), (first, -other)]
        case "min" | "max" | "where":
            return [(branch, other) for branch in side.operands[-2:]]
        case "**" if last.constant == 2 and other.constant is not None and other.constant >= 0:
            return [(apply("abs", first), apply("sqrt", other))]
        case "-" if last.constant is not None and first.operation in ("abs", "min", "max"):
            return [(first, other + last)]
    return []
