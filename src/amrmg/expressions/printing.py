"""Expressions as text."""

from __future__ import annotations

from amrmg.expressions.operations import COMPARISONS, FUNCTIONS
from amrmg.expressions.traversal import Node, operands_first

# Text repeats what the graph shares, so it can be exponentially longer.
_LONGEST_TEXT = 2000
_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
# The symbol, its precedence, and the least precedence that the left and right operands need to go unbracketed.
_INFIX = {
    "+": (" + ", _SUM, _SUM, _PRODUCT),
    "-": (" - ", _SUM, _SUM, _PRODUCT),
    "*": ("*", _PRODUCT, _PRODUCT, _SIGN),
    "chain": ("*", _PRODUCT, _PRODUCT, _SIGN),
    "/": ("/", _PRODUCT, _PRODUCT, _SIGN),
    "**": ("**", _POWER, _ATOM, _SIGN),
} | {symbol: (f" {symbol} ", _COMPARISON, _SUM, _SUM) for symbol in COMPARISONS}


def to_text(expression: Node) -> str:
    written: dict[Node, tuple[str, int]] = {}

    def operand(node: Node, needed: int) -> str:
        text, precedence = written[node]
        return text if precedence >= needed else f"({text})"

    for node in operands_first([expression]):
        if node.constant is not None:
            text = repr(node.constant).removesuffix(".0")
            precedence = _SIGN if text.startswith("-") else _ATOM
        elif node.operation == "variable":
            text, precedence = node.name, _ATOM
        elif node.operation == "negative":
            text, precedence = "-" + operand(node.operands[0], _POWER), _SIGN
        elif node.operation in FUNCTIONS:
            text, precedence = f"{node.operation}({', '.join(written[each][0] for each in node.operands)})", _ATOM
        else:
            symbol, precedence, left, right = _INFIX[node.operation]
            text = operand(node.operands[0], left) + symbol + operand(node.operands[1], right)
        written[node] = text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "...", precedence
    return written[expression][0]
