"""From one Equation to its Terms, with its walls and any manufactured source."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.boundary import Condition, Dirichlet, Influx, Neumann, Robin, keys_of, side_keys
from amrmg.equations.equation import Equation
from amrmg.equations.open_walls import WallTable
from amrmg.equations.term import Function, Scope, Term
from amrmg.equations.term_reader import TermReader
from amrmg.equations.terms import Terms, Wall
from amrmg.errors import InputError
from amrmg.expressions import Expression, constant, differentiate, variable
from amrmg.geometry.domain import Domain
from amrmg.geometry.side import Side, sides_of


def _is_open(condition: Any) -> bool:
    return isinstance(condition, str) and condition == "open"


def _is_exact(data: Any) -> bool:
    return isinstance(data, str) and data.strip() == "exact"


class EquationReader(TermReader):
    def __init__(self, equation: Equation, domain: Domain, scope: Scope) -> None:
        super().__init__(equation, domain, scope)
        self.equation = equation
        self.exact = None if equation.exact is None else self.term("exact", equation.exact, fixed=True)

    def terms(self, all_exact: Mapping[str, Term]) -> Terms:
        equation, self._all_exact = self.equation, all_exact
        conductivity, tensor = self.diffusion()
        diffusion, potential = conductivity, self.potential()
        if potential:
            slope = potential.slope(equation.name).form
            diffusion = tuple(replace(term, form=term.form * slope) for term in diffusion)
            tensor = tuple(tuple(replace(term, form=term.form * slope) for term in row) for row in tensor)
        velocity, flux = self.vector("velocity"), self.with_rest_of(tensor, self.vector("flux"))
        self._transport = diffusion, flux, velocity
        in_time = "t" in self.scope.scalars
        inertia = self.term("inertia", equation.inertia if in_time else 0, non_negative=True)
        damping = float(inertia.form.constant == 0) if equation.capacity is None else equation.capacity
        capacity = self.term("capacity", damping if in_time else 0, non_negative=True)
        if storage := self.storage(inertia) if in_time else None:
            capacity = self.term("storage's slope", storage.slope(equation.name).form, non_negative=True)
        reaction, bounds = self.term("reaction", equation.reaction), self.bounds()
        if equation.source is None and self.exact is not None:
            source = self.term("source (derived from exact)", self.manufactured(inertia, capacity, storage, reaction))
        else:
            source = self.term("source", 0 if equation.source is None else equation.source)
        initial = None if equation.initial is None else self.term("initial", equation.initial, fixed=True)
        rate = None if equation.initial_rate is None else self.term("initial_rate", equation.initial_rate, fixed=True)
        if rate and in_time and inertia.form.constant == 0:
            raise InputError(f"{rate.name} needs an inertia; without one, the equation itself sets du/dt")
        if rate is None and initial is None and self.exact and inertia.form.constant != 0:
            rate = self.exact.slope("t")
        walls = self.walls()
        is_on_faces = any(wall.is_influx for wall in walls.values()) or any(each.follows_gradients for each in velocity)
        velocity, carrier = ((), velocity) if is_on_faces or flux or bounds else (velocity, ())
        spatial = diffusion, velocity, reaction, source
        terms = Terms(equation.name, capacity, *spatial, self.exact, initial, walls, inertia, rate)
        if flux or carrier or storage or bounds:
            terms = replace(terms, flux=flux, tensor=tensor, carrier=carrier, storage=storage, bounds=bounds)
        return replace(terms, potential=potential, conductivity=conductivity) if potential else terms

    def storage(self, inertia: Term) -> Term | None:
        if self.equation.storage is None:
            return None
        term, name = self.term("storage", self.equation.storage), self.equation.name
        if self.equation.capacity is not None or inertia.form.constant != 0:
            raise InputError(f"{term.name} takes the place of capacity and inertia; give one or the other")
        if name not in term.form.variables or term.needs != term.form.variables:
            raise InputError(f"{term.name} must be an expression that uses {name}; a constraint has capacity = 0")
        if term.slope(name).form.constant == 0:
            raise InputError(f"{term.name} must rise with {name}; spread any jump over a narrow range")
        return term

    def bounds(self) -> tuple[float, float] | None:
        given, name = self.equation.bounds, f"{self.prefix}.bounds"
        if given is None:
            return None
        if not (validation.is_list(given) and len(given) == 2):
            raise InputError(f"{name} must be [least, most], not {reprlib.repr(given)}")
        least, most = (self.bound(name, each) for each in given)
        if not least < most:
            raise InputError(f"{name} must be [least, most] with least below most, not [{least:g}, {most:g}]")
        return None if (least, most) == (-np.inf, np.inf) else (least, most)

    def bound(self, name: str, given: Any) -> float:
        if isinstance(given, float | str) and str(given).strip() in ("inf", "+inf", "-inf"):
            return float(given)
        if (value := self.term("bounds", given).form.constant) is None:
            raise InputError(f"{name} must be numbers, inf, or expressions of parameters, not {reprlib.repr(given)}")
        return value

    def vector(self, key: str) -> tuple[Term, ...]:
        """Empty if it is zero."""
        given = getattr(self.equation, key)
        terms = () if given is None else self.per_axis(key, given)
        return terms if any(term.form.constant != 0 for term in terms) else ()

    def diffusion(self) -> tuple[tuple[Term, ...], tuple[tuple[Term, ...], ...]]:
        """The part that a stencil along the axes can hold, and the whole tensor if that is not all."""
        given, axes = self.equation.diffusion, range(self.domain.dimension)
        if not validation.is_list(given):
            diagonal = (self.term("diffusion", given, non_negative=True),) * len(axes)
        elif not any(map(validation.is_list, given)):
            diagonal = self.per_axis("diffusion", given, non_negative=True)
        else:
            rows = validation.per_axis(
                f"{self.prefix}.diffusion", given, len(axes), lambda _, row: self.per_axis("diffusion", row)
            )
            diagonal = self.per_axis("diffusion", [given[axis][axis] for axis in axes], non_negative=True)
            if any(rows[a][b].form.constant != 0 for a in axes for b in axes if a != b):
                return self.without_gradients(diagonal), tuple(
                    tuple(diagonal[a] if a == b else rows[a][b] for b in axes) for a in axes
                )
        if not any(term.follows_gradients for term in diagonal):
            return diagonal, ()
        zero = self.term("diffusion", 0)
        return self.without_gradients(diagonal), tuple(
            tuple(diagonal[a] if a == b else zero for b in axes) for a in axes
        )

    def without_gradients(self, diagonal: Sequence[Term]) -> tuple[Term, ...]:
        return tuple(self.term("diffusion", 0) if term.follows_gradients else term for term in diagonal)

    def with_rest_of(self, tensor: Sequence[Sequence[Term]], flux: tuple[Term, ...]) -> tuple[Term, ...]:
        """The flux, with the entries of the tensor that are off its diagonal or follow a gradient."""
        gradient, found = [variable(f"{self.equation.name}_{axis}") for axis in self.domain.axes], []
        for axis, row in enumerate(tensor):
            form = flux[axis].form if flux else constant(0)
            for along, entry in enumerate(row):
                if along != axis or entry.follows_gradients:
                    form = form - entry.form * gradient[along]
            found.append((flux[axis] if flux else row[axis]).like(form))
        return tuple(found) or flux

    def potential(self) -> Term | None:
        if self.equation.potential is None:
            return None
        term = self.term("potential", self.equation.potential)
        if term.form.variables - self.scope.scalars.keys() != {self.equation.name}:
            raise InputError(f"{term.name} must be an expression in {self.equation.name} alone")
        return term

    def on_exact(self, term: Term, purpose: str) -> Expression:
        """With the exact solutions in place of the unknowns and their gradients."""
        replacements = {}
        for name in sorted(term.needs & self.scope.iterated):
            unknown, axis = self.scope.gradients.get(name, (name, None))
            if unknown not in self._all_exact:
                raise InputError(f"{purpose} for {self.prefix} needs equation.{unknown}.exact too")
            form = self._all_exact[unknown].formula(purpose)
            replacements[name] = form if axis is None else differentiate(form, self.domain.axes[axis])
        return term.formula(purpose).substitute(replacements)

    def exact_flux(self, axis: int, purpose: str) -> Expression:
        """Without what the velocity carries."""
        (diffusion, flux, _), u = self._transport, self._all_exact[self.equation.name].formula(purpose)
        diffusive = self.on_exact(diffusion[axis], purpose) * differentiate(u, self.domain.axes[axis])
        return (self.on_exact(flux[axis], purpose) if flux else constant(0)) - diffusive

    def manufactured(self, inertia: Term, capacity: Term, storage: Term | None, reaction: Term) -> Expression:
        purpose = "with no source given, deriving it"
        u, on_exact = self._all_exact[self.equation.name].formula(purpose), partial(self.on_exact, purpose=purpose)
        storing = differentiate(on_exact(storage), "t") if storage else on_exact(capacity) * differentiate(u, "t")
        source = on_exact(reaction) * u + storing
        source = source + on_exact(inertia) * differentiate(differentiate(u, "t"), "t")
        for number, axis in enumerate(self.domain.axes):
            flux = self.exact_flux(number, purpose)
            source = source + differentiate(flux, axis)
            if axis == "r":
                source = source + self.domain.radial_power * flux / variable(axis)
        for axis, speed in zip(self.domain.axes, self._transport[2], strict=False):
            source = source + on_exact(speed) * differentiate(u, axis)
        return source

    def walls(self) -> dict[Side, Wall]:
        given: Any = self.equation.boundary
        prefix = f"equation.{self.equation.name}.boundary"
        conditions = given if isinstance(given, Mapping) else {} if given is None else {"all": given}
        axes = self.domain.axes
        keys = side_keys(axes)
        for key, condition in conditions.items():
            if key not in keys:
                raise InputError(f"{prefix} has no side {key!r}; {validation.suggestion(key, keys)}")
            if not isinstance(condition, Condition) and not _is_open(condition):
                advice = "; periodic axes are set by Hierarchy(periodic=...)" if condition == "periodic" else ""
                raise InputError(
                    f"{prefix}.{key} must be Dirichlet, Neumann, Robin, Influx or 'open', not {condition!r}{advice}"
                )
        walls = {}
        for side in sides_of(self.domain.dimension):
            name, axis, _ = candidates = keys_of(side, axes)
            key = next((key for key in candidates if key in conditions), None)
            if self.domain.periodic[side.axis]:
                if key not in ("all", None):
                    raise InputError(f"{prefix}.{key} gives a condition, but the domain is periodic along {axis}")
            elif name == "r_lower" and self.domain.lower[0] == 0:
                walls[side] = replace(self.wall(f"boundary.{name}", Neumann(0), side), is_axis=True)
                if key == name and not self.is_symmetry(conditions[key], side):
                    raise InputError(
                        f"{prefix}.{name} is the axis r = 0, where only symmetry (neumann = 0) holds; leave it out"
                    )
            elif key is None:
                raise InputError(f"{prefix}: the side {name} has no condition; set boundary.{name} or boundary.all")
            elif _is_open(conditions[key]):
                walls[side] = self.open_wall(f"boundary.{key}", side)
            else:
                walls[side] = self.wall(f"boundary.{key}", conditions[key], side)
        return walls

    def open_wall(self, key: str, side: Side) -> Wall:
        table = WallTable(self.domain, side)
        data = self.scope.refer_to(Function(f"{self.prefix}.{key}", table, self.domain.axes))
        return replace(self.wall(key, Dirichlet(data), side), table=table)

    def is_symmetry(self, condition: Condition, side: Side) -> bool:
        """Data from the exact solution count as zero, as they are for any smooth one."""
        if not isinstance(condition, Neumann | Influx):
            return False
        if _is_exact(condition.derivative if isinstance(condition, Neumann) else condition.value):
            return True
        data = self.wall("boundary.r_lower", condition, side).equals
        if not data.needs.isdisjoint(self.scope.fields):  # a host's values for every side, the axis among them
            return True
        if not data.needs <= set(self.domain.axes):
            return data.form.substitute({"r": 0}).constant == 0
        along = np.linspace(self.domain.lower[-1], self.domain.upper[-1], 2 * self.domain.cells[-1] + 1)[1::2]
        return not data.unchecked([np.zeros_like(along), along]).any()

    def wall(self, key: str, condition: Condition, side: Side) -> Wall:
        match condition:
            case Dirichlet():
                data_key, given = f"{key}.dirichlet", (1, 0, condition.value)
            case Neumann():
                data_key, given = f"{key}.neumann", (0, 1, condition.derivative)
            case Influx():
                data_key, given = f"{key}.influx", (0, 1, condition.value)
            case Robin():
                data_key, given = f"{key}.robin.equals", (condition.value, condition.derivative, condition.equals)
        value = self.term(f"{key}.robin.value", given[0], fixed=True)
        derivative = self.term(f"{key}.robin.derivative", given[1], fixed=True)
        for term in (value, derivative):
            if not term.needs.isdisjoint(self.scope.fields):
                raise InputError(f"{term.name} cannot depend on a field; give a number, an expression or a function")
        data, is_influx = given[2], isinstance(condition, Influx)
        if _is_exact(data):
            data = self.exact_data(data_key, value, derivative, side, is_influx=is_influx)
        return Wall(f"equation.{self.equation.name}.{key}", value, derivative, self.term(data_key, data), is_influx)

    def exact_data(self, key: str, value: Term, derivative: Term, side: Side, *, is_influx: bool) -> Any:
        purpose = f'equation.{self.equation.name}.{key} = "exact"'
        if self.exact is None:
            raise InputError(f"{purpose}, but the equation has no exact solution")
        if value.form.constant == 1 and derivative.form.constant == 0:
            return self.exact.form
        u = self.exact.formula(purpose)
        if is_influx:
            carried = [self.on_exact(speed, purpose) * u for speed in self._transport[2][side.axis :][:1]]
            return -side.outward * sum(carried, self.exact_flux(side.axis, purpose))
        outward = differentiate(u, self.domain.axes[side.axis]) * side.outward
        return value.formula(purpose) * u + derivative.formula(purpose) * outward
