"""One term of an equation: a formula in position, time, unknowns, fields and the user's own functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from amrmg.errors import InputError
from amrmg.expressions import Expression, differentiate, variable

if TYPE_CHECKING:
    from amrmg.fields.faces import FaceField
    from amrmg.fields.field import Field

Floats = NDArray[np.float64]
NOTHING: Mapping[str, Floats] = MappingProxyType({})
_DIFFERENCE_STEP, _ROUNDING = 1e-7, 1e-13
_UNITS = [1e-4**power for power in range(9)]


@dataclass(frozen=True)
class Function:
    """A user's function, which formulas refer to by a variable of its own."""

    name: str
    call: Callable[..., Any]
    arguments: tuple[str, ...]
    slopes: Mapping[str, Expression] = field(default_factory=dict)  # the derivatives that the user gave
    differenced: str | None = None  # if set, this stands for the finite difference in that argument

    def __call__(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> Floats:
        arguments = {name: np.broadcast_to(values[name], shape) for name in self.arguments}
        result = self._checked(arguments, shape)
        return result if self.differenced is None else self._slope(self.differenced, arguments, result, shape)

    def _slope(self, name: str, arguments: dict[str, Floats], result: Floats, shape: tuple[int, ...]) -> Floats:
        """Near zero the argument's unit is unknown, so the step shrinks from that of unit 1 while the slope changes."""
        at, slope, is_open = arguments[name], np.full(shape, np.nan), np.ones(shape, dtype=bool)
        for unit in _UNITS:
            step = (at + _DIFFERENCE_STEP * np.maximum(abs(at), unit)) - at
            change = self._checked(arguments | {name: at + step}, shape) - result
            if unit < 1:
                is_lost = abs(change) <= _ROUNDING * abs(result)
                is_open &= ~is_lost & ~np.isclose(change / step, slope, rtol=1e-2, atol=0)
            slope = np.where(is_open, change / step, slope)
            is_open &= abs(at) < 1e-4 * unit
            if not is_open.any():
                break
        return slope

    def _checked(self, arguments: Mapping[str, Floats], shape: tuple[int, ...]) -> Floats:
        given = [
            float(array.flat[0]) if name == "t" and array.size else array.copy() for name, array in arguments.items()
        ]
        with np.errstate(all="ignore"):
            values = np.asarray(self.call(*given))
        if values.dtype.kind not in "biuf" or values.shape not in ((), shape):
            found = f"{values.dtype} values of shape {values.shape}"
            raise InputError(f"{self.name} must return one real number per point, shape {shape}, not {found}")
        return values.astype(np.float64, copy=False)


@dataclass(frozen=True)
class Scope:
    """What the names in one problem's formulas stand for. The values of `scalars`, such as the time, may change."""

    axes: tuple[str, ...]
    unknowns: tuple[str, ...] = ()
    scalars: dict[str, float] = field(default_factory=dict)
    fields: dict[str, Field | FaceField] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)

    @cached_property
    def gradients(self) -> dict[str, tuple[str, int]]:
        """Names such as u_x, with their unknown and axis."""
        return {f"{name}_{axis}": (name, number) for name in self.unknowns for number, axis in enumerate(self.axes)}

    @cached_property
    def iterated(self) -> frozenset[str]:
        """The unknowns and their gradients."""
        return frozenset([*self.unknowns, *self.gradients])

    def refer_to(self, function: Function) -> Expression:
        key = f"function {len(self.functions)}"
        self.functions[key] = function
        return variable(key)

    def slope(self, form: Expression, name: str) -> Expression:
        """The derivative of a formula, through the user's functions too."""
        result = differentiate(form, name)
        for key in sorted(form.variables & self.functions.keys()):
            function = self.functions[key]
            if name in function.arguments:
                inner = function.slopes.get(name) or self.refer_to(replace(function, differenced=name))
                result = result + differentiate(form, key) * inner
        return result

    def needs(self, form: Expression) -> frozenset[str]:
        if not self.functions:
            return form.variables
        called = (self.functions[key].arguments for key in form.variables & self.functions.keys())
        return (form.variables - self.functions.keys()).union(*called)

    def with_functions(
        self, forms: Sequence[Expression], values: dict[str, Any], shape: tuple[int, ...]
    ) -> dict[str, Any]:
        """`values`, completed by the scalars and by the functions that these formulas call."""
        values |= self.scalars
        for key in sorted({key for form in forms for key in form.variables} & self.functions.keys()):
            values[key] = self.functions[key](values, shape)
        return values


