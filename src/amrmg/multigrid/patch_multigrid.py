"""Multigrid for levels whose lowest covers only part of the domain, and has given values around it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from amrmg.geometry.boxes import vector
from amrmg.multigrid import coarse_grids
from amrmg.multigrid.bottom import DirectSolver
from amrmg.multigrid.cycle import Step
from amrmg.multigrid.level import Correction, Sweeper
from amrmg.multigrid.method import Method
from amrmg.multigrid.multigrid import Multigrid
from amrmg.multigrid.smoothers import Smoother
from amrmg.multigrid.traits import Traits

_BOTTOM_SWEEPS = 8


class HeldTraits(Traits):
    """The coarse values around the patches hold the solution as a Dirichlet side would."""

    @property
    def singular(self) -> bool:
        return False


def method_for_patches(method: Method) -> Method:
    # Coarse grids lose the cells at the rim that they cannot group, and GMRES makes up for it.
    return replace(
        method,
        dtype=np.float64,
        full_multigrid=False,
        may_be_shallow=False,
        accelerated=method.options.krylov != "none",
    )


class _Smoothed(DirectSolver):
    """Stands in for the direct solve where the patches are a few cells thick, so that smoothing is enough."""

    def __init__(self, smoother: Smoother) -> None:
        self._smoother = smoother

    def solve(self) -> None:
        self._smoother.smooth(_BOTTOM_SWEEPS, (), (), True)


class PatchMultigrid(Multigrid):
    """The grids below the lowest level lie under its patches, so a cycle costs nothing for the rest of the domain."""

    def _steps_below(self, level: Correction) -> list[Step]:
        steps: list[Step] = []
        ones, pairs, last = vector([1]), vector([2] * len(self.axes)), False
        while not last:
            grid, boxes = level.layout.grid, level.layout.boxes
            ratio = np.array([1 + (axis in self.method.coarsened_axes(grid, self.axes)) for axis in range(3)])
            if ((boxes % ratio != 0) & (boxes != grid.shape)).any():
                ratio = ones  # first onto blocks that can be halved
            coarser = coarse_grids.under_patches(level.space, ratio, pairs)
            last = not len(coarser.layout.boxes) or coarser.layout.grid.shape.max() == 1
            if last:
                coarser = coarse_grids.under_patches(level.space, ratio, ones)
            link = self._derive(level, coarser, level.name.rstrip("'") + "'")
            steps.insert(0, self._step(link, self.axes))
            level = link.coarse
        return steps

    def _bottom_solver(self, level: Correction) -> DirectSolver:
        return _Smoothed(self._smoother(Sweeper(level, vector([1])), (), self.axes)[0])

    def describe(self, lowest: int | None = None) -> str:
        return super().describe(-1).partition(" to a direct solve")[0] + " under the patches"
