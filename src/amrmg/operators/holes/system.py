"""The holes of each unknown of a nonlinear or time-dependent system.

A term that merely vanishes at the present values makes no hole. So where the diffusion is found to be zero, the terms
are evaluated again at trial values of many sizes, and count as zero only where they stay so.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.term import Term
from amrmg.errors import InputError
from amrmg.kernels.compiled import Doubles
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.fourth_order.point_values import UnsuitedError
from amrmg.operators.holes.finding import Couplings, Holes, beside_faces, find_holes, leave_out
from amrmg.operators.linearisation import Reactions
from amrmg.operators.system_level import SystemLevel
from amrmg.parallel.warning_log import WarningLog
from amrmg.spaces.activity import Mask, clear_inactive, fill_inactive
from amrmg.spaces.reductions import is_uniform, largest_magnitude, worst_place
from amrmg.spaces.states import State, assign, copy_of
from amrmg.spaces.storage import Storage

_TRIAL_SIZES = (1.0, -1.0, 1e-3, 10.0, 300.0, -300.0, 2e3, 1e6)
# Irrational steps along the axes and between unknowns, so that no difference of trial values vanishes.
_SCATTER = np.sqrt([2, 3, 5, 7])


class _Sightings:
    """Where some values are not always zero. NaN tells nothing, unless there is nothing else."""

    def __init__(self, size: int) -> None:
        self._nonzero, self._zero = np.zeros((2, size), np.bool_)

    def add(self, values: Doubles) -> None:
        values = values[:1] if is_uniform(values) else values
        self._nonzero |= abs(values) > 0
        self._zero |= values == 0

    @property
    def found(self) -> Mask:
        return np.asarray(self._nonzero | ~self._zero)


@dataclass
class _Survey:
    """Of one level. Keys are (kind of term, equation, axis or unknown)."""

    level: SystemLevel
    seen: dict[tuple[str, int, int], _Sightings] = field(default_factory=dict)

    def add(self, key: tuple[str, int, int], values: Doubles) -> None:
        if key not in self.seen:
            self.seen[key] = _Sightings(self.level.layout.size)
        self.seen[key].add(values)

    def add_terms(self, key: tuple[str, int, int], terms: Iterable[Term], *, at_centres: bool = False) -> None:
        sizes, values = self.level.layout.zeros(), self.level.layout.zeros()
        for term in terms:
            if term.form.constant == 0:
                continue
            if at_centres:
                self.level.on_cells.at_centres([term], self.level.arrays, [values])
            else:
                self.level.means([term], [values])
            sizes += abs(values)
        self.add(key, sizes)

    def __getitem__(self, key: tuple[str, int, int]) -> Mask:
        return self.seen[key].found


class SystemHoles:
    """`found` has each unknown's holes, or None. If a survey `needs_survey`, it must follow the next residual."""

    def __init__(self, system: System, composites: Sequence[CompositeOperator], levels: Sequence[SystemLevel]) -> None:
        self._system, self._composites, self._levels, self._comm = system, composites, levels, composites[0].comm
        numbers = range(len(system.names))
        self.found: list[Holes | None] = [None for _ in numbers]
        self._suspects = [number for number in numbers if self._may_have_holes(number)]
        self.needs_survey = bool(self._suspects)
        self.log = WarningLog(self._comm)

    def _varies(self, term: Term) -> bool:
        return not term.needs.isdisjoint([*self._system.scope.axes, *self._system.scope.fields])

    def _slopes(self, terms: Iterable[Term], number: int) -> list[Term]:
        """By one unknown and by its gradient."""
        name = self._system.names[number]
        names = [name, *(f"{name}_{axis}" for axis in self._system.scope.axes)]
        return [term.slope(each) for term in terms for each in names if each in term.needs]

    def _anchors(self, number: int) -> list[Term]:
        """The terms that give a cell an equation for this unknown without diffusion or velocity."""
        terms = self._system.equations[number]
        in_time = [terms.capacity, terms.inertia] if self._system.in_time else []
        return [terms.reaction, *in_time, *self._slopes([terms.source], number)]

    def _may_have_holes(self, number: int) -> bool:
        terms = self._system.equations[number]
        if terms.has_flux:  # which may reach any cell
            return False
        transport = [*terms.diffusion, *terms.velocity]
        is_diffusive = any(term.form.constant != 0 for term in transport)
        if is_diffusive and not any(map(self._varies, transport)):
            return False
        anchors = [term for term in self._anchors(number) if term.form.constant != 0]
        return all(map(self._varies, anchors)) and (is_diffusive or bool(anchors))

    def note_new_scalars(self) -> None:
        """The time or a parameter may move the holes."""
        for number in self._suspects:
            follows = any(term.follows_scalars for term in self._anchors(number))
            self.needs_survey |= follows or self._system.transport_follows_scalars(number)

    def storage(self, number: int) -> Storage:
        return self._composites[number].storage

    def fill(self, values: State) -> None:
        for composite, arrays in zip(self._composites, values, strict=True):
            fill_inactive(composite.storage, arrays)

    def share_with(self, operators: Sequence[CompositeOperator], reactions: Sequence[Reactions]) -> None:
        """Make a Jacobian's operators, and its reactions on each level, leave out the same cells."""
        for number, (operator, holes) in enumerate(zip(operators, self.found, strict=True)):
            if operator.storage is not self._composites[number].storage:
                leave_out(holes, operator, self._system.equations[number].diffusion)
            if holes:
                for level, matrix in zip(operator.levels, reactions, strict=True):
                    for array in (*matrix[number], *(row[number] for row in matrix)):
                        if array is not None:
                            clear_inactive(level.storage, array)

    def _has_blocked_face(self, number: int) -> bool:
        least = [
            (array if is_uniform(array) else array.take(faces.addresses)).min(initial=1)
            for level in self._levels
            for array, faces in zip(level.operators[number].diffusion, level.faces, strict=False)
        ]
        return self._comm.max(-np.min(least)) >= 0

    def survey(self, evaluate: Callable[[], object]) -> bool:
        """`evaluate` sets the coefficients from the unknowns. Returns whether it must be run again. Collective."""
        self.needs_survey = False
        blocked = [number for number in self._suspects if self._has_blocked_face(number)]
        if not blocked and not any(self.found):
            return False
        for number, composite in enumerate(self._composites):
            self._adopt(number, composite, None)
        u = [[level.u for level in composite.levels] for composite in self._composites]
        kept = copy_of(u)
        surveys = [_Survey(level) for level in self._levels]
        with np.errstate(all="ignore"):
            self._observe(surveys, blocked)
            for _ in self._trials():
                with suppress(Exception):  # the user's function may refuse such values
                    evaluate()
                    self._observe(surveys, blocked)
        assign(u, kept)
        for number in blocked:
            self._adopt(number, self._composites[number], self._find(number, surveys))
        self._refuse_use_of_holes(surveys)
        return True

    def _adopt(self, number: int, composite: CompositeOperator, holes: Holes | None) -> None:
        if holes or self.found[number]:
            self.found[number] = holes
            leave_out(holes, composite, self._system.equations[number].diffusion)
            for level in self._levels:
                level.close(number)
        if holes:
            self.log.add(*holes.warnings(self._system.names[number]))

    def _trials(self) -> Iterator[None]:
        """Put trial values in the unknowns, unless no term could tell the difference."""
        if not self._system.is_linear:
            for size in _TRIAL_SIZES:
                for level in self._levels:
                    spacing = level.layout.grid.spacing
                    phase = sum(at / spacing[axis] * _SCATTER[axis] for axis, at in enumerate(level.cells.points))
                    for number, operator in enumerate(level.operators):
                        operator.u[level.cells.addresses] = size * (0.1 + (phase + number * _SCATTER[3]) % 1)
                yield

    def _observe(self, surveys: Sequence[_Survey], blocked: Sequence[int]) -> None:
        equations = self._system.equations
        with self._comm.together():
            for survey in surveys:
                for number in blocked:
                    operator = survey.level.operators[number]
                    survey.add_terms(("anchor", number, 0), self._anchors(number))
                    survey.add_terms(("centre", number, 0), self._anchors(number), at_centres=True)
                    for axis in range(operator.dimension):
                        survey.add(("diffusion", number, axis), operator.diffusion[axis])
                        if operator.convection:
                            survey.add(("velocity", number, axis), operator.convection.velocity[axis])
                for user, used in permutations(range(len(equations)), 2):
                    terms = equations[user]
                    every = [terms.source, terms.reaction, terms.capacity, *terms.diffusion, *terms.velocity]
                    survey.add_terms(("use", user, used), self._slopes(dict.fromkeys(every), used))

    def _couplings(self, number: int, survey: _Survey) -> Couplings:
        terms, level = self._system.equations[number], survey.level.operators[number]
        couplings, axes = Couplings.of(level), range(level.dimension)
        others = [other for other in range(len(self.found)) if other != number]
        # A constraint on other unknowns determines this one, if they in turn depend on it.
        uses = np.any([survey["use", number, other] for other in others], axis=0)
        is_used = np.any([survey["use", other, number] for other in others], axis=0)
        couplings.anchored = survey["anchor", number, 0] | (uses & is_used)
        couplings.diffuses = [survey["diffusion", number, axis] for axis in axes]
        for axis, faces in enumerate(survey.level.faces):
            survey.level.unblocked_faces[number, axis] = faces.addresses[couplings.diffuses[axis][faces.addresses]]
        if any(term.follows_unknowns for term in terms.velocity):
            couplings.forward, couplings.backward = (
                [survey["velocity", number, axis] for axis in axes] for _ in range(2)
            )
        couplings.close_walls([side for side, wall in terms.walls.items() if wall.equals.follows_unknowns])
        couplings.drop_grazing_anchors(survey["centre", number, 0] | (uses & is_used))
        return couplings

    def _find(self, number: int, surveys: Sequence[_Survey]) -> Holes | None:
        terms = self._system.equations[number]
        is_fixed = not any(term.follows_unknowns for term in terms.velocity)
        may_stop_flow = bool(terms.velocity) and is_fixed and any(term.form.constant != 0 for term in terms.diffusion)
        holes = find_holes(
            self._composites[number],
            [self._couplings(number, survey) for survey in surveys],
            may_stop_flow=may_stop_flow,
            drops_slivers=all(term.needs.isdisjoint(self._system.scope.fields) for term in terms.diffusion),
        )
        if not holes.regions:  # as when the diffusion passes through zero in time
            return None
        if holes.floating and (
            holes.regions > 1 or any(wall.value.form.constant != 0 for wall in terms.walls.values())
        ):
            raise InputError(
                f"equation.{terms.name}: zero diffusion encloses a region, with a cell at {holes.floating_place()}, "
                "in which no side, reaction or capacity fixes the solution. Only one steady linear equation can "
                "have such a region; make its diffusion zero too"
            )
        if holes.storage.has_inactive and self._system.fourth_order:
            raise UnsuitedError("solver.order = 4 cannot leave out cells with no equation; use order 2")
        return holes if holes.storage.has_inactive or holes.regions > 1 else None

    def _refuse_use_of_holes(self, surveys: Sequence[_Survey]) -> None:
        """Cells at a hole's rim are let off, since terms that are sampled in different ways may disagree there."""
        names = self._system.names
        for user, used in permutations(range(len(names)), 2):
            if holes := self.found[used]:
                marks = []
                for survey, level in zip(surveys, holes.storage.active_levels, strict=True):
                    marks.append(level.layout.zeros())
                    inside = np.setdiff1d(level.inactive, level.layers[0][0])
                    marks[-1][inside] = survey["use", user, used][inside]
                levels = self._composites[user].storage.levels
                if largest_magnitude(levels, marks):
                    raise InputError(
                        f"equation.{names[user]} uses {names[used]} at {worst_place(levels, marks)}, where "
                        f"{names[used]} has no equation and so no value; make those terms zero there"
                    )

    def require_sealed(self) -> None:
        """Follows a residual. The trial values may have missed a narrow range in which the diffusion is not zero."""
        for name, holes, composite in zip(self._system.names, self.found, self._composites, strict=True):
            if holes and not holes.slivers:
                marks = []
                for level, storage in zip(composite.levels, holes.storage.active_levels, strict=True):
                    couplings = Couplings.of(level)
                    couplings.close_walls()
                    marks.append(level.layout.zeros())
                    is_open = beside_faces(level.layout, couplings.diffuses, couplings.diffuses)
                    marks[-1][storage.inactive] = is_open[storage.inactive]
                levels = holes.storage.whole.levels
                if largest_magnitude(levels, marks):
                    raise InputError(
                        f"equation.{name}.diffusion is zero at {worst_place(levels, marks)} for all but a narrow "
                        "range of values, so it is unclear whether that cell has an equation; give it a small floor"
                    )
