"""What a picture shows: the patches of a 1D or 2D field, or those that a plane cuts from a 3D one."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.boxes import Boxes, Indices
from amrmg.geometry.domain import Domain


@dataclass(frozen=True)
class Piece:
    """One patch: its corners and its values, along the axes that are shown."""

    level: int
    owner: int
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    values: NDArray[np.float64]


@dataclass(frozen=True)
class Section:
    """`plane` is the axis and position of the cut through a 3D domain."""

    domain: Domain
    plane: tuple[int, float] | None

    @classmethod
    def through(cls, domain: Domain, at: Mapping[str, float] | None) -> Section:
        """By default a 3D domain is cut at the middle of z."""
        if at is None:
            return cls(domain, (2, (domain.lower[2] + domain.upper[2]) / 2) if domain.dimension == 3 else None)
        if domain.dimension < 3:
            raise InputError(f"at chooses a plane of a 3D field, but this one is {domain.dimension}D")
        if not isinstance(at, Mapping) or len(at) != 1:
            raise InputError(f"at must give one axis and a position, such as {{'z': 0.5}}, not {reprlib.repr(at)}")
        ((name, position),) = at.items()
        axis, position = (
            domain.axes.index(validation.choice("at", name, domain.axes)),
            validation.number("at", position),
        )
        if not domain.lower[axis] <= position <= domain.upper[axis]:
            span = f"{domain.lower[axis]:g} to {domain.upper[axis]:g}"
            raise InputError(f"at: {name} = {position:g} lies outside the domain, which spans {span}")
        return cls(domain, (axis, position))

    @property
    def shown(self) -> list[int]:
        return [axis for axis in range(self.domain.dimension) if not self.plane or axis != self.plane[0]]

    def pieces(
        self,
        level: int,
        shape: Sequence[int],
        boxes: Boxes,
        owners: Indices,
        read: Callable[[int], NDArray[np.float64] | None],
    ) -> list[Piece]:
        """`shape` is the domain in this level's cells; `read(box)` gives values [i, j, k], or None if not at hand."""
        lower, dimension = np.array(self.domain.lower), self.domain.dimension
        spacing = (self.domain.upper - lower) / shape[:dimension]
        chosen, axis, index = np.arange(len(boxes)), 0, 0
        if self.plane:
            axis = self.plane[0]
            index = min(int((self.plane[1] - lower[axis]) / spacing[axis]), shape[axis] - 1)
            chosen = np.flatnonzero((boxes[:, 0, axis] <= index) & (index < boxes[:, 1, axis]))
        found = []
        for box in chosen.tolist():
            if (values := read(box)) is not None:
                values = values.take(index - boxes[box, 0, axis], axis) if self.plane else np.array(values)
                low, high = (lower + boxes[box, :, :dimension] * spacing)[:, self.shown]
                found.append(Piece(level, int(owners[box]), low, high, values))
        return found


def in_cells(values: Any, centering: str) -> Any:
    """Pictures colour cells, so each takes the mean of its nodes."""
    for axis in range(values.ndim if centering == "node" else 0):
        values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
    return values
