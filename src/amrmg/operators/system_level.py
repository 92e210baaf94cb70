"""The residual of a system, level by level: the linear operator's, with coefficients evaluated from the unknowns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property
from itertools import pairwise

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.term import Term
from amrmg.fields.faces import face_key
from amrmg.geometry.boxes import Indices
from amrmg.geometry.side import Side
from amrmg.kernels.compiled import Doubles
from amrmg.operators.balance.face_values import extrapolate, extrapolate_by_parabola
from amrmg.operators.balance.level_fluxes import LevelFluxes
from amrmg.operators.balance.tensors import require_tensor
from amrmg.operators.composite import CompositeResidual, LockstepResiduals
from amrmg.operators.kirchhoff import face_values, find_bends, mean_diffusion
from amrmg.operators.level import LevelOperator
from amrmg.operators.pointwise import Given, Pointwise
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.profile import Profile
from amrmg.spaces.activity import extend_into_inactive
from amrmg.spaces.chunks import ListedChunk
from amrmg.spaces.states import State
from amrmg.spaces.transfer import Transfer

# Interpolating to faces may take a diffusion that vanishes somewhere a little below zero.
_NEGATIVE_SLACK = 0.01


class SystemLevel:
    """One operator per unknown on one grid. `tau`, where present, is added to each unknown's source."""

    def __init__(self, system: System, operators: Sequence[LevelOperator], transfer: Transfer | None) -> None:
        self.system, self.operators, self.transfer = system, operators, transfer
        self.layout, self.name = operators[0].layout, operators[0].name
        self.given = operators[0].given
        for operator, terms in zip(operators, system.equations, strict=True):
            operator.given, operator.bounds = self.given, terms.bounds
        stored = [*system.sampled, *system.stepped_names]
        self.given |= {name: self.layout.zeros() for name in stored}
        self.on_cells = Pointwise(operators[0].storage, iterate=True)
        self.on_faces = [Pointwise(operators[0].storage, axis, iterate=True) for axis in range(operators[0].dimension)]
        self.balance = LevelFluxes(system, operators, self.on_faces) if system.uses_faces else None
        self.tau: Sequence[Doubles] = ()
        self.unblocked_faces: dict[tuple[int, int], Indices] = {}  # by unknown and axis, where there may be holes
        self._sampled = False

    @property
    def cells(self) -> ListedChunk:
        return self.on_cells.listed

    @cached_property
    def scratch(self) -> Doubles:
        return self.layout.zeros()

    @property
    def faces(self) -> list[ListedChunk]:
        return [each.listed for each in self.on_faces]

    @cached_property
    def _mean_diffusions(self) -> dict[str, list[Term]]:
        axes = range(self.layout.grid.dimension)
        return {terms.name: [mean_diffusion(terms, axis) for axis in axes] for terms in self.system.equations}

    @cached_property
    def bends(self) -> dict[str, Doubles]:
        return {name: np.ones(len(self.operators[0].sides.cells)) for name in self.system.names}

    @property
    def arrays(self) -> dict[str, Doubles]:
        return self.given | {name: operator.u for name, operator in zip(self.system.names, self.operators, strict=True)}

    @property
    def with_faces(self) -> dict[str, Doubles]:
        return self.arrays | (self.balance.arrays if self.balance else {})

    def sample(self) -> None:
        """Evaluate what no unknown affects; after the first time, only what follows the time or a parameter."""
        system = self.system
        for number, (operator, terms) in enumerate(zip(self.operators, system.transport_equations, strict=True)):
            if not self._sampled or system.transport_follows_scalars(number):
                operator.set_coefficients(terms)
            if not self._sampled or any(wall.equals.follows_scalars for wall in terms.walls.values()):
                operator.set_wall_data(terms.walls)
        for operator, terms in zip(self.operators, system.equations, strict=True):
            for term in (terms.source, terms.reaction, terms.capacity, terms.inertia):
                if term.name in system.sampled and (not self._sampled or term.follows_scalars):
                    operator.sample(term, terms.diffusion, self.given[term.name])
        if not self._sampled or system.tensors_follow_scalars:
            self.require_tensors(of_unknowns=False)
        self._sampled = True

    def close(self, number: int) -> None:
        """A closure must not change with the iterate, so diffusion that follows the unknowns counts as smooth."""
        terms = self.system.equations[number]
        self.operators[number].close(smooth=any(term.follows_unknowns for term in terms.diffusion))

    def gather(self, coarse: SystemLevel | None) -> None:
        for number, operator in enumerate(self.operators):
            operator.gather(coarse.operators[number].u if coarse else None)
            operator.close_within_bounds()

    def wall_values(self, side: Side, names: frozenset[str]) -> dict[str, Doubles]:
        keys = (face_key(name, side.axis) for name in names & self.system.scope.gradients.keys())
        return self.operators[0].wall_values(side, names, self.arrays | {key: self.with_faces[key] for key in keys})

    def _with_faces(self, term: Term, axis: int) -> dict[str, Doubles]:
        """The arrays, and the values on faces of the unknowns that this term needs."""
        arrays = self.arrays
        for name, operator in zip(self.system.names, self.operators, strict=True):
            if name in term.needs:
                arrays |= face_values(name, operator, self.faces[axis])
        return arrays

    def means(self, terms: Sequence[Term], outs: Sequence[Doubles], arrays: Given | None = None) -> bool:
        """Of terms in each cell, by default for the present unknowns. A term's name tells which equation it is in.

        Tells whether they are known to be finite.
        """
        if not any(term.form.has_jumps for term in terms):
            return self.on_cells.at_centres(terms, arrays or self.arrays, outs)
        media = {f"equation.{each.name}.": each.diffusion for each in self.system.equations}
        own = [next((media[prefix] for prefix in media if term.name.startswith(prefix)), ()) for term in terms]
        return self.on_cells.means(terms, arrays or self.arrays, outs, own)

    def close_walls(self, *, has_gradients: bool = True) -> None:
        """Follows `gather`. Unless the faces have their gradients already, walls that need them are extrapolated to."""
        for operator, terms in zip(self.operators, self.system.equations, strict=True):
            sides, waiting = operator.sides, []
            for side, span in sides.wall_spans.items():
                if (data := terms.walls[side].equals).follows_gradients and not has_gradients:
                    waiting.append(span)
                elif data.follows_unknowns:
                    sides.outside[span] = sides.on_wall(
                        side, terms.walls[side], data, self.wall_values(side, data.needs)
                    )
            sides.fill(operator.u)
            for span in (*waiting, *sides.influx_spans.values()):
                (extrapolate_by_parabola if self.balance else extrapolate)(operator, operator.u, span)

    def evaluate(self) -> None:
        """Set coefficients and sources from the unknowns. Follows `gather`, unless the system is local.

        The fluxes on faces need `balance.differentiate` too, and are not yet in the sources.
        """
        system, arrays = self.system, self.arrays
        if not system.is_local and not self.balance:
            self.close_walls()
        if system.transport_varies:
            for operator, terms in zip(self.operators, system.equations, strict=True):
                self.bends[terms.name].fill(1)
                for axis, term in enumerate(terms.diffusion):
                    if term.follows_unknowns:
                        mean, given = self._mean_diffusions[terms.name][axis], self._with_faces(term, axis)
                        self.on_faces[axis].diffusion(mean, given, operator.diffusion[axis], operator.sides)
                        find_bends(mean, terms.name, operator, self.faces[axis], given, self.bends[terms.name])
                for axis, term in enumerate(terms.velocity):
                    if term.follows_unknowns and operator.convection:
                        self.on_faces[axis].means([term], arrays, [operator.convection.velocity[axis]])
        self.means(system.net_sources, [operator.source for operator in self.operators], arrays)
        for operator, tau in zip(self.operators, self.tau, strict=False):
            operator.source += tau
        if self.balance:
            self.balance.evaluate(arrays)

    def lacks_diffusion(self, number: int) -> bool:
        """Follows `evaluate`: whether the unknowns make this one's diffusion zero on any face of this rank."""
        for axis, term in enumerate(self.system.equations[number].diffusion):
            if term.follows_unknowns:
                faces = self.unblocked_faces.get((number, axis), self.faces[axis].addresses)
                if not self.operators[number].diffusion[axis][faces].all():
                    return True
        return False

    def require_valid(self) -> None:
        """Follows `evaluate`: raise an InputError that names any term with an impossible value."""
        arrays = self.arrays
        for operator, terms in zip(self.operators, self.system.equations, strict=True):
            for term in (terms.source, terms.reaction, terms.capacity, terms.inertia):
                if term.follows_unknowns:
                    self.on_cells.require_valid(term, arrays)
            for axis, term in (*enumerate(terms.diffusion), *enumerate(terms.velocity)):
                if term.follows_unknowns:
                    slack = _NEGATIVE_SLACK * np.nanmax(operator.diffusion[axis]) if term.non_negative else 0.0
                    self.on_faces[axis].require_valid(term, self._with_faces(term, axis), slack)
            for side, span in operator.sides.wall_spans.items():
                terms.walls[side].equals.checked(operator.sides.outside[span], operator.sides.wall_points(side))
        self.require_tensors(of_unknowns=True)
        for forms in self.system.fluxes.forms.values():
            for term, faces in zip(forms, self.on_faces, strict=True):
                faces.require_valid(term, self.with_faces)

    def require_tensors(self, *, of_unknowns: bool) -> None:
        """Those that follow the unknowns, or else the others."""
        for terms in self.system.equations:
            if terms.tensor and any(term.follows_unknowns for row in terms.tensor for term in row) == of_unknowns:
                for faces in self.on_faces:
                    require_tensor(terms.tensor, faces, self.with_faces)


