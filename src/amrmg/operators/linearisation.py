"""The Jacobian of a nonlinear level, in the form that cycles take: diffusion, velocity and a matrix of reactions.

For a local system this is the exact Jacobian. Otherwise it leaves out what would cost the smoothers their
diagonal dominance: the change of the diffusion, and any part of the velocity's change that acts as a source.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.operators.level import LevelOperator
from amrmg.operators.system_level import SystemLevel
from amrmg.spaces.reductions import is_uniform

# The reaction of unknown a to unknown b is at [a][b]; None where there is none. The diagonal is the operators' own.
Reactions = Sequence[Sequence[Doubles | None]]


def evaluate_reactions(state: SystemLevel, operators: Sequence[LevelOperator], couplings: Reactions) -> None:
    """The part that does not communicate. Follows a residual of `state`."""
    system = state.system
    targets = [list(row) for row in couplings]
    for number, (operator, terms) in enumerate(zip(operators, system.linearised_equations, strict=True)):
        own = state.operators[number]
        operator.has_holes = own.has_holes
        if not system.fluxes.adds_diffusion(number):
            operator.diffusion = own.diffusion
        if is_uniform(operator.reaction):
            operator.reaction[:] = terms.reaction.constant
        else:
            targets[number][number] = operator.reaction
    wanted = [
        (term, array)
        for terms, row in zip(system.reactions, targets, strict=True)
        for term, array in zip(terms, row, strict=True)
        if array is not None
    ]
    are_finite = state.means([term for term, _ in wanted], [array for _, array in wanted])
    if system.is_local and are_finite:
        return
    if not system.is_local:
        for number, operator in enumerate(operators):
            _add_stretching(state, number, operator.reaction)
            _add_walls(state, number, targets[number])
    for _, array in wanted:
        # An infinite slope, as of sqrt(u) at 0, says nothing about a finite step.
        if not np.isfinite(array.sum()):
            array[~np.isfinite(array)] = 0


def _add_stretching(state: SystemLevel, number: int, reaction: Doubles) -> None:
    slopes = state.system.velocity_slopes[number]
    if any(slope.form.constant != 0 for slope in slopes):
        cells, values = state.cells, [state.layout.zeros() for _ in slopes]
        state.means(slopes, values)
        u = state.operators[number].u
        parts = [cells.read(array) * cells.gradient(u, axis) for axis, array in enumerate(values)]
        reaction[cells.addresses] += np.maximum(np.sum(parts, axis=0), 0)


def _add_walls(state: SystemLevel, number: int, row: Sequence[Doubles | None]) -> None:
    """Wall data that follow the unknowns act as reactions in the cells along the wall."""
    operator, slopes = state.operators[number], state.system.wall_slopes[number]
    sides = operator.sides
    for side in slopes.keys() & sides.wall_spans.keys():
        span = sides.wall_spans[side]
        effect = (
            operator.wall_apertures(side)
            if side in sides.influx_spans
            else sides.gain[span] * operator.wall_conductances(side)
        )
        for slope, reaction in zip(slopes[side], row, strict=True):
            if reaction is not None:
                wall = state.system.equations[number].walls[side]
                values = sides.on_wall(side, wall, slope, state.wall_values(side, slope.needs))
                reaction[sides.cells[span]] -= effect * values


def set_velocities(state: SystemLevel, operators: Sequence[LevelOperator]) -> None:
    """Collective."""
    for number, (own, operator, drifts) in enumerate(zip(state.operators, operators, state.system.drifts, strict=True)):
        if operator.convection is None:
            continue
        if (
            all(term.form.constant == 0 for term in drifts)
            and own.convection
            and not state.system.fluxes.is_carried(number)
        ):
            operator.convection.velocity = own.convection.velocity
            continue
        values = [state.layout.zeros() for _ in drifts]
        with state.layout.comm.together():
            state.means(drifts, values)
        for axis, (array, faces) in enumerate(zip(values, state.faces, strict=True)):
            own.extend(np.nan_to_num(array, copy=False, posinf=0, neginf=0))
            speed = (faces.read(array) + faces.read(array, axis, -1)) / 2
            if own.convection:
                given = own.convection.velocity[axis]
                speed += given[0 if is_uniform(given) else faces.addresses]
            operator.convection.velocity[axis][faces.addresses] = speed
