"""The books of a system: the rates at which its unknowns enter and are made, and what is stored."""

from __future__ import annotations

import numpy as np

from amrmg.geometry.side import Side
from amrmg.operators.books import expansion, wall_gains, walls_of
from amrmg.operators.system import SystemOperator
from amrmg.operators.system_level import closures_for_potential, guarding
from amrmg.spaces.activity import active_volume
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import Pair, sums, sums_of_lists
from amrmg.spaces.states import State


def system_rates(state: SystemOperator, work: State) -> Floats:
    """[unknown, wall or lastly the sources], for the present values and time. Collective."""
    system = state.system
    walls = walls_of(state.storage.layouts[0].grid.domain)
    if not system.is_local:
        state.residual(work)
    rates, gains = np.zeros((len(system.names), len(walls) + 1)), dict[tuple[int, int], Floats]()
    for number, composite in enumerate(state.composites):
        if passable := [(place, side) for place, side in enumerate(walls) if not _is_sealed(state, number, side)]:
            for level in composite.levels:
                level.storage.share_ghosts(level.u)
            fluxes = [
                each.balance.fluxes[number] for each in state.levels if each.balance and number in each.balance.fluxes
            ]
            with closures_for_potential(state.levels, number):
                gains |= {(number, place): wall_gains(composite, side, fluxes) for place, side in passable}
    for place, total in zip(gains, sums_of_lists(state.storage.levels, list(gains.values())), strict=True):
        rates[place] = total
    rates[:, -1] = _made(state, work)
    for number, mean in state.removed_means.items():
        rates[number, -1] -= mean * active_volume(state.composites[number].storage)
    return rates


def _is_sealed(state: SystemOperator, number: int, side: Side) -> bool:
    terms = state.system.equations[number]
    wall = terms.walls[side]
    is_still = wall.is_influx or not (terms.velocity or terms.has_flux)
    return is_still and wall.value.form.constant == 0 and wall.equals.form.constant == 0


def _made(state: SystemOperator, work: State) -> Floats:
    system, made = state.system, np.zeros(len(state.system.names))
    numbers = [number for number, gain in enumerate(system.gains) if gain.form.constant != 0]
    with guarding(system, state.comm):
        for depth, level in enumerate(state.levels if numbers else ()):
            if system.has_gradients:
                level.close_walls()
            level.means([system.gains[number] for number in numbers], [work[number][depth] for number in numbers])
    pairs: list[tuple[int, Pair]] = [(number, (work[number], None)) for number in numbers]
    for number, (terms, composite) in enumerate(zip(system.equations, state.composites, strict=True)):
        if terms.velocity or terms.carrier:
            on_faces = [level.balance.expansions[number] for level in state.levels if level.balance and terms.carrier]
            pairs.append((number, (state.u[number], on_faces or expansion(composite))))
    if any(state.holes.found):
        for number, pair in pairs:
            made[number] += sums(state.composites[number].storage.levels, [pair], by_volume=True)[0]
    elif pairs:
        totals = sums(state.storage.levels, [pair for _, pair in pairs], by_volume=True)
        np.add.at(made, [number for number, _ in pairs], totals)
    return made
