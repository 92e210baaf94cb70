"""Keeping an unknown's values between its least and its most, with or without keeping their integral."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import UNCOVERED
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.reductions import sums
from amrmg.spaces.states import State

Arrays = Sequence[Doubles]
Limits = Sequence[tuple[Doubles | float, Doubles | float]]  # the least and the most on each level

_WAY_TO_BOUND = 0.99


def clip_to_bounds(values: State, bounds: Mapping[int, tuple[float, float]], short_of: State | None = None) -> None:
    """`bounds` are by the number of the unknown. With `short_of`, cells go only most of the way from those values."""
    for number, (least, most) in bounds.items():
        for depth, u in enumerate(values[number]):
            if short_of is None:
                u.clip(least, most, out=u)
            else:
                start = short_of[number][depth]
                u.clip(start + _WAY_TO_BOUND * (least - start), start + _WAY_TO_BOUND * (most - start), out=u)


def beyond(values: Arrays, bounds: tuple[float, float]) -> list[Doubles]:
    """How far each cell lies outside."""
    return [pad(array - array.clip(*bounds)) for array in values]


def left_at_bounds(values: Arrays, residuals: Arrays, bounds: tuple[float, float]) -> list[Doubles]:
    """The residuals that would drive cells on a bound beyond it."""
    return [
        pad(np.where((u <= bounds[0]) & (residual < 0) | (u >= bounds[1]) & (residual > 0), residual, 0.0))
        for u, residual in zip(values, residuals, strict=True)
    ]


def share_excess(
    levels: Sequence[LevelStorage], values: Arrays, limits: Limits, weights: Arrays | None, leeway: Arrays
) -> bool:
    """Bring the values within their limits, and keep the integral of `weights` times them. Collective.

    Each cell makes up for the others in proportion to the room that it has, of which at most its `leeway` counts.
    If they have too little, nothing is changed and the answer is False.
    """
    inside = [array.clip(*pair) for array, pair in zip(values, limits, strict=True)]
    gained = [
        pad(np.where(level.flags == UNCOVERED, new - old, 0.0))
        for level, new, old in zip(levels, inside, values, strict=True)
    ]
    if not levels[0].layout.comm.max(any(array.any() for array in gained)):
        return True
    excess = sums(levels, [(gained, weights)], by_volume=True)[0]
    rooms = [pad(abs(array - pair[0 if excess > 0 else 1])) for array, pair in zip(inside, limits, strict=True)]
    for room, most in zip(rooms, leeway, strict=True):
        np.minimum(room, abs(most), out=room)
    room_in_all = sums(levels, [(rooms, weights)], by_volume=True)[0]
    if not abs(excess) <= room_in_all < np.inf:
        return False
    for array, new, room, pair in zip(values, inside, rooms, limits, strict=True):
        array[:] = (new - (excess / room_in_all if excess else 0.0) * room).clip(*pair)
    return True
