"""Which fluxes must be taken in the materials on both sides of a face, because a diffusion may jump there."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from amrmg.equations.terms import Term, Terms
from amrmg.expressions import Expression, variable
from amrmg.expressions.expression import apply
from amrmg.expressions.level_sets import level_sets
from amrmg.expressions.traversal import operands_first

HIDDEN = "share that hidden layers pass"  # the diffusion on a face, over what the two cell centres suggest


class Media(NamedTuple):
    """Of one flux. The diffusions of `unknowns` matter to it, and it jumps where that of `leader` does, if any."""

    unknowns: tuple[int, ...]
    leader: int | None


def media_of(equations: Sequence[Terms], number: int, term: Term, axis: int) -> Media:
    """For a term of this equation on the faces across an axis."""
    scope = term.scope

    def matters(other: int) -> bool:
        uses_gradient = any(f"{scope.unknowns[other]}_{along}" in term.needs for along in scope.axes)
        return equations[other].diffusion[axis].may_jump and (uses_gradient or (other == number and term.may_jump))

    def jumps(each: Term) -> set[Expression]:
        return set(level_sets(each.form, frozenset(scope.axes), frozenset(scope.scalars)))

    unknowns = tuple(sorted(filter(matters, range(len(equations))), key=lambda other: other != number))
    return Media(unknowns, next((n for n in unknowns if jumps(equations[n].diffusion[axis]) & jumps(term)), None))


@lru_cache(maxsize=256)
def through_hidden_layers(flux: Expression, diffusion: Expression) -> Expression:
    """What jumps with a diffusion is taken to be in proportion to it, in layers that hold no cell centre.

    That is a factor which the two share, or else each summand of the flux that jumps.
    """
    factors, pending = set(), [diffusion]
    while pending:
        factors.add(node := pending.pop())
        pending += [each for each in _factors_of(node) if each.has_jumps]

    def scaled(node: Expression, is_summand: bool) -> Expression:
        if not node.has_jumps:
            return node
        is_sum, has_factor = node.operation in ("+", "-", "negative"), not factors.isdisjoint(operands_first([node]))
        jumping = [each for each in node.operands if each.has_jumps]
        is_multiple = len(jumping) == 1 and any(each is jumping[0] for each in _factors_of(node))
        if node not in factors and ((is_sum and (is_summand or has_factor)) or (is_multiple and has_factor)):
            return apply(node.operation, *(scaled(each, is_summand and is_sum) for each in node.operands))
        return variable(HIDDEN) * node

    return scaled(flux, True)


def _factors_of(node: Expression) -> Sequence[Expression]:
    return node.operands[: {"*": 2, "/": 1}.get(node.operation, 0)]
