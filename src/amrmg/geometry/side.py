"""The sides of a box."""

from __future__ import annotations

from enum import IntEnum


class Side(IntEnum):
    """Tables and kernels hold its number, 2*axis + upper."""

    X_LOWER, X_UPPER, Y_LOWER, Y_UPPER, Z_LOWER, Z_UPPER = range(6)

    def __init__(self, number: int) -> None:
        self.axis, self.upper = divmod(number, 2)
        self.outward = 2 * self.upper - 1  # the sign of the outward normal

    @property
    def opposite(self) -> Side:
        return Side(self - self.outward)


def sides_of(dimension: int) -> list[Side]:
    return list(Side)[: 2 * dimension]


def sides_across(axis: int) -> tuple[Side, Side]:
    return Side(2 * axis), Side(2 * axis + 1)
