"""An unknown on the faces of a level: its mean, its gradient, and the states on either side that upwinding needs."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from amrmg.fields.faces import face_key
from amrmg.geometry.side import Side, sides_across
from amrmg.kernels import balance as kernels
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import ON_LEVEL
from amrmg.operators.balance.two_sided import Medium
from amrmg.operators.level import LevelOperator
from amrmg.spaces.grid import Floats

_LEAST_BIOT = 1e-7  # on the scale of a cell; below it, a Robin wall's value follows from its slope


class States(NamedTuple):
    """Below and above each face: the cells' own values, and those carried on to the face by limited slopes."""

    cells: tuple[Doubles, Doubles]
    limited: tuple[Doubles, Doubles]


def extrapolate(operator: LevelOperator, values: Doubles, span: slice = slice(None)) -> None:
    """Put the ghosts of these side faces on the line through the two cells inside. Follows an exchange."""
    cells, steps = operator.sides.cells[span], operator.sides.steps[span]
    inside, has_second = values[cells], operator.storage.flags[cells - steps] & ON_LEVEL
    values[cells + steps] = np.where(has_second, 2 * inside - values[cells - steps], inside)


def extrapolate_by_parabola(operator: LevelOperator, values: Doubles, span: slice) -> None:
    """As `extrapolate`, through a third cell where there is one. Needs two layers of ghosts."""
    extrapolate(operator, values, span)
    cells, steps, flags = operator.sides.cells[span], operator.sides.steps[span], operator.storage.flags
    bend = values[cells] - 2 * values[cells - steps] + values[cells - 2 * steps]
    values[cells + steps] += np.where(flags[cells - steps] & flags[cells - 2 * steps] & ON_LEVEL, bend, 0.0)


def extrapolate_at_influx(operator: LevelOperator, values: Doubles) -> None:
    """Such a wall says nothing about the gradient by itself."""
    for span in operator.sides.influx_spans.values():
        extrapolate(operator, values, span)


class FaceValues:
    """For each axis, `needs` has the names that terms on those faces use. `carried` are the axes with upwinding.

    `arrays` has what is needed by `face_key`.
    """

    def __init__(
        self, name: str, operator: LevelOperator, needs: Sequence[Collection[str]], carried: Collection[int]
    ) -> None:
        self._name, self._operator, layout = name, operator, operator.layout
        self._gradients = [f"{name}_{axis}" for axis in layout.grid.domain.axes]
        self.arrays = {
            face_key(each, axis): layout.zeros()
            for axis, names in enumerate(needs)
            for each in (name, *self._gradients)
            if each in names or (each == name and axis in carried)
        }
        self._in_cells = {
            along: layout.zeros()
            for along, gradient in enumerate(self._gradients)
            if any(gradient in names for axis, names in enumerate(needs) if axis != along)
        }
        self._limited = {axis: layout.zeros() for axis in carried}
        self.states = {axis: States(*((layout.zeros(), layout.zeros()) for _ in range(2))) for axis in carried}

    def along_faces(self, axis: int) -> dict[str, Doubles]:
        """The derivatives along the other axes in each cell, by name."""
        return {self._gradients[along]: values for along, values in self._in_cells.items() if along != axis}

    def differences(self, mediums: Sequence[Medium]) -> list[Doubles]:
        """Needs the unknown's ghosts. The ghosts of the arrays returned must be exchanged before `complete`.

        `mediums` has one for each axis if the diffusion may jump.
        """
        operator, layout = self._operator, self._operator.layout
        for axis, out in self._in_cells.items():
            if mediums:
                mediums[axis].differentiate(out)
            else:
                kernels.central_differences(layout.blocks, axis, 0.5 / layout.grid.spacing[axis], operator.u, out)
        for axis, out in self._limited.items():
            kernels.limited_differences(layout.blocks, axis, operator.u, out)
        return [*self._in_cells.values(), *self._limited.values()]

    def complete(self) -> None:
        operator, blocks = self._operator, self._operator.layout.blocks
        for values in self._in_cells.values():
            extrapolate(operator, values)
        for axis, spacing in enumerate(operator.layout.grid.spacing[: operator.dimension].tolist()):
            for along, gradient in enumerate(self._gradients):
                if (out := self.arrays.get(face_key(gradient, axis))) is not None and along == axis:
                    kernels.across_faces(blocks, axis, -1.0, 1.0, operator.u, out)
                    out /= spacing
                elif out is not None:
                    kernels.across_faces(blocks, axis, 0.5, 0.5, self._in_cells[along], out)
            if (mean := self.arrays.get(face_key(self._name, axis))) is not None:
                kernels.across_faces(blocks, axis, 0.5, 0.5, operator.u, mean)
                self._close(axis, mean)

    def _close(self, axis: int, mean: Doubles) -> None:
        """Beyond a wall or an open face, the state is the one on the face itself."""
        operator, sides, states = self._operator, self._operator.sides, self.states.get(axis)
        if states:
            for weights, sign, cell, limited in zip(((1.0, 0.0), (0.0, 1.0)), (0.5, -0.5), *states, strict=True):
                kernels.across_faces(operator.layout.blocks, axis, *weights, operator.u, cell)
                kernels.across_faces(operator.layout.blocks, axis, *weights, self._limited[axis], limited)
                limited *= sign
                limited += cell
        for side in sides_across(axis):
            if states and (span := sides.open_spans.get(side)):
                self._close_open_faces(side, span, mean[sides.faces[span]], states)
            if span := sides.wall_spans.get(side):
                faces, cells = sides.faces[span], sides.cells[span]
                mean[faces] = self._at_wall(side, span, mean[faces])
                if states:  # what leaves knows nothing of the wall, so it takes the slope of the next cell inside
                    inner = operator.u[cells] + side.outward / 2 * self._limited[axis][cells - sides.steps[span]]
                    states.limited[1 - side.upper][faces] = inner.clip(*operator.bounds) if operator.bounds else inner
                    states.cells[side.upper][faces] = states.limited[side.upper][faces] = mean[faces]

    def _close_open_faces(self, side: Side, span: slice, halfway: Floats, states: States) -> None:
        """What flows out of a coarse cell must make no new extreme there, and neither must what flows into it."""
        assert self._operator.interface
        centre, room = (each[span] for each in self._operator.interface.coarse_room())
        faces, limited = self._operator.sides.faces[span], states.limited[1 - side.upper]
        outer, inside = halfway.clip(centre - room, centre + room), states.cells[1 - side.upper][faces]
        states.cells[side.upper][faces] = states.limited[side.upper][faces] = outer
        limited[faces] = limited[faces].clip(np.minimum(inside, outer), np.maximum(inside, outer))

    def _at_wall(self, side: Side, span: slice, halfway: Floats) -> Floats:
        """The value with which the condition holds exactly, so that a total flux that it states is met."""
        sides, u = self._operator.sides, self._operator.u
        (value, derivative), width = sides.robin[side], self._operator.layout.grid.spacing[side.axis]
        inside = u[sides.cells[span]]
        if side in sides.influx_spans:  # a density stays one
            return halfway.clip(np.minimum(2 * inside, 0), np.maximum(2 * inside, 0))
        is_held = abs(value) * width > _LEAST_BIOT * abs(derivative)
        held = (sides.outside[span] - derivative * 2 * (halfway - inside) / width) / np.where(is_held, value, 1.0)
        return np.where(is_held, held, halfway)