def close_levels(levels: Sequence[SystemLevel], number: int) -> None:
    """Make one unknown's coefficients agree across levels, from the finest down."""
    for coarse, fine in reversed(list(pairwise(levels))):
        assert fine.transfer
        fine.close(number)  # which may change the diffusion on open faces, and so comes before the averaging
        coarse.operators[number].take_coefficients(fine.operators[number], fine.transfer)
    levels[0].close(number)


@contextmanager
def closures_for_potential(levels: Sequence[SystemLevel], number: int) -> Iterator[None]:
    """Follows `evaluate` and `close`: within this, an unknown's closures are those for its Kirchhoff potential."""
    terms = levels[0].system.equations[number]
    bent = levels if any(term.follows_unknowns for term in terms.diffusion) else ()
    plain = [level.operators[number].sides.inner.copy() for level in bent]
    for level in bent:
        level.operators[number].sides.inner *= level.bends[terms.name]
    try:
        yield
    finally:
        for level, inner in zip(bent, plain, strict=True):
            level.operators[number].sides.inner[:] = inner


def average_down(levels: Sequence[SystemLevel]) -> None:
    for coarse, fine in reversed(list(pairwise(levels))):
        assert fine.transfer
        for ours, theirs in zip(coarse.operators, fine.operators, strict=True):
            fine.transfer.restrict(theirs.u, ours.u)
    for operators in zip(*(level.operators for level in levels), strict=True):
        extend_into_inactive([each.storage for each in operators], [each.u for each in operators], depth=None)


