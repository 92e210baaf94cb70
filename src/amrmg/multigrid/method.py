"""The choice of method: which axes to coarsen, how to smooth, in what precision, and whether to accelerate.

A smoother must damp whatever the next grid cannot show. So an axis may be coarsened under a point smoother only
if no other is coupled much more strongly (Brandt, section 6); stronger axes must be relaxed together, as lines or
planes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from amrmg.multigrid.traits import Traits
from amrmg.options import Options
from amrmg.spaces.grid import Grid
from amrmg.spaces.layout import Layout

Axes = tuple[int, ...]

# An axis this much weaker than another is not coarsened, where there is a choice.
_WEAK = 2.1
# Up to this anisotropy, a few more point sweeps cost less than lines.
_POINT_LIMIT = 4.1
_MILD_PECLET = 0.5
_DOWNSTREAM = ("auto", "symmetric", "ilu")
_FMG_COST = 3.0
# Of a cell to its neighbours, over its reaction. A Jacobi sweep then leaves at most two thirds of any error.
_MOST_COUPLING = 2.0
_SMOOTH_CONTRAST = 100.0
# Beyond this condition number, the rounding of a float32 correction shows in the residual.
_SINGLE_CONDITION = 3e7
# By the number of axes halved. Along one, a full step would leave all the residual in one child of each coarse cell.
_OVER_RELAXATION = {0: 1.0, 1: 0.75, 2: 1.15, 3: 1.25}
# By dimension. Along the diagonal of a cube, a full step would not damp the waves that the cross terms feel most.
_OBLIQUE_RELAXATION = {2: 1.0, 3: 0.8}


@dataclass(frozen=True)
class Method:
    options: Options
    traits: Traits
    dtype: Any
    marches: bool  # whether any smoother but red-black may be used
    follows_jumps: bool
    accelerated: bool  # from the start; "auto" also turns to GMRES once plain cycles prove slow
    full_multigrid: bool
    bottom_cells: int
    may_be_shallow: bool = True  # whether `traits` tell how well the reaction damps smooth errors
    is_brief: bool = False  # whether a cycle need gain no more than a nonlinear iteration can
    stencils_have_reaction: bool = True  # or else the matrices that join each cell's unknowns have all of it
    is_oblique: bool = False  # whether some flux follows a gradient along its face, which sweeps leave behind
    is_limited: bool = False  # whether upwinding has a limiter, which first-order stencils stand in for best
    is_interlocked: bool = False  # whether fluxes tie several unknowns to each other

    @classmethod
    def choose(cls, options: Options, traits: Traits, layouts: Sequence[Layout]) -> Method:
        """`layouts` are those of the hierarchy's levels."""
        grids, cells = [layout.grid for layout in layouts], list(accumulate(layout.all_cells for layout in layouts))
        rough = traits.contrast > _SMOOTH_CONTRAST or bool(traits.patchy)
        lowest = traits.smallest_eigenvalue(grids[0])
        indefinite = bool(lowest <= 0 and traits.reaction[0] < 0)
        flows = any(traits.speed.tolist())
        hard = rough or indefinite or flows
        pointwise = options.smoother == "red-black" or (
            options.smoother == "auto"
            and not flows
            and all(traits.anisotropy(grid).max() <= _POINT_LIMIT for grid in grids[1:])
            and (traits.dominance * traits.dominance.T).max() <= _WEAK
        )
        accelerated = options.krylov == "gmres" or (options.krylov == "auto" and hard)
        # The direct solve sees the smallest eigenvalue next to a diagonal of its own.
        diagonal = max(
            traits.largest_diagonal(grids[-1]),
            1e4 * traits.largest_diagonal(grids[0]) / max(grids[0].shape.tolist()) ** 2,
        )
        single = pointwise and not hard and not accelerated and diagonal <= _SINGLE_CONDITION * lowest
        single = single and not (traits.singular and options.order == 4)  # its residual keeps a mean, as with flow
        # Full multigrid saves three or four cycles on a smooth problem, and costs one on each stack of levels.
        pays = not hard and sum(cells) <= _FMG_COST * cells[-1]
        return cls(
            options,
            traits,
            np.float32 if single else np.float64,
            marches=not pointwise,
            follows_jumps=options.prolongation == "operator" or (options.prolongation == "auto" and rough),
            accelerated=accelerated,
            full_multigrid=options.cycle == "FMG" or (options.cycle == "auto" and pays),
            bottom_cells=(4096 if grids[0].dimension < 3 else 1728) if hard else 96,
        )

    @property
    def relaxes_islands(self) -> bool:
        """A flow carries errors out of an island, and its stencil has no plain sum."""
        return self.follows_jumps and self.dtype == np.float64 and not self.traits.speed.any()

    @property
    def only_sweeps_colours(self) -> bool:
        """Whether a stencil is read by red-black sweeps of one unknown, and by little else."""
        return self.dtype == np.float32 and not self.follows_jumps and self.stencils_have_reaction

    @property
    def favours_small_grids(self) -> bool:
        """Whether plain cycles are to reach a tight tolerance, with their sweeps left to the solver."""
        return self.full_multigrid and self._are_sweeps_free

    @property
    def _are_sweeps_free(self) -> bool:
        return self.options.pre_sweeps is None and self.options.post_sweeps is None

    @property
    def kernel_groups(self) -> list[str]:
        needed = {
            "core": True,
            "cycle": True,
            "interpolate": self.full_multigrid,
            "convection": self.traits.speed.any(),
            "distributing": self.options.smoother == "distributed",
            "islands": self.relaxes_islands,
            "marching": self.marches,
            "residual": self.marches or self.options.cycle.endswith("W"),
        }
        return [group for group, is_needed in needed.items() if is_needed]

    def needs_no_coarser(self, grid: Grid) -> bool:
        """Whether the reaction so outweighs the diffusion that red-black sweeps damp every error on this grid."""
        options, traits = self.options, self.traits
        is_free = options.cycle == options.smoother == "auto" and self._are_sweeps_free and not options.omega
        is_correction = not options.nonlinear.startswith("fas") and not options.tau_extrapolation
        if not (self.may_be_shallow and is_free and is_correction and traits.reaction[0] > 0):
            return False
        coupling = (2 * traits.diffusion[:, 1] / grid.spacing[: grid.dimension] ** 2).sum()
        return bool(coupling <= _MOST_COUPLING * traits.reaction[0]) and not (self.marches or self.accelerated)

    def follows_flow(self, grid: Grid) -> bool:
        """Whether this grid is relaxed downstream, which lets its stencil have convection to second order."""
        name = self.options.smoother
        return name == "flow-following" or (name in _DOWNSTREAM and self.traits.peclet(grid) > _MILD_PECLET)

    def coarsened_axes(self, grid: Grid, among: Axes) -> Axes:
        """Which of these axes the next grid halves."""
        live = tuple(axis for axis in among if grid.shape[axis] > 1)
        if self.options.coarsening == "full":
            return live
        stronger = (self.traits.anisotropy(grid)[list(live)] > _WEAK).sum(axis=0)
        for allowed in (0, 1):
            if axes := tuple(axis for axis in live if stronger[axis] <= allowed):
                return axes
        return live

    def strong_sets(self, grid: Grid, coarsened: Axes, among: Axes) -> list[Axes]:
        """The lines and planes whose cells must be relaxed together."""
        anisotropy = self.traits.anisotropy(grid)
        sets = {tuple(b for b in among if grid.shape[b] > 1 and anisotropy[b, a] > _POINT_LIMIT) for a in coarsened}
        return sorted(axes for axes in sets if axes and not any(set(axes) < set(other) for other in sets))

    def outweighs_the_rest(self, grid: Grid, axes: Axes) -> bool:
        """Whether one of these axes is still much stronger somewhere than one of the others."""
        anisotropy = self.traits.anisotropy(grid)
        others = [axis for axis in range(grid.dimension) if axis not in axes]
        return any(grid.shape[a] > 1 and anisotropy[a, b] > _WEAK for a in axes for b in others)

    def point_sweeps(self, grid: Grid, coarsened: Axes, among: Axes) -> tuple[int, float]:
        """The count and the over-relaxation for red-black sweeps."""
        live = [axis for axis in among if grid.shape[axis] > 1]
        anisotropy = self.traits.anisotropy(grid)[live][:, list(coarsened)].max(initial=1)
        if self.is_oblique:
            return 4, _OBLIQUE_RELAXATION[grid.dimension]
        if self.follows_jumps and len(coarsened) > 1:
            return 4, _OVER_RELAXATION[3]  # cheap next to GMRES, and coarse grids miss more at a jump
        omega = (
            1.0
            if self.follows_jumps or self.is_interlocked
            else _OVER_RELAXATION[min(len(coarsened), 2 if self.is_brief else 3)]
        )
        if len(coarsened) == 1 and anisotropy <= 1.3:
            return (5 if grid.dimension == 1 else 3), omega
        omega = max(omega, 1.0)
        return (2, omega) if anisotropy <= 1.3 else (3, omega) if anisotropy <= 2.5 else (4, omega + 0.05)
