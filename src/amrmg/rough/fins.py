"""The conductance of a sliver that runs along a row of stranded cells. It goes where the sliver's source goes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from amrmg.equations.term import Term
from amrmg.geometry.boxes import Boxes, Indices, list_cells, refine
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import STRIDE
from amrmg.rough.averages import Arguments, evaluator, jump_sets, reused
from amrmg.rough.frame import Frame, Mask
from amrmg.rough.search import as_boxes, corners
from amrmg.rough.series import HalfCells, halves_around, in_series
from amrmg.rough.trades import COARSER, CONTRAST, Traders, Trades, conductivity, lie_in, portion
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.level_storage import LevelStorage


@dataclass(frozen=True)
class _Fins:
    """Faces between stranded cells, as the rows of `Trades`."""

    halves: list[HalfCells]
    portions: list[tuple[Floats, Floats]]  # of each half's points: what leaves, and what goes to the receiver
    donors: Indices  # addresses, as are the receivers
    receivers: Indices
    steps: Indices
    gives: Mask
    receives: Mask
    area_ratios: Floats

    @classmethod
    def of(cls, traders: Traders, trades: Trades, addresses: tuple[Indices, Indices]) -> _Fins:
        term, axis, ones = traders.medium, traders.normal.argmax(), np.ones(len(trades.donors))
        halves = halves_around(term, Frame(trades.grid, term.scope.scalars), int(axis), trades.donors, (ones, ones))
        portions = []
        for half in halves:
            is_good = conductivity(term, half.rule.points) > CONTRAST * conductivity(term, half.centres)[half.rule.box]
            portions.append(trades.portions(half.rule, is_good))
        steps = traders.storage.layout.blocks[trades.blocks, STRIDE + axis]
        return cls(halves, portions, *addresses, steps, trades.gives, trades.receives, trades.volume_ratios)

    def conductances(self, term: Term, arguments: Arguments, *, moved: bool) -> Floats:
        """Of what goes to the receivers, or else of what stays."""
        means, each = [], np.arange(len(self.steps))
        for side, (half, (leaving, going)) in enumerate(zip(self.halves, self.portions, strict=True)):
            evaluate = evaluator(term, arguments(self.receivers if moved else self.donors, self.steps, side))
            values = np.maximum(evaluate(half.rule.points, half.rule.box), 0)
            means.append(half.rule.means(portion(going if moved else 1 - leaving, values)))
            if not moved:
                means[-1] = np.where(evaluate(half.centres, each) == 0, 0.0, means[-1])
        return in_series(means[0], means[1], self.halves[0].lengths, self.halves[1].lengths)


def _open_faces_within(traders: Traders, trades: Trades) -> Iterator[_Fins]:
    """Where a coarse row meets a patch, the fine faces give up its fin. Its cell could not pass their flux on."""
    faces, row = list_cells(refine(as_boxes(trades.donors), traders.ratio))
    if (is_own := lie_in(traders.own_boxes[trades.blocks[row]], faces)).any():
        rows, all_of_them = trades.where(row[is_own]), np.ones(is_own.sum(), dtype=bool)
        at = traders.storage.layout.address(rows.blocks, faces[is_own])
        yield _Fins.of(traders, replace(rows, gives=all_of_them, receives=~all_of_them), (at, at))


def _fins(term: Term, storage: LevelStorage, axis: int) -> Iterator[_Fins]:
    parallel = [each for each in jump_sets(term) if term.axes[axis] not in each.variables]

    def may_hold(grid: Grid, boxes: Boxes) -> Mask:
        return Frame(grid, term.scope.scalars).may_be_cut(parallel, *corners(grid, boxes, axis))

    traders = Traders(term, storage, axis)
    if parallel:
        for level, found in traders.trades(may_hold):
            if level == COARSER:
                yield from _open_faces_within(traders, found)
            if len((trades := found.where(found.gives & found.moves.any(axis=1) | found.receives)).donors):
                yield _Fins.of(traders, trades, traders.addresses(trades))


def move_fins(term: Term, storage: LevelStorage, axis: int, out: Doubles, arguments: Arguments) -> None:
    """For the mean diffusion in `out`, on the faces normal to `axis`."""
    build = partial(_fins, term, storage, axis)
    for fins in build() if term.follows_scalars else reused(storage, ("fins", axis), [term], build):
        moved = fins.conductances(term, arguments, moved=True) * fins.area_ratios
        gives = fins.gives & (moved > 0)
        np.minimum.at(out, fins.donors[gives], fins.conductances(term, arguments, moved=False)[gives])
        np.add.at(out, fins.receivers[fins.receives], moved[fins.receives])
