"""Which neighbours take the good conductor's part of a stranded cell or face, on its own level or across a patch edge.

Each level works out from the formula what it gives and what it takes, so nothing is sent between them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from amrmg.equations.term import Term
from amrmg.geometry.boxes import Boxes, Indices, Vector, coarsen, grow, intersect, list_cells, refine, volumes, whole
from amrmg.geometry.search import overlaps
from amrmg.rough.averages import evaluator, stand_ins
from amrmg.rough.frame import Mask
from amrmg.rough.quadrature import Rule
from amrmg.rough.search import as_boxes, search
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.level_storage import LevelStorage

# Below this, the hot spot is under 7 times h^2 source/diffusion, which is of the size of other errors.
CONTRAST = 100.0
STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)])
COARSER, SAME, FINER = -1, 0, 1

_OFF_CENTRE = 1e-6  # of a cell; less may be rounding


def conductivity(medium: Term, points: Floats) -> Floats:
    return evaluator(medium, stand_ins(medium, points.shape[1]))(points, np.arange(points.shape[1]))


def _centres(grid: Grid, cells: Indices) -> Floats:
    return np.array([grid.centres(axis, cells[:, axis]) for axis in range(grid.dimension)])


def lie_in(boxes: Boxes, cells: Indices) -> Mask:
    return np.asarray(((boxes[:, 0] <= cells) & (cells < boxes[:, 1])).all(axis=1))


def portion(parts: Floats, values: Floats) -> Floats:
    """Values may be undefined where their part is zero."""
    return np.asarray(parts * np.where(parts > 0, values, 0.0))


def find_stranded(medium: Term, grid: Grid, cells: Indices) -> Mask:
    """[cell, step]: the best neighbours, where they conduct far better. Those across faces, if any will do."""
    used = ~STEPS[:, grid.dimension :].any(axis=1)
    around = np.clip(cells[:, None] + STEPS[used], 0, grid.shape - 1)
    values = np.zeros((len(cells), len(STEPS)))
    values[:, used] = conductivity(medium, _centres(grid, around.reshape(-1, 3))).reshape(around.shape[:2])
    own = conductivity(medium, _centres(grid, cells))[:, None]
    will_do = (2 * values >= values.max(axis=1, keepdims=True)) & (values > CONTRAST * own) & used
    distances = np.where(will_do, np.count_nonzero(STEPS, axis=1), 4)
    return np.asarray(will_do & (distances == distances.min(axis=1, keepdims=True)))


@dataclass(frozen=True)
class Trades:
    """A row for each stranded place of `grid` and each place of the level that it gives to.

    The order does not depend on the blocks.
    """

    grid: Grid
    donors: Indices
    blocks: Indices
    directions: Mask  # [row, step], in which the donor has good neighbours
    moves: Mask  # those of them in which something takes its part
    step: Indices  # the row's own
    takers: Indices
    volume_ratios: Floats
    gives: Mask  # whether the donor is the block's
    receives: Mask  # whether the taker is

    @property
    def centres(self) -> Floats:
        return _centres(self.grid, self.donors)

    def where(self, chosen: Mask | Indices) -> Trades:
        return replace(self, **{name: rows[chosen] for name, rows in vars(self).items() if name != "grid"})

    def portions(self, rule: Rule, is_good: Mask, *, by_orthant: bool = False) -> tuple[Floats, Floats]:
        """Of each point of a rule for the donors: how much of it leaves, and how much goes to the row's taker.

        A point goes to the neighbours on its own side of the centre, so that no direction is preferred. `by_orthant`,
        all points between the same planes through the centre go alike.
        """
        grid, box = self.grid, rule.box
        offsets = (rule.points - self.centres[:, box]) / grid.spacing[: grid.dimension, None]
        offsets = np.sign(offsets) if by_orthant else offsets
        steps = np.flatnonzero(self.directions.any(axis=0)).tolist()

        def pull(step: int) -> Floats:
            towards = sum(sign * along for sign, along in zip(STEPS[step], offsets, strict=False))
            return np.where(self.directions[box, step] & (towards > _OFF_CENTRE), towards, 0.0)

        is_undecided = sum(pull(step) for step in steps) == 0
        total, leaving, going = np.zeros((3, len(box)))
        for step in steps:
            weights = np.where(is_undecided, self.directions[box, step], pull(step))
            total += weights
            leaving += weights * self.moves[box, step]
            going += weights * (self.step[box] == step)
        return is_good * leaving / total, is_good * going / total


@dataclass(frozen=True)
class Traders:
    """The cells of a level, or its faces normal to `axis`. Those of other levels count as being as long as these."""

    medium: Term
    storage: LevelStorage
    axis: int | None = None

    @property
    def normal(self) -> Vector:
        return np.asarray(np.arange(3) == self.axis, dtype=np.int64)

    @property
    def ratio(self) -> Vector:
        return np.where(self.normal, 1, self.storage.ratio)

    @property
    def own_boxes(self) -> Boxes:
        return np.asarray(self.storage.layout.own_boxes + np.outer([0, 1], self.normal))

    def grid(self, level: int) -> Grid:
        grid = self.storage.layout.grid
        if level == FINER:
            return replace(grid, shape=grid.shape * self.ratio, spacing=grid.spacing / self.ratio)
        return grid.coarsened(self.ratio) if level == COARSER else grid

    def _scaled(self, boxes: Boxes, levels: int) -> Boxes:
        return (refine if levels > 0 else coarsen)(boxes, self.ratio ** abs(levels))

    def _beside(self, grid: Grid, places: Indices) -> list[Indices]:
        """The cell that each place is, or the two around each face."""
        sides = [places] if self.axis is None else [places - self.normal, places]
        return [np.column_stack([grid.inside(axis, cells[:, axis]) for axis in range(3)]) for cells in sides]

    def _levels(self, places: Indices) -> Indices:
        """[side, place]: the level that holds the unknowns there."""
        layout, cells = self.storage.layout, np.concatenate(self._beside(self.grid(SAME), places))
        hits = [overlaps(as_boxes(cells), boxes)[0] for boxes in (layout.boxes, self.storage.covered)]
        return np.bincount(np.concatenate(hits), minlength=len(cells)).reshape(1 + self.normal.any(), -1) - 1

    def _conductivity(self, level: int, places: Indices) -> Floats:
        grid = self.grid(level)
        values = [conductivity(self.medium, _centres(grid, cells)) for cells in self._beside(grid, places)]
        return np.asarray(np.min(values, axis=0))

    def _directions(self, level: int, places: Indices) -> Mask:
        grid = self.grid(level)
        found = [find_stranded(self.medium, grid, cells) for cells in self._beside(grid, places)]
        return np.asarray(np.all(found, axis=0) & (STEPS @ self.normal == 0))

    def _takers(self, level: int, donors: Indices, steps: Indices, their_level: int) -> tuple[Indices, Indices]:
        """The places of a level that touch the donors in these directions and conduct well, and the donor of each."""
        boxes = self._scaled(as_boxes(donors + steps), their_level - level)
        boxes[:, 1] = np.where(steps > 0, boxes[:, 0] + 1, boxes[:, 1])
        boxes[:, 0] = np.where(steps < 0, boxes[:, 1] - 1, boxes[:, 0])
        takers, row = list_cells(boxes)
        is_good = self._conductivity(their_level, takers) > CONTRAST * self._conductivity(level, donors)[row]
        return takers[is_good], row[is_good]

    def _moves(self, donors: Indices, directions: Mask) -> Mask:
        """For donors of this level."""
        moves, (row, step) = np.zeros_like(directions), np.nonzero(directions)
        theirs = self._levels(donors[row] + STEPS[step]).max(axis=0)
        for level in np.unique(theirs).tolist():
            pairs = np.flatnonzero(theirs == level)
            taken = pairs[self._takers(SAME, donors[row[pairs]], STEPS[step[pairs]], level)[1]]
            moves[row[taken], step[taken]] = True
        return moves

    def _donors(self, level: int, may_hold: Callable[[Grid, Boxes], Mask]) -> tuple[Indices, Indices, Indices]:
        """The places of a level in and around the blocks that may be stranded, their blocks, and their `_levels`."""
        grid = self.grid(level)
        around = grow(self._scaled(self.own_boxes, level), grid.used - self.normal)
        around = intersect(around, whole(grid.shape + self.normal))
        places, blocks = search(around, grid.dimension, lambda boxes: may_hold(grid, boxes))
        order = np.lexsort(places.T)
        return places[order], blocks[order], self._levels(self._scaled(as_boxes(places[order]), -level)[:, 0])

    def trades(self, may_hold: Callable[[Grid, Boxes], Mask]) -> Iterator[tuple[int, Trades]]:
        """By the donors' level, this one's first. A face between two levels goes by the coarser, if stranded there."""
        layout = self.storage.layout
        has_coarser = volumes(layout.boxes).sum() < layout.grid.shape.prod()
        exists = {SAME: True, COARSER: has_coarser, FINER: len(self.storage.covered) > 0}
        for level in filter(exists.get, exists):
            donors, blocks, levels = self._donors(level, may_hold)
            kept = levels.max(axis=0) >= SAME if level == SAME else levels.min(axis=0) == level
            if level == SAME and (is_open := kept & (levels.min(axis=0) == COARSER)).any():
                kept[is_open] = ~self._directions(COARSER, donors[is_open] // self.ratio).any(axis=1)
            donors, blocks, is_covered = donors[kept], blocks[kept], levels.min(axis=0)[kept] > level
            if len(donors) and (directions := self._directions(level, donors)).any():
                yield level, self._rows(level, donors, blocks, directions, is_covered)

    def _rows(self, level: int, donors: Indices, blocks: Indices, directions: Mask, is_covered: Mask) -> Trades:
        moves = self._moves(donors, directions) & ~is_covered[:, None] if level == SAME else directions
        row, step = np.nonzero(directions)
        takers, pair = self._takers(level, donors[row], STEPS[step], SAME)
        room = np.bincount(pair, self.grid(SAME).volumes(takers))[pair]
        row, step, grid = row[pair], step[pair], self.grid(level)
        donors, blocks, own = donors[row], blocks[row], self.own_boxes[blocks[row]]
        gives = lie_in(own, donors) & (level == SAME)
        receives = lie_in(own, takers) & moves[row, step] & (self._levels(takers).max(axis=0) == SAME)
        ratios = grid.volumes(donors) / room
        return Trades(grid, donors, blocks, directions[row], moves[row], step, takers, ratios, gives, receives)

    def addresses(self, trades: Trades) -> tuple[Indices, Indices]:
        """Of the donors and the takers, for rows that give or receive. Either stands in for the other if need be."""
        donors = np.where(trades.gives[:, None], trades.donors, trades.takers)
        takers = np.where(trades.receives[:, None], trades.takers, donors)
        layout = self.storage.layout
        return layout.address(trades.blocks, donors), layout.address(trades.blocks, takers)
