"""Checks of single arguments, shared by the Python API and the case file."""

from __future__ import annotations

import difflib
import math
import numbers
import reprlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from amrmg.errors import InputError

T = TypeVar("T")


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known word, or else all of them."""
    words = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in words}
    near = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f"did you mean '{by_lower_case[near[0]]}'?" if near else f"choose from {', '.join(words)}"


def number(name: str, value: object, *, minimum: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {reprlib.repr(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {result}")
    if result < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, not {result:g}")
    return result


def integer(name: str, value: object, *, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {reprlib.repr(value)}")
    if int(value) < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {reprlib.repr(value)}")
    return bool(value)


def choice(name: str, value: object, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} cannot be {reprlib.repr(value)}; {suggestion(value, known)}")
    return value


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def per_axis(name: str, values: Any, dimension: int, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    if not is_list(values):
        raise InputError(f"{name} must be a list with one entry per axis, not {reprlib.repr(values)}")
    if len(values) != dimension:
        raise InputError(f"{name} needs {dimension} entries, one per axis, but has {len(values)}")
    return tuple(check(name, value) for value in values)
