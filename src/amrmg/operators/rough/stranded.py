"""Cells that a good conductor reaches into, but whose centre lies in a poor one.

The share of a source that lies in the good conductor would have to leave such a cell through the poor one, which
makes a false hot spot, or cannot happen at all. So it goes to the neighbour whose centre is in the good conductor.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import numpy as np

from amrmg.expressions.expression import apply
from amrmg.fields.grid import Floats, Grid
from amrmg.fields.level_storage import LevelStorage
from amrmg.geometry.boxes import Boxes, Indices, grow, intersect, whole
from amrmg.geometry.search import overlaps
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import SHADED
from amrmg.operators.rough.averages import Arguments, evaluator, jump_sets, reused, stand_ins, varying_axes
from amrmg.operators.rough.background import background
from amrmg.operators.rough.frame import Frame, Mask, Pieces
from amrmg.operators.rough.quadrature import Rule, arithmetic_rule
from amrmg.operators.rough.search import as_boxes, corners, search
from amrmg.operators.term import Term

# Below this, the hot spot is under 7 times h^2 source/diffusion, which is of the size of other errors.
CONTRAST = 100.0


def _best_of(diffusion: Sequence[Term]) -> Term:
    return diffusion[0].like(reduce(partial(apply, "max"), dict.fromkeys(term.form for term in diffusion)))


def conductivity(medium: Term, points: Floats) -> Floats:
    return evaluator(medium, stand_ins(medium, points.shape[1]))(points, np.arange(points.shape[1]))


def _centres(grid: Grid, cells: Indices) -> Floats:
    return np.array([grid.centres(axis, cells[:, axis]) for axis in range(grid.dimension)])


def lie_in(boxes: Boxes, cells: Indices) -> Mask:
    return np.asarray(((boxes[:, 0] <= cells) & (cells < boxes[:, 1])).all(axis=1))


def volumes_of(grid: Grid, cells: Indices) -> Floats:
    return np.asarray(np.prod([grid.measures(axis, cells[:, axis])[2] for axis in range(grid.dimension)], axis=0))


def find_stranded(medium: Term, grid: Grid, cells: Indices) -> tuple[Mask, Indices]:
    """Whether each cell conducts far less than a neighbour, and the best of those: across a face, if one will do."""
    steps = sorted(product(*((-1, 0, 1) if used else (0,) for used in grid.used)), key=np.count_nonzero)[1:]
    around = np.clip(cells + np.array(steps)[:, None], 0, grid.shape - 1)
    values = conductivity(medium, _centres(grid, around.reshape(-1, 3))).reshape(around.shape[:2])
    best = (2 * values >= values.max(axis=0)).argmax(axis=0), np.arange(len(cells))
    return values[best] > CONTRAST * conductivity(medium, _centres(grid, cells)), around[best]


def can_trade(storage: LevelStorage, blocks: Indices, cells: Indices, others: Indices) -> Mask:
    """Whether both cells of each pair are on the level and uncovered. They lie in these blocks or their ghosts."""
    layout, grid, found = storage.layout, storage.layout.grid, np.ones(len(cells), dtype=bool)
    for each in (cells, others):
        images = np.where(grid.period > 0, each % grid.shape, each)
        found &= np.bincount(overlaps(as_boxes(images), layout.boxes)[0], minlength=len(each)) > 0
        found &= storage.flags[layout.address(blocks, each)] & SHADED == 0
    return found


@dataclass(frozen=True)
class _Shares:
    """Stranded cells in and around this rank's blocks, in an order that does not depend on the blocks."""

    rule: Rule
    is_good: Mask  # of the points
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
        going = np.where(self.is_good, jumping, 0.0)
        return at_centres + rule.means(jumping - going), rule.means(going)


def _shares(term: Term, medium: Term, storage: LevelStorage) -> Iterator[_Shares]:
    layout, grid, frame = storage.layout, storage.layout.grid, Frame(storage.layout.grid, term.scope.scalars)

    def may_hold(boxes: Boxes) -> Mask:
        low, high = corners(grid, boxes)
        return frame.may_be_cut(jump_sets(term), low, high) & frame.may_be_cut(jump_sets(medium), low, high)

    cells, blocks = search(intersect(grow(layout.own_boxes, grid.used), whole(grid.shape)), grid.dimension, may_hold)
    if not len(cells):
        return
    order = np.lexsort(cells.T)
    is_stranded, neighbours = find_stranded(medium, grid, cells[order])
    cells, blocks, neighbours = cells[order][is_stranded], blocks[order][is_stranded], neighbours[is_stranded]
    if not len(cells):
        return
    own = layout.own_boxes[blocks]
    is_own, goes_to_own = lie_in(own, cells), lie_in(own, neighbours)
    # Only a cell of the block's own ring of ghosts has an address.
    moves = can_trade(storage, blocks, cells, np.where((is_own | goes_to_own)[:, None], neighbours, cells))
    # Where a cell is another block's, any of this one stands in for it.
    donors = layout.address(blocks, np.where(is_own[:, None], cells, own[:, 0]))
    receivers = layout.address(blocks, np.where(goes_to_own[:, None], neighbours, own[:, 0]))
    sets = list(dict.fromkeys([*jump_sets(term), *jump_sets(medium)]))
    boxes, at_centres = Pieces.whole(*corners(grid, as_boxes(cells))), conductivity(medium, _centres(grid, cells))
    rule = arithmetic_rule(
        frame, sets, boxes, range(grid.dimension), varying_axes(frame, term), [term.form, medium.form]
    )
    # At a patch edge the share stays where it is, unless nothing at all could carry it away.
    gives, is_good = (
        is_own & (moves | (at_centres == 0)),
        conductivity(medium, rule.points) > CONTRAST * at_centres[rule.box],
    )
    yield _Shares(
        rule,
        is_good,
        donors,
        receivers,
        gives,
        goes_to_own & moves,
        volumes_of(grid, cells) / volumes_of(grid, neighbours),
        boxes.centres,
    )


def move_stranded_shares(
    term: Term, diffusion: Sequence[Term], storage: LevelStorage, means: Doubles, arguments: Arguments
) -> None:
    """For the `means` of a source, reaction or capacity. A share takes the unknowns and fields of its new cell."""
    if not (jump_sets(term) and any(map(jump_sets, diffusion))):
        return
    medium = _best_of(diffusion)
    # The medium decides more than where the cuts are, so what it gave at another time is of no use.
    build = partial(_shares, term, medium, storage)
    for shares in build() if medium.follows_scalars else reused(storage.layout, "shares", [term, medium], build):
        rule, steps = shares.rule, np.zeros(len(shares.donors), dtype=np.int64)
        jumps = rule.jumps(evaluator(term, stand_ins(term, rule.count)))
        at_donors, at_receivers = (arguments(at, steps, None) for at in (shares.donors, shares.receivers))
        gives = shares.gives & (jumps | rule.jumps(evaluator(term, at_donors)))
        receives = shares.receives & (jumps | rule.jumps(evaluator(term, at_receivers)))
        means[shares.donors[gives]] = shares.means(term, at_donors)[0][gives]
        moved = shares.means(term, at_receivers)[1] * shares.volume_ratios
        np.add.at(means, shares.receivers[receives], moved[receives])
