"""The discrete operator on one level, with the solution and the source that it works on."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from amrmg.fields.grid import Floats, Grid
from amrmg.fields.level_storage import LevelStorage
from amrmg.fields.reductions import is_uniform, uniform
from amrmg.fields.transfer import Transfer
from amrmg.geometry.boxes import Indices, Vector
from amrmg.kernels import diffusion as kernels
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.simd import LANES
from amrmg.kernels.vectors import add_scaled
from amrmg.operators.interface import Interface
from amrmg.operators.sampling import sample_cells, sample_faces
from amrmg.operators.sides import Sides
from amrmg.operators.terms import Term, Terms
from amrmg.parallel.threads import run_shares


def _conductances(grid: Grid, upper: int, axis: int, index: Indices) -> Floats:
    """Face area over (cell volume * distance between centres)."""
    if axis >= grid.dimension or grid.period[axis] == 1:
        return np.zeros(len(index))
    *areas, volume = grid.measures(axis, index)
    distance = (grid.fractions(axis, index) + grid.fractions(axis, index + 2 * upper - 1)) * (grid.spacing[axis] / 2)
    return np.asarray(areas[upper] / (volume * distance))


class LevelOperator:
    """`beyond` is the width of the coarse cells around this level, in its own cells; `transfer` leads to them."""

    def __init__(
        self, name: str, storage: LevelStorage, beyond: Floats | Vector, threads: int, transfer: Transfer | None = None
    ) -> None:
        self.name, self.storage, self.layout, self.threads = name, storage, storage.layout, threads
        layout = self.layout
        self.dimension = layout.grid.dimension
        self.shares = layout.shared_tiles(threads)
        cuts = np.linspace(0, layout.size // LANES, len(self.shares) + 1).astype(np.int64) * LANES
        self._spans = [cuts[number : number + 2] for number in range(len(self.shares))]
        self.low, self.high = (layout.per_slot(partial(_conductances, layout.grid, upper)) for upper in (0, 1))
        self.sides = Sides(storage, beyond)
        self.interface = None if transfer is None else Interface(transfer, self.sides)
        self.reaction = uniform(0.0)
        self.diffusion = (self.reaction,) * 3

    @cached_property
    def u(self) -> Doubles:
        return self.layout.zeros()

    @cached_property
    def source(self) -> Doubles:
        return self.layout.zeros()

    def _coefficient(self, term: Term, old: Doubles) -> Doubles:
        if term.constant is not None:
            return uniform(term.constant)
        return self.layout.zeros() if is_uniform(old) else old

    def set_coefficients(self, terms: Terms, *, sample: bool = True) -> None:
        """Without `sample`, values that vary are left for a finer level to supply."""
        layout = self.layout
        faces = [self._coefficient(term, old) for term, old in zip(terms.diffusion, self.diffusion, strict=False)]
        faces += [uniform(0.0)] * (3 - self.dimension)
        self.diffusion = faces[0], faces[1], faces[2]
        self.reaction = self._coefficient(terms.reaction, self.reaction)
        if sample:
            for axis, term in enumerate(terms.diffusion):
                if term.constant is None:
                    sample_faces(term, layout, axis, faces[axis], harmonic=True)
            if terms.reaction.constant is None:
                sample_cells(terms.reaction, layout, self.reaction)
        self.sides.set_wall_kinds(terms.walls)
        self.sides.find_jumps(terms.diffusion)
        if self.interface:
            self.interface.choose_stencils(terms.diffusion)

    def take_coefficients(self, finer: LevelOperator, transfer: Transfer) -> None:
        """Average the finer level's coefficients onto the cells and faces under it."""
        for axis in range(self.dimension):
            if not is_uniform(self.diffusion[axis]):
                transfer.restrict(finer.diffusion[axis], self.diffusion[axis], axis)
        if not is_uniform(self.reaction):
            transfer.restrict(finer.reaction, self.reaction)

    def close(self) -> None:
        """Derive what depends on the coefficients, once they are final."""
        self.sides.close(self.diffusion)
        if self.interface:
            self.interface.set_conductance(self.diffusion)

    def fill_ghosts(self, coarse: Doubles | None = None) -> None:
        """Complete `u` for the stencil, given the solution on the next coarser level."""
        exchange, interface = self.storage.exchange, self.interface
        exchange.start(self.u)
        if interface and coarse is not None:
            interface.rim_from_coarse.run(coarse, interface.transfer.scratch)
            interface.interpolate(interface.transfer.scratch)
        exchange.finish(self.u, self.u)
        self.sides.fill(self.u)

    def residual(self, out: Reals, scale: float, counted: int) -> float:
        """Needs the ghosts filled. Returns the largest size on this rank, among cells with a `counted` flag."""
        arguments = self.layout.blocks, self.dimension, self.low, self.high, self.diffusion, self.reaction
        flags = self.storage.flags
        return max(
            run_shares(kernels.residual, self.shares, *arguments, flags, counted, self.u, self.source, out, scale)
        )

    def add(self, correction: Reals, factor: float) -> None:
        run_shares(add_scaled, self._spans, self.u, correction, factor)
