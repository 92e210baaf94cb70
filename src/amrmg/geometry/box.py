"""One box of cells, as users see it."""

from __future__ import annotations

import math
import numbers
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass

from amrmg import validation
from amrmg.errors import InputError


@dataclass(frozen=True, init=False)
class Box:
    """The cells from index `lo` to index `hi`, both included.

    >>> Box((0, 4), (7, 5)).shape
    (8, 2)
    """

    lo: tuple[int, ...]
    hi: tuple[int, ...]

    def __init__(self, lo: Sequence[int], hi: Sequence[int]) -> None:
        if not validation.is_list(lo) or not 1 <= len(lo) <= 3:
            raise InputError("lo must be a list of 1, 2 or 3 cell indices, one per axis")
        object.__setattr__(self, "lo", validation.per_axis("lo", lo, len(lo), _index))
        object.__setattr__(self, "hi", validation.per_axis("hi", hi, len(lo), _index))
        if min(self.shape) < 1:
            raise InputError(f"hi must not be below lo, but lo is {self.lo} and hi is {self.hi}")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(last - first + 1 for first, last in zip(self.lo, self.hi, strict=True))

    @property
    def cells(self) -> int:
        return math.prod(self.shape)


def _index(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must hold whole numbers, not {reprlib.repr(value)}")
    return int(value)
