"""The fluxes of a correction that no unknown's own stencil holds, and a level of a cycle that has some.

They are those of one unknown in another's equation, and those by a gradient along the face. Smoothers find them in the
right-hand side, as they stood before each half sweep.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from amrmg.equations.fluxes import Slope
from amrmg.geometry.boxes import Indices, list_cells
from amrmg.geometry.side import Side, sides_across
from amrmg.kernels import balance as kernels
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.coupling import subtract_coupled
from amrmg.kernels.sides import fill_ghosts
from amrmg.multigrid.coupled import CoupledLevel
from amrmg.multigrid.level import Correction
from amrmg.operators.balance.face_values import extrapolate, extrapolate_at_influx
from amrmg.operators.balance.level_fluxes import subtract_divergence
from amrmg.operators.level import LevelOperator
from amrmg.parallel.program import perform
from amrmg.spaces.chunks import ListedChunk
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import spread


class CrossFluxes:
    """On one grid, with the `weights` of each slope on its faces. `fluxes` has the last ones by equation and axis.

    The unknowns that are `jumping` have a diffusion that may jump.
    """

    def __init__(
        self, operators: Sequence[LevelOperator], weights: Mapping[Slope, Doubles], jumping: Collection[int]
    ) -> None:
        self._operators, self.weights, self._layout = operators, weights, operators[0].layout
        layout, axes = self._layout, range(operators[0].dimension)
        self._values = {key.unknown: layout.zeros() for key in weights}
        self._along = {(key.unknown, key.along): layout.zeros() for key in weights if key.along not in (None, key.axis)}
        self.fluxes = {key.equation: [layout.zeros() for _ in axes] for key in weights}
        self._stretches = {axis: self._stretch(axis) for axis in axes if not layout.grid.has_equal_cells(axis)}
        self._used = dict(weights)
        self._conductances = {key: layout.zeros() for key in self._along if key[0] in jumping}  # on faces
        self._resistances = {key: layout.zeros() for key in self._conductances}  # in cells

    def _stretch(self, axis: int) -> Doubles:
        """The usual distance across each face over the true one, where the last cell is short."""
        grid, faces, values = self._layout.grid, ListedChunk(self._layout, axis), self._layout.zeros()
        beside = faces.index(axis) + np.array([[-1], [0]])
        beside = beside if grid.is_periodic(axis) else beside.clip(0, grid.shape[axis] - 1)
        faces.write(values, 2 / grid.fractions(axis, beside).sum(axis=0))
        return values

    def take_weights(self) -> None:
        """Call when they have changed."""
        for key, weights in self.weights.items():
            if key.along == key.axis and key.axis in self._stretches:
                self._used[key] = self._layout.zeros()
                np.multiply(weights, self._stretches[key.axis], out=self._used[key])
        for number, along in self._conductances:
            self._weigh_by_diffusion(number, along)

    def _weigh_by_diffusion(self, number: int, along: int) -> None:
        """A cell's derivative is the mean of its two fluxes over its diffusion, which is near its larger face's.

        That misjudges a thin layer, so the weights are held to those of a definite tensor.
        """
        operator, cells, layout = self._operators[number], self._cells, self._layout
        faces, resistance = self._conductances[number, along], self._resistances[number, along]
        faces[:] = spread(operator.diffusion[along])
        lower, upper = cells.read(faces), cells.read(faces, along, 1)
        cells.write(resistance, (lower + upper) / np.where(lower + upper > 0, lower**2 + upper**2, 1.0))
        operator.storage.exchange.run(resistance, resistance)
        faces /= 2 * layout.grid.spacing[along]
        for key, weights in self.weights.items():
            if key.equation == key.unknown == number and key.along == along != key.axis:
                below, above, self._used[key] = layout.zeros(), layout.zeros(), layout.zeros()
                kernels.across_faces(layout.blocks, key.axis, 1.0, 0.0, resistance, below)
                kernels.across_faces(layout.blocks, key.axis, 0.0, 1.0, resistance, above)
                larger = np.maximum(below, above)
                most = np.sqrt(spread(operator.diffusion[key.axis]).clip(0) / np.where(larger > 0, larger, np.inf))
                weights.clip(-most, most, out=self._used[key])

    def subtract(self, corrections: Sequence[Reals], factors: Doubles, outs: Sequence[Doubles]) -> None:
        """Take their divergence from `outs`. The corrections have shared ghosts, and coarse values in open ones."""
        blocks, spacing = self._layout.blocks, self._layout.grid.spacing
        for number, values in self._values.items():
            np.multiply(corrections[number], factors[number], out=values)
            _close(self._operators[number], values)
        if self._along:
            for (number, along), out in self._along.items():
                if (faces := self._conductances.get((number, along))) is None:
                    kernels.central_differences(blocks, along, 0.5 / spacing[along], self._values[number], out)
                else:
                    kernels.weighted_differences(blocks, along, faces, faces, self._values[number], out)
                    out *= self._resistances[number, along]
            self._operators[0].storage.exchange.run_each(arrays := list(self._along.values()), arrays)
            for (number, _), out in self._along.items():
                extrapolate(self._operators[number], out)
        for arrays in self.fluxes.values():
            for array in arrays:
                array.fill(0)
        for key, weights in self._used.items():
            values, sign, factor = self._values[key.unknown], 1.0, 0.5
            if key.along == key.axis:
                sign, factor = -1.0, 1 / spacing[key.axis]
            elif key.along is not None:
                values = self._along[key.unknown, key.along]
            kernels.add_across_faces(
                blocks, key.axis, sign, factor, values, weights, self.fluxes[key.equation][key.axis]
            )
        for equation, arrays in self.fluxes.items():
            subtract_divergence(self._operators[equation], arrays, outs[equation])

    def add_centres(self, matrices: Sequence[Doubles]) -> None:
        """What the other unknowns of the same cell contribute, to the entries [equation*count + unknown]."""
        grid, cells = self._layout.grid, self._cells
        for key, weights in self._used.items():
            if key.along in (None, key.axis):
                entry = matrices[key.equation * len(self._operators) + key.unknown]
                *areas, volumes = grid.measures(key.axis, cells.index(key.axis))
                for side, area in zip(sides_across(key.axis), areas, strict=True):
                    beyond = cells.read(self._pull_on_ghosts(key.unknown, side))
                    outward = (
                        side.outward * (beyond + 1) / 2 if key.along is None else (beyond - 1) / grid.spacing[key.axis]
                    )
                    entry[cells.addresses] += cells.read(weights, key.axis, side.upper) * outward * (area / volumes)

    def _pull_on_ghosts(self, unknown: int, side: Side) -> Doubles:
        """How the value beyond this face of each cell follows the cell's own."""
        sides, pulls = self._operators[unknown].sides, self._layout.zeros()
        for span in filter(None, (sides.open_spans.get(side), sides.wall_spans.get(side))):
            is_influx = span == sides.influx_spans.get(side)
            pulls[sides.cells[span]] = 2 if is_influx else 1 - sides.own[span] + sides.inner[span]
        return pulls

    @cached_property
    def _cells(self) -> ListedChunk:
        return ListedChunk(self._layout)

    def outflow(self, equation: int) -> Floats:
        """The last fluxes out through the open faces."""
        sides = self._operators[equation].sides
        found = np.zeros(sides.open.stop)
        if equation in self.fluxes:
            for side, span in sides.open_spans.items():
                found[span] = side.outward * self.fluxes[equation][side.axis][sides.faces[span]]
        return found


