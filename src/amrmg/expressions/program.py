"""Evaluation of expressions as a straight line of NumPy calls."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amrmg.expressions.operations import OPERATIONS, Operation, fast_power
from amrmg.expressions.traversal import AnyNode, operands_first


class _Step(NamedTuple):
    function: Operation
    arguments: tuple[int, ...]
    target: int
    finished: tuple[int, ...]  # the slots that no later step reads


class Program(NamedTuple):
    initial_slots: list[Any]
    inputs: list[tuple[str, int]]
    steps: list[_Step]
    outputs: list[int]


def evaluate_all(expressions: Iterable[AnyNode], values: Mapping[str, ArrayLike]) -> list[NDArray[np.float64]]:
    """Like `Expression.evaluate` for each, computing what they share once. NaN and infinity pass silently."""
    program = _compile(tuple(expressions))
    slots: list[Any] = list(program.initial_slots)
    for name, slot in program.inputs:
        slots[slot] = np.asarray(values[name], dtype=np.float64)
    with np.errstate(all="ignore"):
        for function, arguments, target, finished in program.steps:
            slots[target] = function(*map(slots.__getitem__, arguments))
            for slot in finished:
                slots[slot] = None
    return [np.asarray(slots[slot]) for slot in program.outputs]


@lru_cache(maxsize=256)
def _compile(expressions: tuple[AnyNode, ...]) -> Program:
    return straight_line(expressions, _call_for)


def straight_line(
    expressions: tuple[AnyNode, ...], call_for: Callable[[AnyNode], tuple[Operation, tuple[AnyNode, ...]]]
) -> Program:
    """`call_for(node)` gives the function that computes a node, and the operands that it takes."""
    nodes = operands_first(expressions)
    slot_of = {node: slot for slot, node in enumerate(nodes)}
    outputs = [slot_of[expression] for expression in expressions]
    needed_later = set(outputs)
    steps = []
    for node in reversed(nodes):
        if node.operands:
            function, operands = call_for(node)
            arguments = tuple(slot_of[operand] for operand in operands)
            steps.append(_Step(function, arguments, slot_of[node], tuple(set(arguments) - needed_later)))
            needed_later.update(arguments)
    inputs = [(node.name, slot_of[node]) for node in nodes if node.operation == "variable"]
    return Program([node.constant for node in nodes], inputs, steps[::-1], outputs)


def _call_for(node: AnyNode) -> tuple[Operation, tuple[AnyNode, ...]]:
    exponent = node.operands[-1].constant
    if node.operation == "**" and exponent is not None and (power := fast_power(exponent)):
        return power, node.operands[:1]
    return OPERATIONS[node.operation], node.operands
