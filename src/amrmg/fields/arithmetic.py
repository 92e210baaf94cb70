"""Operators and NumPy's elementwise functions on whole fields. Each is one pass over each level, with no message."""

from __future__ import annotations

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from amrmg.errors import InputError
from amrmg.fields.checks import described, on_mesh
from amrmg.kernels.compiled import Doubles
from amrmg.mesh.hierarchy import Hierarchy


def _forward(function: np.ufunc) -> Callable[..., Any]:
    return lambda field, *other: function(field, *other)


def _reflected(function: np.ufunc) -> Callable[..., Any]:
    return lambda field, other: function(other, field)


def _in_place(function: np.ufunc) -> Callable[..., Any]:
    return lambda field, other: function(field, other, out=field)


def _where(condition: Any, if_true: Any, if_false: Any, out: Doubles) -> None:
    out[...] = np.where(condition, if_true, if_false)


class Arithmetic(ABC):
    """An operand is a field of the same kind and mesh, a number, or a list with a number for each component.

    A field without components acts on each of another's. Truth becomes 1 and 0. `==` asks whether two fields are the
    same object, and `np.equal` compares their values.
    """

    mesh: Hierarchy
    components: int | None
    _holds_truth = False

    @abstractmethod
    def _flat_arrays(self, like: Self) -> Sequence[Doubles]:
        """Each with its components end to end, in the layouts of `like`."""

    @abstractmethod
    def _blank(self, components: int | None, operands: Sequence[Self]) -> Self:
        """For the result of these operands, which begin with this one."""

    def assign(self, values: Any) -> Self:
        """Take the values of another field, or a number, or one for each component. Returns this field."""
        self._apply(np.positive, [values], self)
        return self

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])[:1]
        if method != "__call__" or options or function.nout != 1 or function.signature:
            raise InputError(f"np.{function.__name__} works on fields only elementwise, with no keyword but `out`")
        result = self._apply(function, operands, out)
        if out is None:
            result._holds_truth = f"{'d' * function.nin}->?" in function.types
        return result

    def __array_function__(self, function: Any, _types: Any, operands: Sequence[Any], options: Any) -> Any:
        """NumPy would otherwise take the whole field for one number."""
        if function in (np.ndim, np.shape, np.size):
            return function(None)
        if function is np.where and len(operands) == 3:
            return self._apply(_where, [float(each) if isinstance(each, bool) else each for each in operands], None)
        if function is np.clip and len(operands) == 3 and options.keys() <= {"out"}:
            ends = (far if each is None else each for each, far in zip(operands[1:], (-np.inf, np.inf), strict=True))
            return self._apply(np.clip, [operands[0], *ends], options.get("out"))
        raise InputError(
            f"np.{function.__name__} does not take fields in this way; use NumPy's ufuncs, np.where(a, b, c), "
            "np.clip(a, b, c), the field's own min, max and integral, or for_each_block"
        )

    def __bool__(self) -> bool:
        if self._holds_truth:
            raise InputError("a comparison of fields is true in some cells only; use its max() for any, min() for all")
        return True

    def _apply(self, function: Callable[..., Any], operands: Sequence[Any], out: Any) -> Self:
        given = [*operands, *([] if out is None else [out])]
        fields = [on_mesh("an operand", each, type(self), self.mesh) for each in given if isinstance(each, Arithmetic)]
        counts = {each.components for each in fields} - {None}
        if len(counts) > 1 or (
            out is not None and on_mesh("out", out, type(self), self.mesh).components is None and counts
        ):
            raise InputError(f"fields with {' and '.join(described(each.components) for each in fields)} do not match")
        components = max(counts, default=None)  # type: ignore[type-var]
        result: Self = fields[0]._blank(components, fields) if out is None else out
        targets = result._flat_arrays(result)
        columns = [_operand(each, result, len(targets)) for each in operands]
        with np.errstate(all="ignore"):  # ghosts and padding take part
            for target, *values in zip(targets, *columns, strict=True):
                function(*values, out=target.reshape(components or 1, -1))
        return result

    __add__, __radd__, __iadd__ = _forward(np.add), _reflected(np.add), _in_place(np.add)
    __sub__, __rsub__, __isub__ = _forward(np.subtract), _reflected(np.subtract), _in_place(np.subtract)
    __mul__, __rmul__, __imul__ = _forward(np.multiply), _reflected(np.multiply), _in_place(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _forward(np.divide), _reflected(np.divide), _in_place(np.divide)
    __pow__, __rpow__, __ipow__ = _forward(np.power), _reflected(np.power), _in_place(np.power)
    __neg__, __pos__, __abs__ = _forward(np.negative), _forward(np.positive), _forward(np.absolute)
    __lt__, __le__ = _forward(np.less), _forward(np.less_equal)
    __gt__, __ge__ = _forward(np.greater), _forward(np.greater_equal)
    __and__, __or__, __invert__ = _forward(np.logical_and), _forward(np.logical_or), _forward(np.logical_not)
    __xor__ = _forward(np.logical_xor)


def _operand(given: Any, result: Arithmetic, count: int) -> Sequence[Any]:
    """For each of the result's arrays, what broadcasts to [component, address]."""
    if isinstance(given, Arithmetic):
        return [array.reshape(given.components or 1, -1) for array in given._flat_arrays(result)]
    if isinstance(given, bool):
        raise InputError(f"{given} is no operand for a field; if it comes from == or !=, use np.equal or np.not_equal")
    numbers = np.asarray(given if isinstance(given, list | tuple | np.ndarray | np.generic | int | float) else None)
    if numbers.dtype.kind not in "biuf" or numbers.shape not in ((), (result.components,)):
        raise InputError(
            f"a field with {described(result.components)} takes fields, numbers, or one number for each component, "
            f"not {reprlib.repr(given)}"
        )
    return [numbers.astype(np.float64)[:, None] if numbers.ndim else float(numbers)] * count
