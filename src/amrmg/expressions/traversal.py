"""Walks without recursion, since a long sum is a deep graph."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from operator import attrgetter
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def operands_first(
    roots: Iterable[Node], operands: Callable[[Node], Iterable[Node]] = attrgetter("operands")
) -> list[Node]:
    """Every node once, after its operands. Depth-first, which keeps few intermediate values alive."""
    order: list[Node] = []
    seen: set[Node] = set()
    for root in roots:
        if root in seen:
            continue
        seen.add(root)
        path = [(root, iter(operands(root)))]
        while path:
            for operand in path[-1][1]:
                if operand not in seen:
                    seen.add(operand)
                    path.append((operand, iter(operands(operand))))
                    break
            else:
                order.append(path.pop()[0])
    return order
