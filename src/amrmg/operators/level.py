"""The discrete operator on one level, with the solution and the source that it works on."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property

import numpy as np

from amrmg.equations.terms import Term, Terms, Wall
from amrmg.fields.faces import face_key
from amrmg.geometry.boxes import Indices, Vector
from amrmg.geometry.side import Side
from amrmg.kernels import diffusion as kernels
from amrmg.kernels.compiled import AxisDoubles, Doubles, Reals
from amrmg.kernels.sides import READ_GHOSTS, SET_GHOSTS, extrapolate_ghosts
from amrmg.kernels.simd import LANES
from amrmg.kernels.tables import OWN, SHADED, SLOT, START, UNCOVERED
from amrmg.kernels.vectors import add_scaled
from amrmg.operators.convection import Convection
from amrmg.operators.interface import Interface
from amrmg.operators.pointwise import Pointwise
from amrmg.operators.sides import Sides
from amrmg.parallel.program import perform
from amrmg.parallel.threads import perform_shares, run_shares
from amrmg.spaces.grid import Floats
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.reductions import is_uniform, uniform
from amrmg.spaces.transfer import Transfer

_AS_IT_IS = nullcontext()


class LevelOperator:
    """`beyond` is the width of the coarse cells around this level, in its own cells; `transfer` leads to them."""

    def __init__(
        self, name: str, storage: LevelStorage, beyond: Floats | Vector, threads: int, transfer: Transfer | None = None
    ) -> None:
        self.name, self.storage, self.layout, self.threads = name, storage, storage.layout, threads
        layout = self.layout
        self.dimension = layout.grid.dimension
        self.shares = layout.shared_tiles(threads)
        cuts = np.arange(len(self.shares) + 1) * (layout.size // LANES) // len(self.shares) * LANES
        self._spans = [cuts[number : number + 2] for number in range(len(self.shares))]
        self.low, self.high = storage.space.metric.conductances
        self.sides = Sides(storage, beyond)
        self.interface = None if transfer is None else Interface(transfer, self.sides)
        self.reaction = uniform(0.0)
        self.diffusion = (self.reaction,) * 3
        self.convection: Convection | None = None
        self.has_holes = False  # whether blocked faces may cut cells off, here or on a grid that this one averages
        self.bounds: tuple[float, float] | None = None  # of u, which the values beyond open faces keep too
        self.given: dict[str, Doubles] = {}  # the fields that terms refer to

    @cached_property
    def u(self) -> Doubles:
        return self.layout.zeros()

    @cached_property
    def source(self) -> Doubles:
        return self.layout.zeros()

    @property
    def residual_arrays(self) -> tuple[Doubles, ...]:
        """Those that a recorded residual holds on to."""
        return (self.u, self.source, self.interface.mismatch) if self.interface else (self.u, self.source)

    def _coefficient(self, term: Term, old: Doubles) -> Doubles:
        if term.constant is not None:
            return uniform(term.constant)
        return self.layout.zeros() if is_uniform(old) else old

    def _face_coefficients(self, terms: Sequence[Term], old: AxisDoubles, sample: bool, harmonic: bool) -> AxisDoubles:
        x, y, z = (
            self._coefficient(terms[axis], old[axis]) if axis < self.dimension else uniform(0.0) for axis in range(3)
        )
        for axis, (term, array) in enumerate(zip(terms, (x, y, z), strict=False)):
            if sample and not is_uniform(array) and not term.follows_unknowns:
                faces = Pointwise(self.storage, axis)
                if harmonic:
                    faces.diffusion(term, self.given, array, self.sides)
                else:
                    faces.means([term], self.given, [array])
        return x, y, z

    def sample(self, term: Term, diffusion: Sequence[Term], array: Doubles) -> None:
        """A source, reaction or capacity of the equation with this diffusion; or with none, a first guess."""
        Pointwise(self.storage).means([term], self.given, [array], [diffusion])

    def set_coefficients(self, terms: Terms, *, sample: bool = True) -> None:
        """Terms that follow the unknowns only get their storage. Without `sample`, so do all that vary."""
        self.diffusion = self._face_coefficients(terms.diffusion, self.diffusion, sample, harmonic=True)
        self.reaction = self._coefficient(terms.reaction, self.reaction)
        if sample and not is_uniform(self.reaction) and not terms.reaction.follows_unknowns:
            self.sample(terms.reaction, terms.diffusion, self.reaction)
        if terms.velocity:
            self.convection = flow = self.convection or Convection(self.storage, self.sides, self.interface)
            flow.velocity = self._face_coefficients(terms.velocity, flow.velocity, sample, harmonic=False)
        self.sides.set_wall_kinds(terms.walls, terms.diffusion, terms.velocity)
        self.sides.find_jumps(terms.diffusion)
        if self.interface:
            self.interface.choose_stencils(terms.diffusion)

    def extend(self, values: Doubles, storage: LevelStorage | None = None) -> None:
        """Give a field ghosts: those of its neighbours, or else a line through the cells inside that keeps its sign."""
        storage = storage or self.storage
        storage.share_ghosts(values)
        extrapolate_ghosts(self.sides.cells, self.sides.steps, storage.flags, values)

    def at_wall(self, side: Side, values: Doubles) -> Floats:
        """Cell values extrapolated to a wall. Needs the ghosts that other blocks share."""
        span = self.sides.wall_spans[side]
        cells, steps = self.sides.cells[span], self.sides.steps[span]
        return (
            values[cells]
            if self.layout.grid.shape[side.axis] == 1
            else 1.5 * values[cells] - 0.5 * values[cells - steps]
        )

    def wall_values(self, side: Side, names: Collection[str], arrays: Mapping[str, Doubles]) -> dict[str, Floats]:
        """Of those `names` that the arrays hold, in cells or on faces."""
        faces, keys = self.sides.faces[self.sides.wall_spans[side]], {name: face_key(name, side.axis) for name in names}
        in_cells = {name: self.at_wall(side, arrays[name]) for name in names if name in arrays}
        return in_cells | {name: arrays[key].take(faces) for name, key in keys.items() if key in arrays}

    def set_wall_data(self, walls: Mapping[Side, Wall]) -> None:
        for side in self.sides.wall_spans:
            data = walls[side].equals
            if not data.follows_unknowns:
                self.sides.set_side_data(side, walls[side], self.wall_values(side, data.needs, self.given))

    def coefficients(self) -> list[tuple[Doubles, int | None]]:
        """Each coefficient, with the axis of its faces if it lives on faces."""
        on_faces = [self.diffusion, self.convection.velocity] if self.convection else [self.diffusion]
        return [(self.reaction, None), *((arrays[axis], axis) for arrays in on_faces for axis in range(self.dimension))]

    def take_coefficients(self, finer: LevelOperator, transfer: Transfer, *, reaction_only: bool = False) -> None:
        """Average the finer level's coefficients onto the cells and faces under it."""
        self.has_holes = finer.has_holes
        for (theirs, axis), (ours, _) in zip(finer.coefficients(), self.coefficients(), strict=True):
            if not is_uniform(ours) and (axis is None or not reaction_only):
                transfer.restrict(theirs, ours, axis)

    def close(self, *, smooth: bool = False) -> None:
        """Derive what depends on the coefficients, once they are final. `smooth` ignores jumps of the diffusion."""
        self.sides.close((uniform(1.0),) * 3 if smooth else self.diffusion, anew=self.convection is not None)
        if self.interface:
            self.interface.set_conductance(self.diffusion)
        if self.convection:
            self.convection.close()

    def gather(self, coarse: Doubles | None = None) -> None:
        """Fetch what the stencil needs from other blocks, and from the solution on the next coarser level."""
        exchange, interface = self.storage.exchange, self.interface
        exchange.start(self.u)
        if interface and coarse is not None:
            interface.shared.rim_from_coarse.run(coarse, interface.coarse_values)
            perform(interface.interpolate, interface.coarse_values)
            if self.bounds:
                perform(interface.keep_within, *self.bounds)
        exchange.finish(self.u, self.u)

    def close_within_bounds(self) -> None:
        """Follows `gather`. Only the straight line never takes from a cell that is on a bound."""
        if self.bounds and self.interface:
            (least, most), beside = (
                self.bounds,
                np.array([self.u[self.sides.cells[self.sides.open]], self.interface.centres()]),
            )
            self.sides.straighten(self.u, np.maximum(np.minimum(beside - least, most - beside).min(axis=0), 0) / 4)

    def residual(self, out: Reals, scale: float, *, is_finest: bool) -> float:
        """Follows `gather`. Returns the largest size on this rank, in uncovered cells unless the level `is_finest`."""
        source = self.source
        if self.convection:
            source = self.convection.subtract(self.shares, self.u, source, 0 if is_finest else SHADED)
        operator = self.layout.blocks, self.dimension, self.low, self.high, self.diffusion, self.reaction
        cells = self.storage.flags, OWN if is_finest else UNCOVERED
        has_lost = self._fill_and_match()
        with self._wall_fluxes_in(source, has_lost) if has_lost or self.sides.influx_spans else _AS_IT_IS:
            return max(run_shares(kernels.residual, self.shares, *operator, *cells, self.u, source, out, scale))

    def _wall_slots(self, side: Side) -> Indices:
        span, axis = self.sides.wall_spans[side], side.axis
        rows = self.layout.blocks[self.sides.block[span]]
        return np.asarray(rows[:, SLOT + axis] + self.sides.index[span, axis] - rows[:, START + axis])

    def wall_apertures(self, side: Side) -> Floats:
        return self.storage.space.metric.apertures[side.upper][self._wall_slots(side)]

    def wall_conductances(self, side: Side) -> Floats:
        """What each cell gains for a unit step to its ghost."""
        diffusion, faces = self.diffusion[side.axis], self.sides.faces[self.sides.wall_spans[side]]
        return (self.high if side.upper else self.low)[self._wall_slots(side)] * diffusion[
            0 if is_uniform(diffusion) else faces
        ]

    @contextmanager
    def _wall_fluxes_in(self, source: Doubles, has_lost: bool) -> Iterator[None]:
        """Those that the ghosts do not carry: a given influx, and what rounding has taken.

        In a good conductor on a large offset, a wall's whole flux may lie in the last places of its ghost.
        """
        sides = self.sides
        kept = source[sides.cells]
        for side, span in sides.wall_spans.items():
            if side in sides.influx_spans:
                source[sides.cells[span]] += self.wall_apertures(side) * sides.outside[span]
            elif has_lost:
                source[sides.cells[span]] += self.wall_conductances(side) * sides.lost_at(span)
        yield
        source[sides.cells] = kept

    def _fill_and_match(self) -> bool:
        """As `Sides.fill`; and work out what this level's fluxes add to the residual of the coarse cells around it."""
        interface, sides = self.interface, self.sides
        if interface is None:
            return sides.fill(self.u)
        has_shifts = len(sides.shifts.others) > 0
        has_lost = sides.fill(self.u, 0 if has_shifts else sides.open.stop)
        interface.match_fluxes(
            self.u, interface.coarse_values, interface.mismatch, 1.0, READ_GHOSTS if has_shifts else SET_GHOSTS
        )
        if self.convection:
            self.convection.match_fluxes(interface, self.u)
        return has_lost

    def add(self, correction: Reals, factor: float) -> None:
        perform_shares(add_scaled, self._spans, self.u, correction, factor)