def average_faces_down(levels: Sequence[SystemLevel], arrays: Sequence[Sequence[Doubles]], axis: int) -> None:
    """Several arrays on each level, for the faces across one axis."""
    for number in reversed(range(1, len(levels))):
        if arrays[number] and (transfer := levels[number].transfer):
            transfer.restrict_each(arrays[number], arrays[number - 1], axis)


class SystemResidual:
    """The composite residual on these levels. `below` is the next coarser level."""

    def __init__(
        self, levels: Sequence[SystemLevel], out: State, profile: Profile, below: SystemLevel | None = None
    ) -> None:
        self._levels, self.out, self._profile, self._below = levels, out, profile, below
        self._system, self._comm = levels[0].system, levels[0].layout.comm
        residuals = [
            CompositeResidual(
                [level.operators[n] for level in levels], arrays, profile, below.operators[n].u if below else None
            )
            for n, arrays in enumerate(out)
        ]
        self._linear = LockstepResiduals(residuals, self._comm)

    def run(self, scale: float = 1.0) -> Doubles:
        """Write `scale` times the residual, and return each unknown's max norm."""
        levels, system = self._levels, self._system
        with self._profile.section("all", "evaluate terms"):
            if not system.is_local:
                average_down(levels)
                for coarse, level in zip([self._below, *levels], levels, strict=False):
                    level.gather(coarse)
            if system.uses_faces:
                self._differentiate()
            with guarding(system, self._comm):
                for level in levels:
                    level.evaluate()
            if system.fluxes.forms:
                self._take_fluxes()
        if not system.transport_varies:
            return self._linear.run(scale)
        with ExitStack() as closures:
            for number, terms in enumerate(system.equations):
                if any(term.follows_unknowns for term in (*terms.diffusion, *terms.velocity)):
                    close_levels(levels, number)
                closures.enter_context(closures_for_potential(levels, number))
            return self._linear.run(scale)

    def _differentiate(self) -> None:
        for has_gradients in (False, True)[: 1 + self._system.walls_follow_gradients]:
            with self._comm.together() if self._system.walls_vary or self._system.fluxes.media else nullcontext():
                for level in self._levels:
                    assert level.balance
                    level.close_walls(has_gradients=has_gradients)
                    level.balance.measure_media(level.arrays)
            for level in self._levels:
                assert level.balance
                level.balance.differentiate()

    def _take_fluxes(self) -> None:
        balances = [level.balance for level in self._levels if level.balance]
        for balance in balances:
            balance.share_beside_influx()
        for axis in range(self._levels[0].layout.grid.dimension):
            average_faces_down(self._levels, [balance.by_axis(axis) for balance in balances], axis)
        for balance in balances:
            balance.take_from_sources()


def guarding(system: System, comm: Communicator) -> AbstractContextManager[None]:
    """`together`, unless evaluating the reactions for an iterate cannot raise an error: that spares a reduction."""
    return nullcontext() if system.is_plain_arithmetic else comm.together()


def system_residual(
    levels: Sequence[SystemLevel], out: State, profile: Profile, below: SystemLevel | None = None
) -> Doubles:
    """A `SystemResidual` that is needed only once."""
    return SystemResidual(levels, out, profile, below).run()
