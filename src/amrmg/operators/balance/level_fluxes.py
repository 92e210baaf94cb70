"""What a system takes from the faces of one level: its fluxes, and the gradients that its wall data use."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from amrmg.equations.fluxes import Slope, carrier_name
from amrmg.equations.system import System
from amrmg.fields.faces import face_key
from amrmg.geometry.side import Side, sides_across
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.conserving import subtract_outflow
from amrmg.operators.balance.face_values import FaceValues
from amrmg.operators.balance.two_sided import FaceTerms, Medium, TwoSided
from amrmg.operators.balance.upwinding import Waves
from amrmg.operators.level import LevelOperator
from amrmg.operators.pointwise import Given, Pointwise
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import spread


def subtract_divergence(operator: LevelOperator, faces: Sequence[Doubles], out: Doubles, factor: float = 1.0) -> None:
    blocks, (low, high) = operator.layout.blocks, operator.storage.space.metric.apertures
    x, y, z = (*faces, faces[-1], faces[-1])[:3]
    subtract_outflow(blocks, blocks, operator.dimension, low, high, (x, y, z), factor, out)


def close_influx_walls(operator: LevelOperator, axis: int, faces: Doubles) -> None:
    """Nothing crosses them but what the condition gives."""
    for side in operator.sides.influx_spans.keys() & sides_across(axis):
        faces[operator.sides.faces[operator.sides.influx_spans[side]]] = 0


class LevelFluxes:
    """`fluxes` and `carriers` have an array for each axis, by equation. `arrays` has what terms find on the faces."""

    def __init__(self, system: System, operators: Sequence[LevelOperator], faces: Sequence[Pointwise]) -> None:
        self._system, self._operators, self._faces, forms = system, operators, faces, system.fluxes
        layout, axes = operators[0].layout, range(len(faces))
        needs = [system.needs_on_faces(axis) for axis in axes]
        self._values = [
            FaceValues(name, operator, needs, [axis for axis in axes if any(n in each for each in forms.waves[axis])])
            for n, (name, operator) in enumerate(zip(system.names, operators, strict=True))
        ]
        self.fluxes = {number: [layout.zeros() for _ in axes] for number in forms.forms}
        self.carriers = {n: [layout.zeros() for _ in axes] for n, each in enumerate(system.equations) if each.carrier}
        self.expansions = {number: layout.zeros() for number in self.carriers}  # the divergence of each
        self.arrays = {key: array for values in self._values for key, array in values.arrays.items()}
        for number, arrays in self.carriers.items():
            self.arrays |= {face_key(carrier_name(system.names[number]), axis): arrays[axis] for axis in axes}
        self._mediums = {
            number: [Medium(system.equations[number].diffusion[axis], operators[number], faces[axis]) for axis in axes]
            for number in sorted(forms.in_jumping_media)
        }
        self.on_faces = [FaceTerms(faces[axis], self._two_sided(axis)) for axis in axes]
        self.waves = [
            Waves(forms, group, self.on_faces[axis], [self._values[n].states[axis] for n in group], operators)
            for axis in axes
            for group in forms.waves[axis]
        ]
        self._scratch = layout.zeros()

    def _two_sided(self, axis: int) -> dict[int, TwoSided]:
        mediums = {number: each[axis] for number, each in self._mediums.items()}
        beside = {name: values for n in mediums for name, values in self._values[n].along_faces(axis).items()}
        return {
            n: TwoSided(n, media, self._faces[axis], mediums, beside, is_tensor=bool(self._system.equations[n].tensor))
            for (n, across), media in self._system.fluxes.media.items()
            if across == axis
        }

    def measure_media(self, in_cells: Given) -> None:
        """Needs the ghosts of all unknowns."""
        for mediums in self._mediums.values():
            for medium in mediums:
                medium.measure(in_cells)

    def differentiate(self) -> None:
        """Follows `measure_media`. Collective."""
        mediums = self._mediums
        if in_cells := [array for n, each in enumerate(self._values) for array in each.differences(mediums.get(n, ()))]:
            self._operators[0].storage.exchange.run_each(in_cells, in_cells)
        for values in self._values:
            values.complete()

    def evaluate(self, in_cells: Given) -> None:
        """Follows `differentiate`, and needs the diffusion."""
        system, given = self._system, {**in_cells, **self.arrays}
        for axis, faces in enumerate(self.on_faces):
            forms = {n: each[axis] for n, each in system.fluxes.forms.items()}
            plain = [n for n in forms if not any(n in group for group in system.fluxes.waves[axis])]
            # First those that shift their unknown's gradient, as gravity does the pressure's, for the others to use.
            across = {f"{name}_{system.scope.axes[axis]}" for name in system.names}
            leading = [number for number in plain if forms[number].needs.isdisjoint(across)]
            faces.evaluate(
                [(n, forms[n]) for n in leading], given, [self.fluxes[n][axis] for n in leading], as_means=True
            )
            for number in faces.two_sided.keys() & leading:
                faces.two_sided[number].set_offsets(self.fluxes[number][axis])
            for number in range(len(system.names)):
                if number in leading or number not in forms:
                    self._take_gradient_from_influx(number, axis)
            plain = [number for number in plain if number not in leading]
            for number, arrays in self.carriers.items():
                faces.evaluate([(number, system.equations[number].carrier[axis])], given, [arrays[axis]], as_means=True)
            outs = [self.fluxes[number][axis] for number in plain]
            faces.evaluate([(number, forms[number]) for number in plain], given, outs, as_means=True)
        for waves in self.waves:
            diffusion = self._diffusion(waves.group[0], waves.axis, given)
            for number in waves.group[1:]:
                diffusion = np.minimum(diffusion, self._diffusion(number, waves.axis, given))
            outs = [self.fluxes[number][waves.axis] for number in waves.group]
            waves.write_fluxes(given, self._at_sides(waves, diffusion), outs)
        for number, arrays in self.fluxes.items():
            for axis, array in enumerate(arrays):
                close_influx_walls(self._operators[number], axis, array)

    def _take_gradient_from_influx(self, number: int, axis: int) -> None:
        """On such walls, so that a flow down this unknown's gradient brings in just what they state."""
        system, operator, sides = self._system, self._operators[number], self._operators[number].sides
        gradient = self.arrays.get(face_key(f"{system.names[number]}_{system.scope.axes[axis]}", axis))
        for side in sides.influx_spans.keys() & sides_across(axis):
            if gradient is not None:
                span = sides.influx_spans[side]
                faces, total = sides.faces[span], side.outward * sides.outside[span]
                total = total + self.fluxes[number][axis][faces] if number in self.fluxes else total
                diffusion = np.broadcast_to(spread(operator.diffusion[axis]), gradient.shape)[faces]
                gradient[faces] = np.divide(total, diffusion, out=gradient[faces], where=diffusion > 0)

    def _diffusion(self, number: int, axis: int, given: Given) -> Floats:
        """With what the flux takes from the unknown's own gradient."""
        diffusion = spread(self._operators[number].diffusion[axis])
        if slope := self._system.fluxes.slopes.get(Slope(number, axis, number, axis)):
            self.on_faces[axis].evaluate([(number, slope)], given, [self._scratch])
            return np.fmax(diffusion - self._scratch, 0)
        return diffusion

    def _at_sides(self, waves: Waves, diffusion: Floats) -> Floats:
        """Diffusion does less across an open face, which has a wider cell beyond.

        A Robin wall that pushes a flow back states a total flux by the value on the wall, which must stay central.
        """
        sides, found = self._operators[waves.group[0]].sides, np.broadcast_to(diffusion, self._scratch.shape).copy()
        for side in sides_across(waves.axis):
            if span := sides.open_spans.get(side):
                found[sides.faces[span]] /= sides.ratio[waves.axis]
            if span := sides.wall_spans.get(side):
                found[sides.faces[span]] += np.where(np.multiply(*sides.robin[side]) < 0, np.inf, 0.0)
        return found

    def share_beside_influx(self) -> None:
        """Upwinding limits the first face inside by the wall's data, which another block may lack. Collective."""
        layout = self._operators[0].layout
        for number, side in self._limited_by_influx:
            sides, faces, flux = self._operators[number].sides, self._faces[side.axis].listed, self.fluxes[number]
            self._scratch.fill(np.nan)
            if span := sides.influx_spans.get(side):
                self._scratch[sides.cells[span]] = flux[side.axis][sides.faces[span] - sides.steps[span]]
            self._operators[0].storage.exchange.run(self._scratch, self._scratch)
            known = faces.read(self._scratch, side.axis, side.upper - 1)
            is_first = faces.index(side.axis) == (layout.grid.shape[side.axis] - 1 if side.upper else 1)
            faces.write(flux[side.axis], np.where(is_first & ~np.isnan(known), known, faces.read(flux[side.axis])))

    @cached_property
    def _limited_by_influx(self) -> list[tuple[int, Side]]:
        """The equations and walls at which some block is one cell thick."""
        layout = self._operators[0].layout
        ends = layout.boxes[:, 1] == 1, layout.boxes[:, 0] == layout.grid.shape - 1
        return [
            (number, side)
            for waves in self.waves
            for number in waves.group
            for side, wall in self._system.equations[number].walls.items()
            if wall.is_influx and side.axis == waves.axis and ends[side.upper][:, side.axis].any()
        ]

    def by_axis(self, axis: int) -> list[Doubles]:
        """All that must be matched between the levels."""
        return [arrays[axis] for arrays in (*self.fluxes.values(), *self.carriers.values())]

    def without_carrier(self, number: int) -> list[Floats]:
        """An equation's fluxes by axis, less the velocity times the unknown's mean on each face."""
        name, fluxes = self._system.names[number], self.fluxes[number]
        if number not in self.carriers:
            return fluxes
        pairs = enumerate(zip(fluxes, self.carriers[number], strict=True))
        return [flux - speed * self.arrays[face_key(name, axis)] for axis, (flux, speed) in pairs]

    def add_divergences(self, outs: Sequence[Doubles]) -> None:
        """What `take_from_sources` took."""
        for number, arrays in self.fluxes.items():
            subtract_divergence(self._operators[number], arrays, outs[number], -1.0)
        for number, expansion in self.expansions.items():
            outs[number][:] -= expansion * self._operators[number].u

    def take_from_sources(self) -> None:
        """velocity . grad u is div(velocity u) - u div(velocity)."""
        for number, arrays in self.fluxes.items():
            subtract_divergence(self._operators[number], arrays, self._operators[number].source)
        for number, expansion in self.expansions.items():
            operator = self._operators[number]
            expansion.fill(0)
            subtract_divergence(operator, self.carriers[number], expansion, -1.0)
            operator.source += expansion * operator.u
