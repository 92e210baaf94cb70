"""The discrete operator on the composite grid."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise

from amrmg.equations.terms import Term, Terms
from amrmg.errors import InputError
from amrmg.fields.faces import FaceField, face_key
from amrmg.fields.field import Field, copy_values
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.operators.given import take_cells, take_faces
from amrmg.operators.level import LevelOperator
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.profile import Profile
from amrmg.parallel.program import Program, perform
from amrmg.spaces.activity import extend_into_inactive
from amrmg.spaces.storage import Storage


def _require_on_mesh(field: Field | FaceField, storage: Storage) -> None:
    if storage.mesh() is not field.mesh:
        raise InputError("a Field in an equation must live on the mesh that the equation is solved on")


def field_arrays(field: Field, storage: Storage) -> list[Doubles]:
    """A copy of a field in the layouts of `storage`, which must belong to its mesh."""
    _require_on_mesh(field, storage)
    arrays = [layout.zeros() for layout in storage.layouts]
    copy_values(field, storage, arrays)
    return arrays


def kernel_groups(equations: Sequence[Terms]) -> list[str]:
    """Those that the operators of these equations need."""
    needed = {
        "core": True,
        "fields": bool(equations[0].scope.fields),
        "jumps": any(term.form.constant is None for terms in equations for term in terms.diffusion),
    }
    return [group for group, is_needed in needed.items() if is_needed]


class CompositeOperator:
    def __init__(self, storage: Storage, threads: int) -> None:
        self.storage, self.comm = storage, storage.comm
        transfers = [storage.below, *storage.transfers]
        self.levels = [
            LevelOperator(str(storage.first + number), level, storage.ratios[number], threads, transfers[number])
            for number, level in enumerate(storage.levels)
        ]
        if around := self.levels[0].interface:
            around.stop_sharing_scratch()  # the values under a range of levels are fetched once for a whole solve

    def set_fields(self, fields: Mapping[str, Field | FaceField], diffusion: Sequence[Term]) -> None:
        """Take copies of the fields that terms refer to, in all cells, so that no earlier holes leave a trace."""
        for name, field in fields.items():
            _require_on_mesh(field, self.storage)
            diffuses = any(name in term.needs for term in diffusion)
            if isinstance(field, Field):
                take_cells(name, field, self.storage.whole, self.levels, diffuses=diffuses)
            else:
                take_faces(name, field, self.storage.whole, self.levels, diffuses=diffuses)

    def drop_fields(self, kept: Mapping[str, Field | FaceField]) -> None:
        """Free the copies of fields that are gone, or have changed between cells and faces."""
        keys = {name for name, field in kept.items() if isinstance(field, Field)}
        keys |= {face_key(name, axis) for name in kept.keys() - keys for axis in range(3)}
        for level in self.levels:
            for key in level.given.keys() - keys:
                del level.given[key]

    def set_coefficients(self, terms: Terms) -> None:
        with self.comm.together():
            for level in self.levels:
                level.set_coefficients(terms)

    def set_data(self, terms: Terms) -> None:
        with self.comm.together():
            for level in self.levels:
                level.sample(terms.source, terms.diffusion, level.source)
                level.sides.set_wall_data(terms.walls)

    def close(self) -> None:
        """Make coarse coefficients agree with the finer ones above them, and derive the closures."""
        for number in reversed(range(len(self.levels))):
            self.levels[number].close()
            if number:
                self.levels[number - 1].take_coefficients(self.levels[number], self.storage.transfers[number - 1])

    @contextmanager
    def solution_replaced(self) -> Iterator[None]:
        """Work on zeros for a while."""
        kept = [level.u for level in self.levels]
        try:
            for level in self.levels:
                level.u = level.layout.zeros()
            yield
        finally:
            for level, u in zip(self.levels, kept, strict=True):
                level.u = u


class CompositeResidual:
    """out = scale*(source - A u) on these levels, the last being the finest. `largest` is this rank's largest size.

    `below` is the solution on the level under the first, if there is one.
    Fine fluxes enter the coarse level through its source, so that they meet the coarse ones in double precision.
    """

    def __init__(
        self, levels: Sequence[LevelOperator], out: Sequence[Reals], profile: Profile, below: Doubles | None = None
    ) -> None:
        self._levels, self._out, self._profile, self._below = levels, out, profile, below
        self._figures = _Figures()
        self._recorded: tuple[list[Doubles], Program] | None = None

    @property
    def largest(self) -> float:
        return self._figures.largest

    def stop_sharing_scratch(self) -> None:
        """So that it can run in lockstep with other operators on its mesh."""
        for level in self._levels:
            if level.interface:
                level.interface.stop_sharing_scratch()

    def rescale(self, scale: float) -> None:
        self._figures.scale = scale

    def program(self) -> Program:
        arrays = [array for level in self._levels for array in level.residual_arrays]
        if self._recorded is None or not all(map(operator.is_, arrays, self._recorded[0])):
            self._recorded = arrays, Program.of(self.compute)
        return self._recorded[1]

    def compute(self) -> None:
        levels, profile, finer = self._levels, self._profile, None
        perform(self._figures.begin, levels)
        for number in reversed(range(len(levels))):
            level = levels[number]
            with profile.section(level.name, "ghosts"):
                level.gather(levels[number - 1].u if number else self._below)
            if finer:
                with profile.section(level.name, "flux matching"):
                    finer.coarse_source.take(level.source)
                    finer.shared.rim_to_coarse.run(finer.mismatch, level.source)
            with profile.section(level.name, "residual"):
                perform(self._figures.add_level, level, self._out[number], finer is None)
            if finer:
                finer.coarse_source.restore(level.source)
            finer = level.interface


class _Figures:
    """The numbers that change from one run of a residual's program to the next."""

    scale, largest = 1.0, 0.0

    def begin(self, levels: Sequence[LevelOperator]) -> None:
        self.largest = 0.0
        if levels[0].convection:  # its wide stencil reads covered cells
            for coarse, fine in reversed(list(pairwise(levels))):
                assert fine.interface
                fine.interface.transfer.restrict(fine.u, coarse.u)
            extend_into_inactive([level.storage for level in levels], [level.u for level in levels])

    def add_level(self, level: LevelOperator, out: Reals, is_finest: bool) -> None:
        self.largest = max(self.largest, level.residual(out, self.scale, is_finest=is_finest))


class LockstepResiduals:
    """Those of several operators on one mesh, which share their messages."""

    def __init__(self, residuals: Sequence[CompositeResidual], comm: Communicator) -> None:
        self._residuals, self._comm = residuals, comm
        self._joined: tuple[list[Program], Program] | None = None
        for residual in residuals[1:]:
            residual.stop_sharing_scratch()

    def run(self, scale: float) -> Doubles:
        """Returns each one's max norm. Collective."""
        programs = [residual.program() for residual in self._residuals]
        if self._joined is None or programs != self._joined[0]:
            self._joined = programs, Program.in_lockstep(programs)
        for residual in self._residuals:
            residual.rescale(scale)
        self._joined[1].run()
        return self._comm.maxima([residual.largest for residual in self._residuals])


def composite_residual(
    levels: Sequence[LevelOperator], out: Sequence[Reals], scale: float, profile: Profile, below: Doubles | None = None
) -> float:
    """A `CompositeResidual` that is needed only once. Returns its `largest`."""
    residual = CompositeResidual(levels, out, profile, below)
    residual.rescale(scale)
    residual.compute()
    return residual.largest
