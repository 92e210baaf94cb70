"""From what the user wrote for one term to a Term."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.equations.equation import Equation
from amrmg.equations.term import Function, Scope, Term
from amrmg.errors import InputError
from amrmg.expressions import Expression, check_parameters, constant, parse, variable
from amrmg.geometry.domain import Domain

_DIFFERENTIABLE = ("inertia", "capacity", "diffusion", "flux", "velocity", "reaction", "source")
_ON_FACES = ("diffusion", "velocity", "flux", "boundary")


def _is_instance(value: object, home: str, name: str) -> bool:
    # Checking a case must not load Numba, and no Field exists until its module is loaded.
    module = sys.modules.get(home)
    return module is not None and isinstance(value, getattr(module, name))


def _is_face_field(value: object) -> bool:
    return _is_instance(value, "amrmg.fields.faces", "FaceField")


def _is_field(value: object) -> bool:
    return _is_instance(value, "amrmg.fields.field", "Field") or _is_face_field(value)


def _mapping(name: str, value: object) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{name} must be a mapping by name, not {reprlib.repr(value)}")
    return value or {}


class TermReader:
    def __init__(self, equation: Equation, domain: Domain, scope: Scope) -> None:
        self.domain, self.scope, self.prefix = domain, scope, f"equation.{equation.name}"
        given = _mapping("parameters", equation.parameters)
        self.fields = {name: self._field(value) for name, value in given.items() if _is_field(value)}
        # A parameter that is being varied stays a variable.
        self.parameters = {
            name: value
            for name, value in given.items()
            if name not in self.fields and (name == "t" or name not in scope.scalars)
        }
        self.plain_names = list(dict.fromkeys([*scope.axes, "t", *scope.scalars, *scope.unknowns, *scope.gradients]))
        if clashes := sorted(self.fields.keys() & self.plain_names):
            raise InputError(f"parameters.{clashes[0]}: '{clashes[0]}' already has a meaning in expressions; rename it")
        check_parameters(self.parameters, [*self.plain_names, *self.fields])
        self.derivatives = _mapping(f"{self.prefix}.derivatives", equation.derivatives)
        for key, slopes in self.derivatives.items():
            validation.choice(f"{self.prefix}.derivatives", key, _DIFFERENTIABLE)
            for name in _mapping(f"{self.prefix}.derivatives.{key}", slopes):
                validation.choice(f"{self.prefix}.derivatives.{key}", name, [*scope.unknowns, *scope.gradients])

    def _field(self, field: Any) -> Expression:
        if field.components is not None:
            raise InputError(f"{self.prefix} cannot take a field with components; give one, as field.component(n)")
        key = next(
            (key for key, known in self.scope.fields.items() if known is field), f"field {len(self.scope.fields)}"
        )
        self.scope.fields[key] = field
        return variable(key)

    def _form(self, key: str, given: Any) -> Expression:
        name = f"{self.prefix}.{key}"
        if isinstance(given, Expression):
            return given
        if _is_field(given):
            return self._field(given)
        if callable(given):
            slopes = {
                by: self._form(f"derivatives.{key}.{by}", slope) for by, slope in self.derivatives.get(key, {}).items()
            }
            arguments = validation.arguments_of(name, given, self.scope.axes, self.plain_names)
            return self.scope.refer_to(Function(name, given, arguments, slopes))
        return parse(given, name, [*self.plain_names, *self.fields], self.parameters).substitute(self.fields)

    def term(self, key: str, given: Any, *, non_negative: bool = False, fixed: bool = False) -> Term:
        """A `fixed` term may not depend on the unknowns."""
        if type(given) in (int, float) and 0 <= given < 1e300:  # most are, and a host's update reads them all again
            return Term(f"{self.prefix}.{key}", self.scope, constant(given), non_negative)
        term = Term(f"{self.prefix}.{key}", self.scope, self._form(key, given), non_negative)
        if "t" in term.needs and "t" not in self.scope.scalars:
            raise InputError(f"{term.name} depends on t, but the problem is steady; give it a time interval")
        if fixed and term.follows_unknowns:
            raise InputError(f"{term.name} cannot depend on the unknowns")
        if not key.startswith(("source", *_ON_FACES)) and (
            gradients := sorted(term.needs & self.scope.gradients.keys())
        ):
            raise InputError(
                f"{term.name} uses {gradients[0]}, but only a source or a term on faces may depend on gradients"
            )
        fields = [self.scope.fields[name] for name in term.needs & self.scope.fields.keys()]
        if any(map(_is_face_field, fields)) and not key.startswith(_ON_FACES):
            raise InputError(f"{term.name} lives in cells, so it needs a Field and not a FaceField")
        if term.form.constant is not None and not 0 <= term.form.constant < np.inf:
            term.at([np.array([low]) for low in self.domain.lower])
        return term

    def per_axis(self, key: str, given: Any, *, non_negative: bool = False) -> tuple[Term, ...]:
        def read(_name: str, entry: Any) -> Term:
            return self.term(key, entry, non_negative=non_negative)

        if _is_face_field(given):
            given = [given] * self.domain.dimension
        return validation.per_axis(f"{self.prefix}.{key}", given, self.domain.dimension, read)
