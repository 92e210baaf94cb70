"""What any reader of an expression graph needs: its nodes, and a walk over them.

The walk goes without recursion, since a long sum is a deep graph.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from operator import attrgetter
from typing import Protocol, Self, TypeVar

Item = TypeVar("Item", bound=Hashable)


class Node(Hashable, Protocol):
    @property
    def operation(self) -> str: ...
    @property
    def operands(self) -> tuple[Self, ...]: ...
    @property
    def constant(self) -> float | None: ...
    @property
    def name(self) -> str: ...


AnyNode = TypeVar("AnyNode", bound=Node)


def operands_first(
    roots: Iterable[Item], operands: Callable[[Item], Iterable[Item]] = attrgetter("operands")
) -> list[Item]:
    """Every node once, after its operands. Depth-first, which keeps few intermediate values alive."""
    order: list[Item] = []
    seen: set[Item] = set()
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
