"""The physical box that a problem lives on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from amrmg import validation
from amrmg.errors import InputError

AXIS_NAMES = {"cartesian": ("x", "y", "z"), "axisymmetric": ("r", "z"), "spherical": ("r",)}
_LARGEST_EXPONENT = 301
_RADIAL_POWERS = {"cartesian": 0, "axisymmetric": 1, "spherical": 2}


@dataclass(frozen=True, init=False)
class Domain:
    """A box in 1, 2 or 3 dimensions with the cell counts of level 0."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    coordinates: str
    centering: str

    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        cells: Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
        coordinates: str = "cartesian",
        centering: str = "cell",
    ) -> None:
        if not validation.is_list(lower) or not 1 <= len(lower) <= 3:
            raise InputError("lower must be a list of 1, 2 or 3 numbers, one per axis")
        dimension = len(lower)
        wraps = periodic if validation.is_list(periodic) else [periodic] * dimension
        checked = {
            "lower": validation.per_axis("lower", lower, dimension, validation.number),
            "upper": validation.per_axis("upper", upper, dimension, validation.number),
            "cells": validation.per_axis("cells", cells, dimension, partial(validation.integer, minimum=1)),
            "periodic": validation.per_axis("periodic", wraps, dimension, validation.flag),
            "coordinates": validation.choice("coordinates", coordinates, list(AXIS_NAMES)),
            "centering": validation.choice("centering", centering, ["cell", "node"]),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if len(self.axes) < dimension:
            raise InputError(f"coordinates '{coordinates}' have only the axes {', '.join(self.axes)}, not {dimension}")
        if self.radial_power and self.lower[0] < 0:
            raise InputError(f"lower must not be negative along r, but is {self.lower[0]:g}")
        if self.radial_power and self.periodic[0]:
            raise InputError(f"coordinates '{coordinates}' cannot be periodic along r")
        for axis, low, high in zip(self.axes, self.lower, self.upper, strict=True):
            if not 0 < high - low < math.inf:
                raise InputError(f"upper must exceed lower, but along {axis} lower is {low:g} and upper is {high:g}")
            if abs(math.log10(high - low)) * max(2, dimension + self.radial_power) > _LARGEST_EXPONENT:
                raise InputError(
                    f"upper - lower is {high - low:g} along {axis}, which puts areas or volumes out of the range of "
                    "double precision; choose other units"
                )

    @property
    def dimension(self) -> int:
        return len(self.cells)

    @property
    def radial_power(self) -> int:
        """Areas grow with this power of the first coordinate."""
        return _RADIAL_POWERS[self.coordinates]

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the coordinates in expressions and boundary keys."""
        return AXIS_NAMES[self.coordinates][: self.dimension]


def refuse_nodes(domain: Domain, feature: str) -> None:
    if domain.centering == "node":
        raise InputError(f"{feature} is not supported with centering = 'node'")
