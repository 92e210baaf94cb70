"""Cells that a good conductor reaches into, but whose centre lies in a poor one.

The share of a source that lies in the good conductor would have to leave such a cell through the poor one, which
makes a false hot spot, or cannot happen at all. So it goes to the neighbours whose centres are in the good conductor.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions.expression import apply
from amrmg.geometry.boxes import Boxes, Indices
from amrmg.kernels.compiled import Doubles
from amrmg.rough.averages import Arguments, evaluator, jump_sets, reused, stand_ins, varying_axes
from amrmg.rough.background import background
from amrmg.rough.frame import Frame, Mask, Pieces
from amrmg.rough.quadrature import Rule, arithmetic_rule
from amrmg.rough.search import as_boxes, corners
from amrmg.rough.trades import CONTRAST, Traders, conductivity, portion
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.level_storage import LevelStorage


def _best_of(diffusion: Sequence[Term]) -> Term:
    return diffusion[0].like(reduce(partial(apply, "max"), dict.fromkeys(term.form for term in diffusion)))


@dataclass(frozen=True)
class _Shares:
    """As the rows of `Trades`."""

    rule: Rule
    leaving: Floats  # of each point, as is the part that is going to the receiver
    going: Floats
    donors: Indices  # addresses, as are the receivers
    receivers: Indices
    gives: Mask
    receives: Mask
    volume_ratios: Floats
    centres: Floats

    def means(self, term: Term, given: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """Of what stays in each cell, the background with it, and of what goes."""
        rule = self.rule
        at_points, at_centres = background(term, rule, self.centres, given)
        jumping = evaluator(term, given)(rule.points, rule.box) - at_points
        staying = jumping - portion(self.leaving, jumping)
        return at_centres + rule.means(staying), rule.means(portion(self.going, jumping))


def _rule_by_orthants(frame: Frame, term: Term, medium: Term, cells: Pieces) -> Rule:
    """Whole orthants are handed on alike by any term's rule, so a source 300*k still balances a reaction k."""
    sets, axes = list(dict.fromkeys([*jump_sets(term), *jump_sets(medium)])), range(frame.grid.dimension)
    forms, orthants = [term.form, medium.form], cells.halved(axes)
    rule = arithmetic_rule(
        frame, sets, Pieces.whole(orthants.low, orthants.high), axes, varying_axes(frame, term), forms
    )
    seams = arithmetic_rule(frame, sets, cells, axes, (), forms).seams  # a jump through the centre is in no orthant
    return Rule(len(cells), rule.points, orthants.owner[rule.box], rule.weights * orthants.weight[rule.box], seams)


def _shares(term: Term, medium: Term, storage: LevelStorage) -> Iterator[_Shares]:
    def may_hold(grid: Grid, boxes: Boxes) -> Mask:
        frame, (low, high) = Frame(grid, term.scope.scalars), corners(grid, boxes)
        return frame.may_be_cut(jump_sets(term), low, high) & frame.may_be_cut(jump_sets(medium), low, high)

    traders = Traders(medium, storage)
    for _, found in traders.trades(may_hold):
        if not len((trades := found.where(found.gives | found.receives)).donors):
            continue
        grid, frame = trades.grid, Frame(trades.grid, term.scope.scalars)
        boxes = Pieces.whole(*corners(grid, as_boxes(trades.donors)))
        rule = _rule_by_orthants(frame, term, medium, boxes)
        at_centres = conductivity(medium, trades.centres)
        is_good = conductivity(medium, rule.points) > CONTRAST * at_centres[rule.box]
        leaving, going = trades.portions(rule, is_good, by_orthant=True)
        # A share that nothing takes stays where it is, unless nothing at all could carry it away.
        leaving = np.where(at_centres[rule.box] == 0, is_good, leaving)
        gives = trades.gives & (trades.moves.any(axis=1) | (at_centres == 0))
        addresses = traders.addresses(trades)
        yield _Shares(rule, leaving, going, *addresses, gives, trades.receives, trades.volume_ratios, boxes.centres)


def move_stranded_shares(
    term: Term, diffusion: Sequence[Term], storage: LevelStorage, means: Doubles, arguments: Arguments
) -> None:
    """For the `means` of a source, reaction or capacity. A share takes the unknowns and fields of its new cell."""
    if not (jump_sets(term) and any(map(jump_sets, diffusion))):
        return
    medium = _best_of(diffusion)
    # The medium decides more than where the cuts are, so what it gave at another time is of no use.
    build = partial(_shares, term, medium, storage)
    for shares in build() if medium.follows_scalars else reused(storage, "shares", [term, medium], build):
        rule, steps = shares.rule, np.zeros(len(shares.donors), dtype=np.int64)
        jumps = rule.jumps(evaluator(term, stand_ins(term, rule.count)))
        at_donors, at_receivers = (arguments(at, steps, None) for at in (shares.donors, shares.receivers))
        gives = shares.gives & (jumps | rule.jumps(evaluator(term, at_donors)))
        receives = shares.receives & (jumps | rule.jumps(evaluator(term, at_receivers)))
        means[shares.donors[gives]] = shares.means(term, at_donors)[0][gives]
        moved = shares.means(term, at_receivers)[1] * shares.volume_ratios
        np.add.at(means, shares.receivers[receives], moved[receives])
