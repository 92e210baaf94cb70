"""Filling all the ghosts of a level: from its own cells and their periodic images, from coarser levels, and at walls.

A ghost's value depends on its place alone. Where the level has no cell, it is interpolated from a *rim*: the coarse
cells under those ghosts and one more all round. A rim is filled in the same way as a level, so any nesting will do.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from amrmg import validation
from amrmg.amr.wall_conditions import Conditions
from amrmg.amr.walls import Walls
from amrmg.errors import InputError
from amrmg.geometry.boxes import Boxes, Indices, coarsen, grow
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.ghosts import MOST_CHILDREN, interpolate_boxes
from amrmg.parallel.copy_plan import CopyPlan
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import Pairing, grown
from amrmg.spaces.storage import Storage
from amrmg.spaces.transfer import centroid_offsets

_TIME_SLACK = 1e-12  # substeps add up to a step only to rounding


class Between(NamedTuple):
    """A coarser level's components, this `share` of the way from `earlier` to `later`."""

    earlier: Sequence[Doubles]
    later: Sequence[Doubles]
    share: float

    @classmethod
    def at(cls, arrays: Sequence[Doubles]) -> Between:
        return cls(arrays, arrays, 0.0)


def shares_of_time(time: float, start: Any, end: Any, count: int) -> list[float]:
    """For `Between`, on so many levels. Each of the two times is one number, or one for each level."""
    ends = [each if validation.is_list(each) else [each] * count for each in (start, end)]
    if min(map(len, ends)) < count:
        raise InputError(f"a list of times in between needs an entry for each of the {count} coarser levels")
    shares = []
    for pair in zip(ends[0][:count], ends[1], strict=False):
        first, last = (validation.number("a time in between", each) for each in pair)
        slack = _TIME_SLACK * max(abs(first), abs(last))
        if not min(first, last) - slack <= time <= max(first, last) + slack:
            raise InputError(f"time must lie between {first:g} and {last:g}, but is {time:g}")
        shares.append(min(max((time - first) / (last - first), 0.0), 1.0) if last != first else 0.0)
    return shares


class GhostFill:
    """For so many components on one level. All messages are in `fetch`, and all the user's functions in `complete`."""

    def __init__(self, storage: Storage, level: int, count: int) -> None:
        space = storage.space(level)
        self.exchange, self.walls = space.exchange(corners=True), space.derived("walls", lambda: Walls(space.layout))
        self._rim = _Rim.around(space.layout, storage, level, count)
        self.interpolates = self._rim is not None

    @classmethod
    def of(cls, storage: Storage, level: int, count: int) -> GhostFill:
        return storage.derived(("ghosts", level, count), lambda: cls(storage, level, count))

    def fetch(self, arrays: Sequence[Doubles], coarser: Sequence[Between]) -> None:
        """`coarser` has every level below this one. Collective."""
        self.exchange.start_each(arrays)
        if self._rim:
            self._rim.fetch(coarser)
        self.exchange.finish_each(arrays, arrays)

    def complete(self, arrays: Sequence[Doubles], conditions: Conditions, time: float, *, is_scalar: bool) -> None:
        """It may fail on one rank alone."""
        if self._rim:
            self._rim.interpolate(arrays, conditions, time, is_scalar)
        self.walls.fill(arrays, conditions, time, is_scalar=is_scalar)


class _Rim:
    """It serves the boxes `lacking` of the blocks `origin` of a layout on the next finer level."""

    def __init__(self, fine: Layout, lacking: Boxes, origin: Indices, storage: Storage, level: int, count: int) -> None:
        self._level, self._ratio, coarse = level, np.array(storage.ratios[level + 1]), storage.layouts[level]
        self._layout = layout = Layout(fine.comm, coarse.grid, coarsen(lacking, self._ratio), fine.owners[origin])
        self._copy: CopyPlan = Pairing(layout, coarse).plan(grown(layout.ghosts))
        self._values, self._later = (layout.components(count) for _ in range(2))
        self._walls, self._coarser = Walls(layout), _Rim.around(layout, storage, level, count)
        self._fine_blocks = fine.blocks
        self._counts = coarse.grid.shape * ((coarse.grid.period == 0) & (self._ratio > 1))
        self._boxes = np.column_stack([fine.local(origin[layout.mine]), lacking[layout.mine].reshape(-1, 6)])
        offsets = partial(centroid_offsets, fine.grid, coarse.grid, self._ratio)
        children = np.arange(MOST_CHILDREN)
        self._offsets = layout.per_slot(
            lambda axis, index: offsets(
                axis, (index[:, None] * self._ratio[axis] + children % self._ratio[axis]).ravel()
            )
        )

    @classmethod
    def around(cls, layout: Layout, storage: Storage, level: int, count: int) -> _Rim | None:
        """For what `layout` stores on the grid of `level`, but that level lacks. All ranks have one, or none."""
        lacking, origin = storage.layouts[level].lacking(grow(layout.boxes, layout.ghosts))
        return cls(layout, lacking, origin, storage, level - 1, count) if len(lacking) else None

    def fetch(self, coarser: Sequence[Between]) -> None:
        (earlier, later, share), (values, parts), (change, later_parts) = (
            coarser[self._level],
            self._values,
            self._later,
        )
        if share in (0, 1):
            self._copy.run_each(later if share else earlier, parts)
        else:
            self._copy.run_each([*earlier, *later], [*parts, *later_parts])
            with np.errstate(all="ignore"):
                values += share * (change - values)
        if self._coarser:
            self._coarser.fetch(coarser)

    def interpolate(self, fine: Sequence[Doubles], conditions: Conditions, time: float, is_scalar: bool) -> None:
        parts = self._values[1]
        if self._coarser:
            self._coarser.interpolate(parts, conditions, time, is_scalar)
        self._walls.fill(parts, conditions, time, is_scalar=is_scalar)
        tables = self._boxes, self._fine_blocks, self._layout.blocks, self._ratio, self._counts, self._offsets
        for coarse, array in zip(parts, fine, strict=True):
            interpolate_boxes(*tables, coarse, array)
