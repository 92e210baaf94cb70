"""Quotients that jump without any test, as x/abs(x) and max(x, 0)/x do."""

from __future__ import annotations

from collections.abc import Iterator

from amrmg.expressions.traversal import AnyNode

_DEPTH = 3  # every quotient is looked at as it is made, so the look must be short


def sign_arguments(operation: str, operands: tuple[AnyNode, ...]) -> list[AnyNode]:
    """The expressions at whose zeros this operation may jump, because it divides a kink by its own argument."""
    if operation != "/" or operands[1].constant is not None:
        return []
    above, below = list(_within(operands[0], _DEPTH)), list(_factors(operands[1], _DEPTH))
    found = [argument for factor in below if (argument := _kinked(factor)) in above]
    found += [argument for node in above if (argument := _kinked(node)) in below]
    return [argument for argument in found if argument is not None]


def _kinked(node: AnyNode) -> AnyNode | None:
    """The expression at whose zero this one has a kink."""
    if node.operation == "abs" or (node.operation in ("min", "max") and node.operands[1].constant == 0):
        return node.operands[0]
    if node.operation in ("min", "max") and node.operands[0].constant == 0:
        return node.operands[1]
    if node.operation == "sqrt" and (square := node.operands[0]).operation in ("**", "*"):
        base, other = square.operands
        return base if (other.constant == 2 if square.operation == "**" else other is base) else None
    return None


def _within(node: AnyNode, depth: int) -> Iterator[AnyNode]:
    yield node
    if depth:
        for operand in node.operands:
            yield from _within(operand, depth - 1)


def _factors(node: AnyNode, depth: int) -> Iterator[AnyNode]:
    yield node
    if depth and node.operation in ("*", "negative"):
        for operand in node.operands:
            yield from _factors(operand, depth - 1)
