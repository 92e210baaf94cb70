"""An equation in its checked form: its terms and its boundary conditions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from amrmg.equations.equation import Equation
from amrmg.equations.open_walls import WallTable
from amrmg.equations.term import Scope, Term
from amrmg.errors import InputError
from amrmg.expressions import constant
from amrmg.expressions.level_sets import level_sets
from amrmg.geometry.side import Side

__all__ = ["Equations", "Term", "Terms", "Wall", "refuse_on_faces"]

Equations = Equation | Sequence[Equation]


@dataclass(frozen=True)
class Wall:
    """value*u + derivative*du/dn = equals; or if it `is_influx`, with 0 and 1 for the first two, all that enters."""

    name: str
    value: Term
    derivative: Term
    equals: Term
    is_influx: bool = False
    is_axis: bool = False  # r = 0, which nothing crosses
    table: WallTable | None = None  # of an open wall: what `equals` looks up


@dataclass(frozen=True, eq=False)
class Terms:
    """`walls` has no periodic sides."""

    name: str
    capacity: Term
    diffusion: tuple[Term, ...]
    velocity: tuple[Term, ...]  # empty if there is no flow
    reaction: Term
    source: Term
    exact: Term | None
    initial: Term | None
    walls: Mapping[Side, Wall]
    inertia: Term
    initial_rate: Term | None
    # With a potential, `diffusion` is the given `conductivity` times the potential's slope.
    potential: Term | None = None
    conductivity: tuple[Term, ...] = ()
    # The user's, and the part of the diffusion that is off the diagonal or follows a gradient.
    flux: tuple[Term, ...] = ()
    tensor: tuple[tuple[Term, ...], ...] = ()  # the whole diffusion, if a part of it is in the flux
    carrier: tuple[Term, ...] = ()  # the velocity, if it is taken on faces with the flux; `velocity` is then empty
    storage: Term | None = None  # in time; the capacity is then its slope
    bounds: tuple[float, float] | None = None

    @property
    def stores_directly(self) -> bool:
        """Whether the storage is more than a fixed capacity times the unknown, and a part that never changes."""
        if self.storage is None:
            return False
        others = self.storage.needs & {*self.scope.unknowns, *self.scope.scalars} - {self.name}
        return self.capacity.follows_unknowns or bool(others) or self._storage_has_branches

    @property
    def _storage_has_branches(self) -> bool:
        """Its slope may then miss a jump."""
        form = self.storage.form if self.storage else constant(0)
        return bool(level_sets(form, frozenset([self.name]), form.variables))

    @property
    def is_conservative(self) -> bool:
        """Whether the terms in time are the rate of change of one stored quantity."""
        is_plain = self.capacity.needs <= {self.name, *self.scope.axes, *self.scope.fields}
        return self.inertia.form.constant == 0 and (self.storage is not None or is_plain)

    @property
    def balance_features(self) -> list[str]:
        """Those that only the second-order finite volumes have, as messages name them."""
        prefix, on_walls = f"equation.{self.name}", [wall.equals for wall in self.walls.values()]
        found = {
            f"a {prefix}.diffusion with cross terms or gradients": self.tensor,
            f"{prefix}.flux": self.flux,
            f"{prefix}.bounds": self.bounds,
            f"a gradient in {prefix}.velocity or its boundary data": any(
                each.follows_gradients for each in (*self.carrier, *on_walls)
            ),
            f"an influx in {prefix}.boundary": any(wall.is_influx for wall in self.walls.values()),
            f'{prefix}.boundary = "open"': self.is_open,
            f"{prefix}.storage": self.stores_directly,
        }
        return [name for name, is_used in found.items() if is_used]

    @property
    def is_open(self) -> bool:
        return any(wall.table for wall in self.walls.values())

    @property
    def has_flux(self) -> bool:
        return bool(self.flux or self.carrier)

    @property
    def transport(self) -> tuple[Term, ...]:
        """All terms that live on faces."""
        return (*self.diffusion, *self.velocity, *self.flux, *self.carrier)

    @property
    def scope(self) -> Scope:
        return self.source.scope

    @property
    def is_linear(self) -> bool:
        """Whether no term depends on the unknowns, and one stencil holds them all."""
        data = (wall.equals for wall in self.walls.values())
        return not (self.has_flux or self.bounds) and not any(
            term.follows_unknowns for term in (*self.transport, self.reaction, self.source, *data)
        )


def refuse_on_faces(system: Sequence[Terms], method: str) -> None:
    """For the methods that solve the equations themselves on coarser grids."""
    for terms in system:
        if (
            terms.has_flux
            or terms.bounds
            or terms.is_open
            or any(wall.equals.follows_gradients for wall in terms.walls.values())
        ):
            raise InputError(f"{method} cannot be used with {terms.balance_features[0]}; leave it out")
