"""What the solver looks at in a problem before it chooses a method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.operators.level import LevelOperator
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.layout import Layout
from amrmg.spaces.reductions import is_uniform, widen

_TINY = 1e-300
_FAINT = 1e-6
_PATCHY = 1e-3


@dataclass(frozen=True)
class Traits:
    """Extremes over the whole hierarchy, equal on all ranks. Ranges are (least, most)."""

    diffusion: Floats  # a range per axis
    reaction: Floats
    speed: Floats  # the most along each axis
    dominance: Floats  # [a, b]: the most that the diffusion along a exceeds that along b, as a factor
    dirichlet_weight: Floats  # per side, from 0 (Neumann or periodic) to 1 (Dirichlet), on the scale of the domain
    patchy: np.bool_ = np.False_  # whether some side is held in places and nearly free in others

    @property
    def singular(self) -> bool:
        return not any(self.dirichlet_weight.tolist()) and not any(self.reaction.tolist())

    @property
    def may_have_holes(self) -> bool:
        """Whether some face may be blocked, and some cell have no reaction."""
        return bool(self.reaction[0] <= 0 <= self.reaction[1] and not all(self.diffusion[:, 0].tolist()))

    def has_faint_reaction(self, grid: Grid) -> bool:
        """Whether nothing fixes the mean but a reaction too weak to show in the residual, and nothing flows."""
        least, most = self.reaction
        if least < 0 or most == 0 or self.dirichlet_weight.any() or self.speed.any():
            return False
        return bool(
            most < _FAINT * (self.diffusion[:, 0] / np.subtract(grid.domain.upper, grid.domain.lower) ** 2).min()
        )

    @property
    def contrast(self) -> float:
        return max(most / max(least, most * 1e-100 + _TINY) for least, most in self.diffusion.tolist())

    def anisotropy(self, grid: Grid) -> Floats:
        """[a, b]: the most that the coupling along a exceeds that along b on this grid."""
        spacing = grid.spacing[: grid.dimension]
        return self.dominance * (spacing / spacing[:, None]) ** 2

    def peclet(self, grid: Grid) -> float:
        """A bound on how much convection outweighs diffusion across one cell."""
        return float(
            (self.speed * grid.spacing[: grid.dimension] / (self.diffusion[:, 0] + 1e-100 * self.speed + _TINY)).max()
        )

    def largest_diagonal(self, grid: Grid) -> float:
        by_axis = zip(self.diffusion.tolist(), self.speed.tolist(), grid.spacing.tolist(), strict=False)
        least, most = self.reaction.tolist()
        return float(sum([(2 * k / h + speed) / h for (_, k), speed, h in by_axis]) + max(-least, most))

    def smallest_eigenvalue(self, grid: Grid) -> float:
        """A rough lower bound; for a singular problem, on the smallest that is not zero."""
        by_axis = zip(self.diffusion.tolist(), grid.domain.lower, grid.domain.upper, strict=True)
        rates, held = (
            [2 * k / (high - low) / (high - low) for (k, _), low, high in by_axis],
            self.dirichlet_weight.tolist(),
        )
        if self.singular:
            return float(min(rates))
        return float(
            sum(rate * max(held[2 * axis : 2 * axis + 2]) for axis, rate in enumerate(rates)) + self.reaction[0]
        )


def _chunks(layout: Layout, arrays: Sequence[Doubles], face_axis: int | None = None) -> Iterator[list[Floats]]:
    if all(map(is_uniform, arrays)):
        yield [array[:1] for array in arrays]
        return
    for chunk in box_chunks(layout, face_axis):
        yield [array[:1] if is_uniform(array) else chunk.read(array) for array in arrays]


def _how_held(value: Floats, derivative: Floats, length: float) -> tuple[float, float]:
    """The range of a side's `dirichlet_weight`."""
    if value.ndim == derivative.ndim == 0 and not (value and derivative):
        return (float(bool(value)),) * 2
    held = abs(value) * length
    held = held / (held + abs(derivative))
    return held.min(), held.max()


def examine(levels: Sequence[LevelOperator], *, isotropic: bool) -> Traits:
    grid = levels[0].layout.grid
    pairs = [] if isotropic else list(combinations(range(grid.dimension), 2))
    dimension = grid.dimension
    bounds = np.full((1 + 2 * dimension + len(pairs), 2), -np.inf)
    dirichlet_weight, loosest = [0.0] * 6, [1.0] * 6
    for level in levels:
        for number, (array, face_axis) in enumerate(level.coefficients()):
            widen(bounds[number], level.layout, array, face_axis)
        for number, (a, b) in enumerate(pairs, 1 + 2 * dimension):
            for first, second in _chunks(level.layout, [level.diffusion[a], level.diffusion[b]]):
                logs = np.log(first + _TINY) - np.log(second + _TINY)
                np.maximum(bounds[number], (-logs.min(), logs.max()), out=bounds[number])
        for side, (value, derivative) in level.sides.robin.items():
            least, most = _how_held(value, derivative, grid.domain.upper[side.axis] - grid.domain.lower[side.axis])
            dirichlet_weight[side], loosest[side] = (
                max(dirichlet_weight[side], most),
                min(loosest[side], least),
            )
    found = levels[0].layout.comm.maxima([*dirichlet_weight, *[-each for each in loosest], *bounds.ravel().tolist()])
    patchy = np.bool_((-found[6:12] < _PATCHY * found[:6]).any())
    ranges = found[12:].reshape(-1, 2) * (-1, 1)
    dominance = np.ones((grid.dimension, grid.dimension))
    for (a, b), limits in zip(pairs, ranges[1 + 2 * dimension :], strict=True):
        dominance[b, a], dominance[a, b] = np.exp(np.clip(limits, -200, 200) * (-1, 1))
    speed = abs(ranges[1 + dimension : 1 + 2 * dimension]).max(axis=1) if levels[0].convection else np.zeros(dimension)
    return Traits(ranges[1 : 1 + dimension], ranges[0], speed, dominance, found[:6], patchy)
