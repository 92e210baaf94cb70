"""The constant that a solution sits on, such as 300 K or 101325 Pa. Tolerances refer to what varies around it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from amrmg.kernels.compiled import Reals
from amrmg.operators.level import LevelOperator
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout
from amrmg.spaces.reductions import widen

# A Robin side with a Biot number below this says little about the solution's values.
_LEAST_BIOT = 1e-6


class Extremes(NamedTuple):
    least: Any  # a number, or an array with one for each unknown
    most: Any

    @property
    def middle(self) -> Any:
        return self.least / 2 + self.most / 2

    @property
    def variation(self) -> Any:
        return self.most - self.least

    @property
    def size(self) -> Any:
        return np.maximum(-self.least, self.most)


def extremes_of_each(layouts: Sequence[Layout], fields: Sequence[Sequence[Reals]]) -> list[Extremes]:
    """Over all cells of these levels, covered or not. Collective."""
    bounds = np.full((len(fields), 2), -np.inf)
    for own, arrays in zip(bounds, fields, strict=True):
        for layout, array in zip(layouts, arrays, strict=False):
            widen(own, layout, array)
    return [Extremes(-lowest, most) for lowest, most in layouts[0].comm.maxima(bounds).tolist()]


def extremes(layouts: Sequence[Layout], arrays: Sequence[Reals]) -> Extremes:
    return extremes_of_each(layouts, [arrays])[0]


def _held_values(hold: Floats, value: Floats, data: Floats, least_hold: float) -> Floats:
    if not hold.ndim:
        return data / value if hold >= least_hold else data[:0]
    return data[hold >= least_hold] / np.broadcast_to(value, data.shape)[hold >= least_hold]


def wall_offset(level: LevelOperator, skipped_sides: Collection[int] = ()) -> float | None:
    """The middle of the values to which the walls with the highest Biot numbers hold u, if any do. Collective."""
    sides, domain = level.sides, level.layout.grid.domain
    walls = []
    for side, span in sides.wall_spans.items():
        value, derivative = sides.robin[side]
        if side not in skipped_sides and value.any():
            pull = abs(value) * (domain.upper[side.axis] - domain.lower[side.axis])
            walls.append((pull / (pull + abs(derivative)), value, sides.outside[span]))
    strongest = level.layout.comm.max(max((hold.max() for hold, _, _ in walls), default=0.0))
    if strongest < _LEAST_BIOT:
        return None
    held = np.concatenate([[], *(_held_values(*wall, strongest / 2) for wall in walls)])
    lowest, most = level.layout.comm.maxima([-held.min(initial=np.inf), held.max(initial=-np.inf)])
    return Extremes(-float(lowest), float(most)).middle