@dataclass(frozen=True, eq=False)
class Term:
    """`name` is how messages refer to it."""

    name: str
    scope: Scope
    form: Expression
    non_negative: bool = False

    @property
    def axes(self) -> tuple[str, ...]:
        return self.scope.axes

    @property
    def needs(self) -> frozenset[str]:
        return self.scope.needs(self.form)

    @property
    def follows_unknowns(self) -> bool:
        return self.form.constant is None and not self.needs.isdisjoint(self.scope.iterated)

    @property
    def follows_gradients(self) -> bool:
        return self.form.constant is None and not self.needs.isdisjoint(self.scope.gradients)

    @property
    def follows_scalars(self) -> bool:
        return not self.needs.isdisjoint(self.scope.scalars)

    @property
    def constant(self) -> float | None:
        """The present value, if it is the same everywhere."""
        if self.form.constant is None and self.needs <= self.scope.scalars.keys():
            return float(self.at([np.zeros(1)] * len(self.axes)).flat[0])
        return self.form.constant

    @property
    def has_profile(self) -> bool:
        """Whether it varies in space and can be evaluated at any point."""
        rest = self.needs - self.scope.scalars.keys()
        return bool(rest) and rest <= set(self.axes)

    @property
    def may_jump(self) -> bool:
        return self.form.has_jumps or self.needs != self.form.variables or not self.needs.isdisjoint(self.scope.fields)

    def formula(self, purpose: str) -> Expression:
        """The form, for differentiating in space."""
        if self.needs != self.form.variables or not self.needs.isdisjoint(self.scope.fields):
            raise InputError(f"{purpose} needs {self.name} as a number or an expression, without functions or fields")
        return self.form

    def like(self, form: Expression) -> Term:
        return Term(self.name, self.scope, form)

    def slope(self, name: str) -> Term:
        return self.like(self.scope.slope(self.form, name))

    def frozen(self) -> Term:
        """A copy that keeps the present time."""
        return replace(self, scope=replace(self.scope, scalars=dict(self.scope.scalars)))

    def unchecked(self, points: Sequence[Floats], given: Mapping[str, Floats] = NOTHING) -> Floats:
        values = dict(zip(self.axes, points, strict=False)) | dict(given)
        shape = np.broadcast_shapes(*(np.shape(point) for point in points[: len(self.axes)]))
        return self.form.evaluate(self.scope.with_functions([self.form], values, shape))

    def at(self, points: Sequence[Floats], given: Mapping[str, Floats] = NOTHING) -> Floats:
        """The values at points given as one array per axis; the result broadcasts with them."""
        return self.checked(self.unchecked(points, given), points)

    def checked(self, values: Floats, points: Sequence[Floats]) -> Floats:
        least, most = values.min(initial=0), values.max(initial=0)
        if -np.inf < least and most < np.inf and not (self.non_negative and least < 0):
            return values
        values, *spread = np.broadcast_arrays(values, *points[: len(self.axes)])
        faulty = ~np.isfinite(values) | (self.non_negative & (values < 0))
        first = np.unravel_index(faulty.argmax(), values.shape)
        place = [f"{axis} = {along[first]:.6g}" for axis, along in zip(self.axes, spread, strict=True)]
        place += [f"t = {self.scope.scalars['t']:.6g}"] if "t" in self.needs else []
        rule = "must not be negative" if np.isfinite(values[first]) else "must be finite"
        raise InputError(f"{self.name} {rule}, but is {values[first]:g} at {', '.join(place)}")
