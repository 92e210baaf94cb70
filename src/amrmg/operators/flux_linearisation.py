"""The Jacobian of the fluxes on faces, for cycles.

What a flux takes from its own unknown joins that one's velocity, diffusion and reaction, so that all smoothers see it.
The rest are *cross fluxes*: a weight on each face, times an unknown's value or derivative there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from amrmg.equations.fluxes import Slope
from amrmg.kernels.compiled import Doubles
from amrmg.operators.balance.level_fluxes import close_influx_walls, subtract_divergence
from amrmg.operators.level import LevelOperator
from amrmg.operators.system_level import SystemLevel, average_faces_down
from amrmg.spaces.reductions import spread

Slopes = Mapping[Slope, Doubles]


def evaluate_slopes(levels: Sequence[SystemLevel], slopes: Sequence[Slopes]) -> None:
    """Follows a residual. Collective."""
    terms = levels[0].system.fluxes.slopes
    with levels[0].layout.comm.together():
        for level, arrays in zip(levels, slopes, strict=True):
            assert level.balance
            for axis, faces in enumerate(level.balance.on_faces):
                keys = [key for key in terms if key.axis == axis]
                slopes_of = [(key.equation, terms[key]) for key in keys]
                across = [key.unknown if key.along == axis else None for key in keys]
                faces.evaluate(slopes_of, level.with_faces, [arrays[key] for key in keys], across)
            for key, array in arrays.items():
                np.nan_to_num(array, copy=False, posinf=0, neginf=0)
                close_influx_walls(level.operators[key.equation], key.axis, array)
    for axis in range(len(levels[0].on_faces)):
        average_faces_down(levels, [[each[key] for key in terms if key.axis == axis] for each in slopes], axis)


def add_own_slopes(level: SystemLevel, slopes: Slopes, operators: Sequence[LevelOperator]) -> None:
    """To operators that hold the rest of the Jacobian."""
    fluxes, axes = level.system.fluxes, range(len(level.on_faces))
    assert level.balance
    for number in fluxes.forms:
        operator, own = operators[number], level.operators[number]
        if fluxes.adds_diffusion(number):
            for axis in axes:
                slope = slopes.get(Slope(number, axis, number, axis), 0.0)
                operator.diffusion[axis][:] = np.maximum(spread(own.diffusion[axis]) - slope, 0)
        if fluxes.is_carried(number):
            assert operator.convection
            speeds = [slopes.get(Slope(number, axis, number, None), level.layout.zeros()) for axis in axes]
            for axis, speed in enumerate(speeds):
                operator.convection.velocity[axis][:] += speed
            subtract_divergence(own, speeds, operator.reaction, -1.0)
        if number in level.balance.expansions:
            operator.reaction -= level.balance.expansions[number]
    for waves in level.balance.waves:
        for number in waves.group if len(waves.group) > 1 else ():
            own_speed = abs(slopes.get(Slope(number, waves.axis, number, None), 0.0))
            viscosity = np.maximum(waves.viscosity - own_speed * level.layout.grid.spacing[waves.axis] / 2, 0)
            close_influx_walls(level.operators[number], waves.axis, viscosity)
            operators[number].diffusion[waves.axis][:] += viscosity