def _close(operator: LevelOperator, values: Doubles) -> None:
    """Turn the coarse values in the ghosts at open faces into true ghosts, and give the walls theirs."""
    sides = operator.sides
    outside = np.zeros(len(sides.cells))
    outside[sides.open] = values[sides.table.open_ghosts]
    fill_ghosts(sides.cells, sides.steps, sides.own, sides.inner, sides.gain, outside, values, 0, len(outside), outside)
    extrapolate_at_influx(operator, values)


class CrossedLevel(CoupledLevel):
    fuses_sweeps = False

    def __init__(
        self,
        members: Sequence[Correction],
        couplings: Doubles,
        weights: Mapping[Slope, Doubles],
        jumping: Collection[int],
    ) -> None:
        super().__init__(members, couplings)
        self.cross = CrossFluxes([member.operator for member in members], weights, jumping)
        self._e_parts, self._minus_factors = [member.e for member in members], np.zeros(len(members))
        self._held, self._held_parts = self.layout.components(len(members))
        self._centres, self._centre_parts = self.layout.components(len(members) ** 2)
        self._cell_matrices = self.layout.components(len(members) ** 2)[0]

    def _matrices_to_invert(self) -> Doubles:
        self.cross.take_weights()
        self._centres.fill(0)
        self._minus_factors[:] = -self.factors
        self.cross.add_centres(self._centre_parts)
        return np.add(self.couplings, self._centres, out=self._cell_matrices)

    def _right_side_of_cells(self) -> Reals:
        """The cell's own matrix has the part that its own unknowns make."""
        perform(subtract_coupled, self._centres, self._minus_factors, False, self.e, self.r, self._held)
        perform(self.cross.subtract, self._e_parts, self.factors, self._held_parts)
        return self._held

    def _subtract_others(self) -> None:
        super()._subtract_others()
        self._share_ghosts()
        perform(self.cross.subtract, self._e_parts, self.factors, self._work_parts)

    def entries(self) -> Iterator[tuple[int, int, Indices, Indices, Floats]]:
        """For a grid in one block: the equation and unknown, and the rows, columns and values of its cells' weights.

        They are found by trying cells that lie too far apart to share a neighbour.
        """
        layout, count = self.layout, len(self.members)
        grid, (index, block) = layout.grid, list_cells(layout.own_boxes)
        cells, numbers = layout.address(block, index), np.arange(len(index))
        (trial, trials), (out, outs) = layout.components(count), layout.components(count)
        whole = np.where(grid.period > 0, grid.shape - grid.shape % 3, grid.shape)
        colours = np.where(index < whole, index % 3, 3 + index - whole) @ (1, 5, 25)
        steps = np.array(list(product(*((0, -1, 1) if used else (0,) for used in grid.used))))
        near = index + steps[:, None]
        near = np.where(grid.period > 0, near % grid.shape, near.clip(0, grid.shape - 1))
        neighbours = near @ np.cumprod([1, *grid.shape[:2]])
        for colour in np.unique(colours):
            columns = neighbours[(colours[neighbours] == colour).argmax(axis=0), numbers]
            for unknown in sorted({key.unknown for key in self.cross.weights}):
                trial.fill(0)
                out.fill(0)
                trials[unknown][cells[colours == colour]] = -1
                self._exchange.run(trial, trial)
                self.cross.subtract(trials, self.factors, outs)
                for equation in self.cross.fluxes:
                    rows = np.flatnonzero(values := outs[equation][cells])
                    yield equation, unknown, rows, columns[rows], values[rows]
