"""Checks of single arguments, shared by the Python API and the case file."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from amrmg.errors import InputError

T = TypeVar("T")

_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")
_ESCAPE_LETTERS = dict(zip("\a\b\t\n\v\f\r", "abtnvfr", strict=True))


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


def path(name: str, value: object) -> Path:
    """With a leading `~` expanded, which shells do not do in quotes, after `=` or in a file."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text:
        raise InputError(f"{name} must be a path, not {reprlib.repr(value)}")
    if found := _CONTROL_CHARACTER.search(text):
        meant = _CONTROL_CHARACTER.sub(_as_separator, text).replace("\\", "/")
        raise InputError(
            f"{name} holds the control character {found[0]!r}: a backslash in quotes starts an escape. "
            f'Write the path with forward slashes, as in "{meant[:200]}"'
        )
    return Path(os.path.expanduser(text))  # noqa: PTH111  (Path.expanduser fails on a name such as "~draft")


def _as_separator(escape: re.Match[str]) -> str:
    return "/" + _ESCAPE_LETTERS.get(escape[0], f"{ord(escape[0]):o}")


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def per_axis(name: str, values: Any, dimension: int, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    if not is_list(values):
        raise InputError(f"{name} must be a list with one entry per axis, not {reprlib.repr(values)}")
    if len(values) != dimension:
        raise InputError(f"{name} needs {dimension} entries, one per axis, but has {len(values)}")
    return tuple(check(name, value) for value in values)


def arguments_of(name: str, call: Callable[..., Any], axes: tuple[str, ...], known: Sequence[str]) -> tuple[str, ...]:
    """What a user's function receives: the `known` names of its parameters, or else the coordinates in order."""
    try:
        parameters = inspect.signature(call).parameters.values()
    except (TypeError, ValueError):
        return axes
    positional = [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    required = tuple(each.name for each in positional if each.default is each.empty)
    if required and set(required) <= set(known):
        return required
    takes_any = any(each.kind == each.VAR_POSITIONAL for each in parameters)
    if len(required) <= len(axes) and (takes_any or len(axes) <= len(positional)):
        return axes
    raise InputError(
        f"{name} is a function of ({', '.join(required)}); it must take the coordinates "
        f"({', '.join(axes)}), or name its parameters from {', '.join(known)}"
    )
