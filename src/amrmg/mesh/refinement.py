"""Regions to refine, given by physical corners, and the cells they stand for."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.boxes import Boxes, Vector
from amrmg.geometry.domain import Domain

_LARGEST_INDEX = 2**31 - 1
_ULPS_PER_CELL = 4
# A corner this close to a cell face, in cells, is taken to lie on it.
_CORNER_TOLERANCE = 1e-6
# Deeper levels are refused whatever the domain, so their astronomical sizes need not be worked out.
_HOPELESS_LEVEL = 100


@dataclass(frozen=True, init=False)
class Refinement:
    """A request that the region between two corners be covered by cells of `level`."""

    level: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __init__(self, level: int, lower: Sequence[float], upper: Sequence[float]) -> None:
        if not validation.is_list(lower) or not 1 <= len(lower) <= 3:
            raise InputError("refine: lower must be a list of 1, 2 or 3 numbers, one per axis")
        object.__setattr__(self, "level", validation.integer("refine: level", level, minimum=1))
        for name, corner in (("lower", lower), ("upper", upper)):
            checked = validation.per_axis(f"refine: {name}", corner, len(lower), validation.number)
            object.__setattr__(self, name, checked)
        if any(low >= high for low, high in zip(self.lower, self.upper, strict=True)):
            raise InputError(
                f"refine: upper must exceed lower along every axis, but lower is {list(self.lower)} "
                f"and upper is {list(self.upper)}"
            )


def checked_refinements(refine: Sequence[Refinement], domain: Domain) -> tuple[Refinement, ...]:
    if not validation.is_list(refine) or not all(isinstance(entry, Refinement) for entry in refine):
        raise InputError(f"refine must be a list of Refinement(level, lower, upper), not {reprlib.repr(refine)}")
    for number, entry in enumerate(refine):
        if len(entry.lower) != domain.dimension:
            raise InputError(
                f"refine[{number}] needs corners with {domain.dimension} entries, one per axis, "
                f"but they have {len(entry.lower)}"
            )
        for axis, name in enumerate(domain.axes):
            if entry.upper[axis] <= domain.lower[axis] or entry.lower[axis] >= domain.upper[axis]:
                raise InputError(
                    f"refine[{number}] lies outside the domain: along {name} it spans {entry.lower[axis]:g} to "
                    f"{entry.upper[axis]:g}, and the domain {domain.lower[axis]:g} to {domain.upper[axis]:g}"
                )
    return tuple(refine)


def fewest_cells(domain: Domain, ratio: Vector, refinements: Sequence[Refinement]) -> int:
    """A lower bound on the cells of the mesh, in Python integers so that no request can overflow it."""
    largest = 0
    for entry in refinements:
        cells = 1
        for (low, high), size in zip(_shares(domain, entry), _grid(domain, ratio, entry.level), strict=True):
            numerator, denominator = min(high - low, 1.0).as_integer_ratio()
            cells *= max(size * numerator // denominator, 1)
        largest = max(largest, cells)
    return math.prod(domain.cells) + largest


def require_representable(domain: Domain, ratio: Vector, finest: int) -> None:
    """Refuse a finest level whose cells cannot be numbered in the result file or told apart by position."""
    subject = f"refine: level {reprlib.repr(finest)}" if finest else "cells: the grid"
    for name, low, high, size in zip(
        domain.axes, domain.lower, domain.upper, _grid(domain, ratio, finest), strict=True
    ):
        if size > _LARGEST_INDEX:
            raise InputError(
                f"{subject} spans more than {_LARGEST_INDEX:,} cells along {name}, "
                "the most that the 32-bit indices of the result file can number"
            )
        spacing, farthest = (high - low) / size, max(abs(low), abs(high))
        if spacing < _ULPS_PER_CELL * math.ulp(farthest):
            raise InputError(
                f"{subject} has cells of width {spacing:.3g} along {name}, too small to tell apart in double "
                f"precision near {farthest:g}; use fewer cells or levels, or move the domain nearer to 0"
            )


def index_regions(domain: Domain, ratio: Vector, refinements: Sequence[Refinement]) -> list[Boxes]:
    """For levels 1 and up, the cells asked for, rounded out to whole coarser cells. They may cross periodic edges."""
    regions: list[list[list[int]]] = [[] for _ in range(max((entry.level for entry in refinements), default=0))]
    for entry in refinements:
        bounds = [0, 0, 0, 1, 1, 1]
        coarse_grid = _grid(domain, ratio, entry.level - 1)
        for axis, ((low, high), size) in enumerate(zip(_shares(domain, entry), coarse_grid, strict=True)):
            ends = domain.lower[axis], domain.upper[axis]
            round_off = 2 * math.ulp(max(map(abs, ends))) / (ends[1] - ends[0]) * size
            tolerance = min(_CORNER_TOLERANCE + round_off, 0.25)
            start = min(math.floor(low * size + tolerance), size - 1)
            stop = max(math.ceil(high * size - tolerance), start + 1)
            bounds[axis], bounds[3 + axis] = start, stop
        regions[entry.level - 1].append(bounds)
    return [np.array(bounds, dtype=np.int64).reshape(-1, 2, 3) * ratio for bounds in regions]


def _grid(domain: Domain, ratio: Vector, level: int) -> list[int]:
    return [size * int(step) ** min(level, _HOPELESS_LEVEL) for size, step in zip(domain.cells, ratio, strict=False)]


def _shares(domain: Domain, entry: Refinement) -> list[tuple[float, float]]:
    """The corners as shares of the domain's sides: clipped at walls, and one period beyond periodic edges."""
    return [
        (max((start - low) / (high - low), -float(wraps)), min((stop - low) / (high - low), 1.0 + wraps))
        for start, stop, low, high, wraps in zip(
            entry.lower, entry.upper, domain.lower, domain.upper, domain.periodic, strict=True
        )
    ]
