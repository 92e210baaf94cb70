"""What enters through each side and what the sources make, by the very fluxes that the residual balances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from amrmg.boundary import keys_of
from amrmg.fields.faces import add_divergence
from amrmg.geometry.boxes import Indices
from amrmg.geometry.domain import Domain
from amrmg.geometry.side import Side, sides_of
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import UNCOVERED
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.level import LevelOperator
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import Pair, is_uniform, sums, sums_of_lists

Books = dict[str, dict[str, Any]]  # by unknown


def walls_of(domain: Domain) -> list[Side]:
    """Neither a periodic side nor the axis r = 0 is one."""
    sides = [side for side in sides_of(domain.dimension) if not domain.periodic[side.axis]]
    return [side for side in sides if not (side == Side.X_LOWER and domain.radial_power and domain.lower[0] == 0)]


def by_side(domain: Domain, values: Floats) -> dict[str, float]:
    return {keys_of(side, domain.axes)[0]: float(value) for side, value in zip(walls_of(domain), values, strict=True)}


def rates_in_words(domain: Domain, rates: Floats) -> dict[str, Any]:
    """From one for each wall, and then the sources'."""
    return {"influx": by_side(domain, rates[:-1]), "sources": float(rates[-1])}


def wall_faces(level: LevelOperator, side: Side, flux: Sequence[Doubles] | None = None) -> tuple[Indices, Floats]:
    """The uncovered cells along a wall, and what enters each."""
    sides, span, u = level.sides, level.sides.wall_spans[side], level.u
    cells, apertures = sides.cells[span], level.wall_apertures(side)
    if side in sides.influx_spans:
        gains = apertures * sides.outside[span]
    else:
        rise = sides.gain[span] * sides.outside[span] - sides.own[span] * u[cells]
        gains = level.wall_conductances(side) * (rise + sides.inner[span] * (u[cells] - u[cells - sides.steps[span]]))
    if flux:
        gains -= side.outward * apertures * flux[side.axis][sides.faces[span]]
    if level.convection:
        gains -= apertures * level.convection.wall_outflow(span, u)
    index = sides.index[span][counts := level.storage.flags[cells] == UNCOVERED]
    return index, gains[counts] * level.layout.grid.volumes(index)


def wall_gains(operator: CompositeOperator, side: Side, fluxes: Sequence[Sequence[Doubles]] = ()) -> Floats:
    """On this rank, for the operator's u with its shared ghosts. `fluxes` are those on faces, by level and axis."""
    found = [
        wall_faces(level, side, fluxes[number] if fluxes else None)[1]
        for number, level in enumerate(operator.levels)
        if side in level.sides.wall_spans
    ]
    return np.concatenate([np.zeros(0), *found])


def expansion(operator: CompositeOperator) -> list[Doubles]:
    """The divergence of the velocity. Times u, it is a source, since velocity . grad u does not conserve u."""
    arrays = [level.layout.zeros() for level in operator.levels]
    for level, array in zip(operator.levels, arrays, strict=True):
        assert level.convection
        speeds = level.convection.velocity[: level.dimension]
        add_divergence(
            level.layout, [np.full_like(array, each[0]) if is_uniform(each) else each for each in speeds], array, 1.0
        )
    return arrays


def linear_rates(operator: CompositeOperator) -> Floats:
    """For each wall, and then for the source less the reaction. Collective."""
    levels, storages = operator.levels, operator.storage.levels
    for level in levels:
        level.storage.share_ghosts(level.u)
    gains = [wall_gains(operator, side) for side in walls_of(levels[0].layout.grid.domain)]
    u = [level.u for level in levels]
    pairs: list[Pair] = [([level.source for level in levels], None), (u, [level.reaction for level in levels])]
    pairs += [(u, expansion(operator))] if levels[0].convection else []
    made, taken, *expanded = sums(storages, pairs, by_volume=True)
    return np.append(sums_of_lists(storages, gains), made - taken + sum(expanded))
