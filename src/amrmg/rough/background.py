"""The background of a term in a cut cell: what is left when all that jumps there is taken away.

It keeps its value at the centre, and is not moved with a stranded share. So a source 300*k + q balances a smooth
reaction k in every cell, wherever q jumps.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions import Expression, constant, evaluate_all, variable
from amrmg.expressions.expression import apply
from amrmg.expressions.level_sets import stepwise_nodes
from amrmg.expressions.signs import sign_arguments
from amrmg.expressions.traversal import operands_first
from amrmg.rough.averages import evaluator
from amrmg.rough.quadrature import Rule
from amrmg.spaces.grid import Floats


@dataclass(frozen=True)
class _Background:
    """A formula with variables that have one value per cell, and the parts of the term that give those."""

    form: Expression
    floors: Mapping[str, Expression]  # the value nearest to zero that the part takes in the cell
    switches: Mapping[str, Expression]  # whether the part jumps in the cell


def _minmod(a: Expression, b: Expression) -> Expression:
    return apply("max", apply("min", a, b), 0) + apply("min", apply("max", a, b), 0)


def _has_smooth_divisor(node: Expression) -> bool:
    return node.operation == "/" and not node.operands[1].has_jumps and not sign_arguments("/", node.operands)


@lru_cache(maxsize=256)
def _background_of(form: Expression, axes: frozenset[str], known: frozenset[str]) -> _Background:
    """Only functions of the `known` variables are compared in size, so that what is linear in an unknown stays so."""
    stepwise = {node for node in stepwise_nodes(form, axes) if node.variables <= known}
    parts: dict[Expression, Expression] = {}
    floors: dict[str, Expression] = {}
    switches: dict[str, Expression] = {}

    def refer_to(node: Expression, table: dict[str, Expression]) -> Expression:
        name = f"in the cell {len(floors) + len(switches)}"
        table[name] = node
        return variable(name)

    def part_of(node: Expression) -> Expression:
        operands = [parts[operand] for operand in node.operands]
        if not node.has_jumps or not node.variables & axes:
            return node
        if node.operation in ("+", "-") and node in stepwise:  # a mask such as 1 - (x < a) has no background
            return apply("where", refer_to(node, floors), apply(node.operation, *operands), 0)
        if node.operation in ("+", "-", "negative", "*", "chain") or _has_smooth_divisor(node):
            return apply(node.operation, *operands)
        if node in stepwise:
            return refer_to(node, floors)
        if node.operation == "where":
            test, branches = node.operands[0], operands[1:]
            changes = refer_to(apply("!=", test, 0), switches) * refer_to(node, switches)
            common = _minmod(*branches) if node.variables <= known else constant(0)
            return apply("where", changes, common, apply("where", test, *branches))
        return apply("where", refer_to(node, switches), 0, node)

    for node in operands_first([form]):
        parts[node] = part_of(node)
    used = parts[form].variables
    floors, switches = ({name: table[name] for name in table if name in used} for table in (floors, switches))
    return _Background(parts[form], floors, switches)


@lru_cache(maxsize=256)
def _summands(form: Expression, axes: frozenset[str], known: frozenset[str]) -> tuple[Expression, Expression]:
    parts: dict[Expression, tuple[Expression, Expression]] = {}
    for node in operands_first([form]):
        if not (node.has_jumps and node.variables & axes):
            parts[node] = constant(0), node
        elif node.operation in ("+", "-", "negative") and not node.variables <= known:
            jumping, rest = zip(*(parts[operand] for operand in node.operands), strict=True)
            parts[node] = apply(node.operation, *jumping), apply(node.operation, *rest)
        else:
            parts[node] = node, constant(0)
    return parts[form]


def summands(term: Term) -> tuple[Term, Term]:
    """The sum of those that may jump with position, and the sum of the others."""
    axes = frozenset(term.axes)
    jumping, rest = _summands(term.form, axes, axes.union(term.scope.scalars))
    return term.like(jumping), term.like(rest)


def background(term: Term, rule: Rule, centres: Floats, given: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """At the points of `rule`, and at the `centres` of its boxes. `given` has one value per box."""
    axes, scalars = frozenset(term.axes), term.scope.scalars
    found, per_box = _background_of(term.form, axes, axes.union(scalars)), dict(given)
    steps = evaluate_all(found.floors.values(), scalars | dict(zip(term.axes, rule.points, strict=True)))
    for name, values in zip(found.floors, steps, strict=True):
        per_box[name] = np.clip(0.0, *rule.ranges(values))
    for name, part in found.switches.items():
        per_box[name] = rule.jumps(evaluator(term.like(part), given)).astype(float)
    box = np.hstack([rule.box, np.arange(rule.count)])
    values = evaluator(term.like(found.form), per_box)(np.hstack([rule.points, centres]), box)
    # A branch may be undefined beyond its own side of the jump. Such a box has no background.
    values = np.where(np.bincount(box, ~np.isfinite(values))[box] > 0, 0.0, values)
    return values[: len(rule.box)], values[len(rule.box) :]


def background_bend(term: Term, rule: Rule, centres: Floats, given: Mapping[str, Floats]) -> Floats:
    """At the points of `rule`, by how much the background differs from its value at the centre of their box."""
    at_points, at_centres = background(term, rule, centres, given)
    return np.asarray(at_points - at_centres[rule.box])
