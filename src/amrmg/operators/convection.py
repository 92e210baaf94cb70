"""The convection term on one level, with its walls and its flux matching.

Each wall and open face gets a value on the face itself, and two ghosts on the line through that value and the cell
inside. What flows into a patch is the coarse level's own upwind value, interpolated along the face.
"""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from amrmg.geometry.boxes import Indices
from amrmg.kernels import convection as kernels
from amrmg.kernels.compiled import Doubles, Reals, Table
from amrmg.kernels.sides import COARSE_CELL, FACES, INWARD
from amrmg.kernels.tables import SLOT, START
from amrmg.operators.blocked_upwind import BlockedUpwind
from amrmg.operators.interface import Interface
from amrmg.operators.sides import Sides
from amrmg.parallel.threads import run_shares
from amrmg.spaces.grid import Floats
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.pairing import side_slabs
from amrmg.spaces.reductions import is_uniform, uniform

_LEAST_BIOT = 1e-7  # on the scale of a cell; below it, a Robin wall is a Neumann one to the flow


class Convection:
    """`velocity` holds the normal component on each face."""

    def __init__(self, storage: LevelStorage, sides: Sides, interface: Interface | None) -> None:
        self.storage, self.sides, self.interface = storage, sides, interface
        layout = storage.layout
        self.dimension = layout.grid.dimension
        self.velocity = (uniform(0.0),) * 3
        self.low, self.high = storage.space.metric.apertures
        self.remainder = layout.zeros()
        self.blocked: BlockedUpwind | None = None
        # Beyond a neighbour that is one cell thick, the second ghost is that neighbour's first.
        self._second_ghosts = storage.space.neighbours.plan(
            side_slabs(self.dimension, 2, -1), side_slabs(self.dimension, 1)
        )
        # On a wall, u is keep*(the cell inside) + lean*(its rise over the next cell) + take*(the datum).
        self._keep, self._lean, self._take = np.zeros((3, len(sides.cells)))
        self._on_face, self._outward, self._inflow = np.zeros((3, len(sides.cells)))

    @cached_property
    def _side_cells(self) -> tuple[Indices, Floats, Floats]:
        """Of the cell inside each side face: the addresses of its two faces across that axis, and their apertures."""
        sides, blocks, axis = self.sides, self.storage.layout.blocks, self.sides.side // 2
        slots = (
            blocks[sides.block, SLOT + axis]
            + sides.index[np.arange(len(axis)), axis]
            - blocks[sides.block, START + axis]
        )
        return np.array([sides.cells, sides.cells + abs(sides.steps)]), self.low[slots], self.high[slots]

    def close(self) -> None:
        sides, (faces, low, high) = self.sides, self._side_cells
        grid = self.storage.layout.grid
        speeds, outward = np.empty(faces.shape), np.sign(sides.steps)
        for side, span in (*sides.open_spans.items(), *sides.wall_spans.items()):
            velocity = self.velocity[side.axis]
            speeds[:, span] = velocity[0] if is_uniform(velocity) else velocity.take(faces[:, span])
        self._outward[:] = np.where(outward > 0, speeds[1], -speeds[0])
        below, above = np.maximum(-outward * speeds, 0)
        self._inflow[:] = below * low + above * high
        for side, span in sides.wall_spans.items():
            value, derivative = sides.robin[side]
            half = grid.widths_at(side)[0] * grid.spacing[side.axis] / 2
            self._take[span] = 1 / (value + derivative / half)
            self._keep[span] = self._take[span] * derivative / half
            self._close_robin(span, value, derivative, 2 * half)

    def _close_robin(self, span: slice, value: Floats, derivative: Floats, width: float) -> None:
        """Let diffusion and flow see one value on the wall, so that a total flux stated as a Robin condition is met.

        What flows in is the value of the diffusion's parabola. What flows out is extrapolated from upstream, so a wall
        that pushes it back must take that value too.
        """
        sides, outward = self.sides, self._outward[span]
        is_robin = (derivative != 0) & (abs(value) * width > _LEAST_BIOT * abs(derivative))
        if not np.any(is_robin):
            self._lean[span] = 0
            return
        value, derivative = np.where(is_robin, value, 1.0), np.where(is_robin, derivative, 1.0)
        biot = value * width / derivative
        pushes_back = is_robin & (outward > 0) & (biot < 0)
        inner = np.where(sides.has_second_cell(span), -biot / 2, 0.0)
        for array, wanted in ((sides.gain, width / derivative), (sides.own, biot), (sides.inner, inner)):
            array[span] = np.where(pushes_back, wanted, array[span])
        self._lean[span] = np.where(is_robin, -sides.inner[span] / biot, 0.0)
        self._keep[span] = np.where(is_robin, sides.own[span] / biot, self._keep[span])
        self._take[span] = np.where(is_robin, 1 / value - sides.gain[span] / biot, self._take[span])

    def _open_face_values(self, interface: Interface, u: Doubles) -> Floats:
        table, footprint = interface.coarse_faces, interface.coarse_values
        near, far = table[:, COARSE_CELL], table[:, COARSE_CELL] - table[:, INWARD]
        outside, inside = self.sides.outside[self.sides.open], u[self.sides.cells[self.sides.open]]
        upstream = np.repeat((footprint[near] - footprint[far]) / 2, table[:, FACES])
        if self.blocked:
            upstream[self.blocked.beyond] = 0
        between = (inside - outside) / np.repeat(1 + interface.shared.fineness, table[:, FACES])
        return np.asarray(
            outside + np.where(np.repeat(interface.shared.usable[far], table[:, FACES]), upstream, between)
        )

    def subtract(self, shares: list[Table], u: Doubles, source: Doubles, skipped: int) -> Doubles:
        """source - convection. Needs the values outside the sides, and overwrites their ghosts."""
        sides, layout = self.sides, self.storage.layout
        inside = u[sides.cells]
        self._on_face = self._keep * inside + self._take * sides.outside
        if self._lean.any():
            self._on_face += np.where(self._lean, self._lean * (inside - u[sides.cells - sides.steps]), 0.0)
        if self.interface:
            self._on_face[sides.open] = self._open_face_values(self.interface, u)
        u[sides.cells + 2 * sides.steps] = inside + 4 * (self._on_face - inside)
        u[sides.cells + sides.steps] = inside + 2 * (self._on_face - inside)
        self._second_ghosts.run(u, u)
        arguments = layout.blocks, self.dimension, self.low, self.high, self.velocity, self.storage.flags, skipped
        run_shares(kernels.subtract_convection, shares, *arguments, u, source, self.remainder)
        if self.blocked:
            self.blocked.take_back(self.velocity, u, self.remainder)
        return self.remainder

    def wall_outflow(self, span: slice, u: Doubles) -> Floats:
        """Per area. Needs the ghosts that other blocks share."""
        sides, outward = self.sides, self._outward[span]
        inside = u[sides.cells[span]]
        rise = np.where(sides.has_second_cell(span), inside - u[sides.cells[span] - sides.steps[span]], 0.0)
        entering = self._keep[span] * inside + self._take[span] * sides.outside[span] + self._lean[span] * rise
        return np.asarray(outward * np.where(outward > 0, inside + rise / 2, entering))

    def _upwind(self, u: Reals) -> Floats:
        cells, steps = self.sides.cells[self.sides.open], self.sides.steps[self.sides.open]
        if self.sides.blocked_inside is not None:
            steps = np.where(self.sides.blocked_inside[self.sides.open], 0, steps)
        return np.asarray(1.5 * u[cells] - 0.5 * u[cells - steps])

    def match_fluxes(self, interface: Interface, u: Doubles) -> None:
        """After `subtract`: give uncovered coarse cells the faces that they left out."""
        table, chosen = interface.coarse_faces, self.sides.open
        coarse = np.repeat(interface.coarse_values[table[:, COARSE_CELL]], table[:, FACES])
        values = np.where(self._outward[chosen] > 0, self._upwind(u), self._on_face[chosen])
        interface.deliver(self._outward[chosen] * (values - coarse), interface.mismatch)

    def match_correction(
        self, interface: Interface, e: Reals, coarse: Reals | None, mismatch: Reals, factor: float
    ) -> None:
        """Let a correction flow out of the patches, in place of the one that the covered `coarse` cells hold."""
        table, carried = interface.coarse_faces, self._upwind(e)
        if coarse is not None:
            covered = coarse[table[:, COARSE_CELL] + table[:, INWARD]]
            carried = e[self.sides.cells[self.sides.open]] - np.repeat(covered, table[:, FACES])
        interface.deliver(np.maximum(self._outward[self.sides.open], 0) * carried * factor, mismatch)

    def assemble(self, rows: list[Table], places: Indices, stencil: Reals, width: int, unit: float) -> None:
        arguments = self.storage.layout.blocks, self.dimension, self.low, self.high, self.velocity, self.storage.flags
        doubles = cast("Doubles", stencil)  # a method with flow never chooses float32
        run_shares(kernels.assemble_convection, rows, *arguments, doubles, width, unit)
        to_ghost = self._inflow / unit
        kernels.assemble_inflow(places, self.sides.side, to_ghost * (1 - self._keep), to_ghost, doubles, width)
