"""Means of a formula between two values of an unknown, however narrow its peaks and wherever it jumps.

The mean of a capacity gives the change of enthalpy over a step, and that of a diffusion gives Kirchhoff's flux.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from amrmg.equations.term import Floats, Function, Scope
from amrmg.expressions import Expression, constant, differentiate, evaluate_all, variable
from amrmg.expressions.bounds import bounds
from amrmg.expressions.expression import apply
from amrmg.expressions.operations import COMPARISONS
from amrmg.expressions.traversal import operands_first

# Lobatto's rule of four points and its Kronrod extension to seven. Both include the ends, so no jump escapes them.
_NODES = (1 + np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])) / 2
_SMOOTH = 1e-8  # where the two rules differ this little, the better one is exact to rounding
_NEGLIGIBLE = 1e-13
_INSET = 8 * math.ulp(1.0)
_HIDDEN = 0.1  # how far bounds may reach beyond the samples, as a part of their size
_HIGHEST_DEGREE = 5
_PIECES, _ROUNDS = 16, 12
_MOST_PIECES = 48  # that one interval may split in one round; more are a sign of loose bounds or of noise
_OPAQUE_PIECES = 128  # over the unknown's range, for a Python function, which has no bounds


def range_name(unknown: str) -> str:
    """The scalar that tells how much an unknown varies, where that is known."""
    return f"range of {unknown}"


def _by_both_rules(samples: Floats) -> tuple[Floats, Floats]:
    """Kronrod's mean and Lobatto's, summed in a fixed order, which a matrix product does not promise."""
    ends, outer, inner = samples[:3] + samples[:3:-1]
    return (77 * ends + 432 * outer + 625 * inner + 672 * samples[3]) / 2940, (ends + 5 * inner) / 12


@dataclass(frozen=True)
class _Mean:
    """Called with the two ends, and then with the other `names` that the formula needs, which stay fixed."""

    scope: Scope
    form: Expression
    unknown: str
    # Values that are not finite count as zero, apart from the one halfway, and smooth peaks are not searched for.
    is_lenient: bool

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(sorted(self.scope.needs(self.form) - {self.unknown}))

    def __call__(self, *arguments: Any) -> Floats:
        low, high = np.minimum(*arguments[:2]).ravel(), np.maximum(*arguments[:2]).ravel()
        others = {
            name: np.broadcast_to(each, arguments[0].shape).ravel()
            for name, each in zip(self.names, arguments[2:], strict=True)
        }
        means = np.zeros(len(low))
        owner, start, share = self._first_pieces(low, high, others)
        may_hide = np.full(len(owner), not self._is_opaque and (self.form.has_jumps or not self.is_lenient))
        for rounds_left in reversed(range(_ROUNDS)):
            at = _nodes(low[owner], high[owner], start, share)
            fixed = {name: values[owner] for name, values in others.items()}
            samples = self._samples(at, fixed)
            if self.is_lenient and not np.isfinite(samples).all():
                is_kept = np.isfinite(samples) | ((share == 1) & (_NODES == 0.5)[:, None])
                samples = np.where(is_kept, samples, 0.0)
            (mean, cruder), least, most = _by_both_rules(samples), samples.min(axis=0), samples.max(axis=0)
            slack, largest = _NEGLIGIBLE * (abs(means[owner]) / share + abs(mean)), np.maximum(-least, most)
            rough = abs(mean - cruder) > _SMOOTH * largest + slack
            if may_hide.any():
                ranges = {name: (values, values) for name, values in fixed.items()} | {self.unknown: (at[0], at[-1])}
                below, above = bounds(self.form, ranges)
                may_hide &= np.maximum(above - most, least - below) > _HIDDEN * largest + slack
                rough |= may_hide
            rough &= (at[1] > at[0]) & np.isfinite(mean)
            if rough.any():
                rough &= np.bincount(owner, rough)[owner] <= (_MOST_PIECES if rounds_left else 0)
            means += np.bincount(owner, np.where(rough, 0.0, mean * share), len(means))
            if not rough.any():
                break
            owner, start, share = _split(owner[rough], start[rough], share[rough], _PIECES)
            may_hide = np.repeat(may_hide[rough], _PIECES)
        return means.reshape(arguments[0].shape)

    @property
    def _is_opaque(self) -> bool:
        return not self.form.variables.isdisjoint(self.scope.functions)

    @cached_property
    def _knots(self) -> list[Expression]:
        """The values of the unknown at which the formula jumps or has a kink, as far as they can be solved for."""
        if self._is_opaque:
            return []
        knots: dict[Expression, None] = {}
        for node in operands_first([self.form]):
            if node.operation in (*COMPARISONS, "min", "max", "abs") and self.unknown in node.variables:
                test = node.operands[0] if node.operation == "abs" else node.operands[0] - node.operands[1]
                for line in _without_abs(test):
                    if degree(self.scope, line, self.unknown) == 1:
                        knots[-line.substitute({self.unknown: 0}) / differentiate(line, self.unknown)] = None
        return list(knots)

    def _first_pieces(self, low: Floats, high: Floats, others: Mapping[str, Floats]) -> tuple[Any, Floats, Floats]:
        """Each piece's interval, and its start and length as parts of that."""
        widths = high - low
        whole = np.arange(len(widths)), np.zeros(len(widths)), np.ones(len(widths))
        if self._knots:
            knots = evaluate_all(self._knots, others)
            if not any(((low < knot) & (knot < high)).any() for knot in knots):
                return whole
            cuts = (np.array(np.broadcast_arrays(low, *knots, high)) - low) / widths
            cuts[0], cuts[-1] = 0, 1
            cuts = np.sort(np.clip(np.nan_to_num(cuts), 0, 1), axis=0)
            number, owner = np.diff(cuts, axis=0).nonzero()
            return owner, cuts[number, owner], cuts[number + 1, owner] - cuts[number, owner]
        if not self._is_opaque or range_name(self.unknown) not in self.scope.scalars:
            return whole
        parts = np.nan_to_num(widths / self.scope.scalars[range_name(self.unknown)], posinf=1.0)
        return _split(*whole, np.ceil(np.clip(_OPAQUE_PIECES * parts, 1, _OPAQUE_PIECES)).astype(np.int64))

    def _samples(self, at: Floats, fixed: Mapping[str, Floats]) -> Floats:
        values = self.scope.with_functions([self.form], {**fixed, self.unknown: at}, at.shape)
        return np.broadcast_to(self.form.evaluate(values), at.shape)


