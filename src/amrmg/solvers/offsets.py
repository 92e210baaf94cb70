"""The constant that a solution sits on, such as 300 K or 101325 Pa. Tolerances refer to what varies around it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from amrmg.fields.layout import Layout
from amrmg.fields.reductions import widen
from amrmg.kernels.compiled import Reals
from amrmg.operators.level import LevelOperator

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


def wall_offset(level: LevelOperator, skipped_sides: Collection[int] = ()) -> float | None:
    """The middle of the values to which the walls with the highest Biot numbers hold u, if any do. Collective."""
    sides, domain = level.sides, level.layout.grid.domain
    holds, values = [np.zeros(0)], [np.zeros(0)]
    for side, span in sides.wall_spans.items():
        if side not in skipped_sides:
            value, derivative = sides.robin[side]
            pull = abs(value) * (domain.upper[side.axis] - domain.lower[side.axis])
            values.append(sides.outside[span] / np.where(value != 0, value, 1.0))
            holds.append(np.broadcast_to(pull / (pull + abs(derivative)), values[-1].shape))
    hold, held = np.concatenate(holds), np.concatenate(values)
    strongest = level.layout.comm.max(hold.max(initial=0))
    if strongest < _LEAST_BIOT:
        return None
    held = held[hold >= strongest / 2]
    lowest, most = level.layout.comm.maxima([-held.min(initial=np.inf), held.max(initial=-np.inf)])
    return Extremes(-float(lowest), float(most)).middle