def _nodes(low: Floats, high: Floats, start: Floats, share: Floats) -> Floats:
    """[node, piece], with the ends just off any jump that a piece ends at."""
    width = high - low
    at = _NODES[:, None] * (share * width)
    at += low + start * width
    inset = np.minimum(_INSET * np.maximum(-low, high), (at[-1] - at[0]) / 64)
    at[0], at[-1] = at[0] + inset, np.minimum(at[-1], high) - inset
    return at


def _without_abs(form: Expression) -> list[Expression]:
    """For abs(a) - b or b - abs(a), the two formulas that vanish where it does."""
    if form.operation == "-":
        for inner, other in (form.operands, form.operands[::-1]):
            if inner.operation == "abs":
                return [inner.operands[0] - other, inner.operands[0] + other]
    return [form]


def _split(owner: Any, start: Floats, share: Floats, counts: Any) -> tuple[Any, Floats, Floats]:
    counts = np.broadcast_to(counts, owner.shape)
    place = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    share = np.repeat(share / counts, counts)
    return np.repeat(owner, counts), np.repeat(start, counts) + place * share, share


def _by_parts(
    scope: Scope, form: Expression, unknown: str, of_fixed: Expression, of_varying: Callable[[Expression], Expression]
) -> Expression:
    """A linear operation on a formula, applied to as little of it as can be. `of_fixed` is its value for 1.

    So a jump in position stays in plain sight, to be integrated over cells like any other.
    """

    def varies(node: Expression) -> bool:
        return unknown in scope.needs(node)

    def linear_operands(node: Expression) -> tuple[Expression, ...]:
        if not varies(node):
            return ()
        if node.operation in ("+", "-", "negative"):
            return node.operands
        if node.operation == "where" and not varies(node.operands[0]):
            return node.operands[1:]
        if node.operation in ("*", "/") and not varies(node.operands[1]):
            return node.operands[:1]
        return node.operands[1:] if node.operation == "*" and not varies(node.operands[0]) else ()

    done: dict[Expression, Expression] = {}
    for node in operands_first([form], linear_operands):
        if inner := linear_operands(node):
            kept = len(node.operands) - len(inner) if node.operation == "where" else 0
            rest = (done[operand] if operand in inner else operand for operand in node.operands[kept:])
            done[node] = apply(node.operation, *node.operands[:kept], *rest)
        else:
            done[node] = of_varying(node) if varies(node) else node * of_fixed
    return done[form]


def degree(scope: Scope, form: Expression, unknown: str) -> float:
    """As a polynomial in the unknown; infinite if it is none."""
    degrees: dict[Expression, float] = {}
    for node in operands_first([form]):
        inner = [degrees[operand] for operand in node.operands]
        power = node.operands[-1].constant if node.operation == "**" else None
        if unknown not in scope.needs(node):
            degrees[node] = 0
        elif node is variable(unknown):
            degrees[node] = 1
        elif node.operation in ("+", "-", "negative") or (node.operation == "/" and not inner[1]):
            degrees[node] = max(inner)
        elif node.operation == "*":
            degrees[node] = sum(inner)
        else:
            degrees[node] = inner[0] * power if power and power > 0 and power.is_integer() else math.inf
    return degrees[form]


def _polynomial_mean(scope: Scope, form: Expression, unknown: str, ends: tuple[str, str]) -> Expression | None:
    """By Gauss's rule, which is exact."""
    if (highest := degree(scope, form, unknown)) > _HIGHEST_DEGREE:
        return None
    start, stop = map(variable, ends)
    nodes, weights = np.polynomial.legendre.leggauss(int(highest) // 2 + 1)
    middle, half = (start + stop) / 2, (stop - start) / 2
    values = (form.substitute({unknown: middle + node * half}) for node in nodes)
    return sum((weight / 2 * value for weight, value in zip(weights, values, strict=True)), constant(0))


def mean_between(scope: Scope, name: str, form: Expression, unknown: str, ends: tuple[str, str]) -> Expression:
    """The mean of a formula as the unknown goes from one of the variables `ends` to the other.

    Where the formula is undefined it counts as zero, unless that is so halfway.
    """

    def mean_of(part: Expression) -> Expression:
        mean = _Mean(scope, part, unknown, is_lenient=True)
        return _polynomial_mean(scope, part, unknown, ends) or scope.refer_to(
            Function(name, mean, (*ends, *mean.names))
        )

    return _by_parts(scope, form, unknown, constant(1), mean_of)


def integral_from(scope: Scope, name: str, form: Expression, unknown: str, start: str) -> Expression:
    """The integral of a formula over the unknown, from the variable `start` to the unknown's own value."""
    width = variable(unknown) - variable(start)

    def integral_of(part: Expression) -> Expression:
        if polynomial := _polynomial_mean(scope, part, unknown, (start, unknown)):
            return width * polynomial
        mean = _Mean(scope, part, unknown, is_lenient=False)

        def integral(*arguments: Any) -> Floats:
            return np.asarray(mean(*arguments) * (arguments[1] - arguments[0]))

        return scope.refer_to(Function(name, integral, (start, unknown, *mean.names), {unknown: part}))

    return _by_parts(scope, form, unknown, width, integral_of)
