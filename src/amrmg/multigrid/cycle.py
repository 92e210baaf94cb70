"""The composite-grid mu-cycle of Douglas et al., section 4, for the correction equation."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from amrmg.kernels.compiled import Reals
from amrmg.kernels.sweeps import PROLONG, RESTRICT
from amrmg.multigrid.islands import Islands
from amrmg.multigrid.level import Link, Stages
from amrmg.multigrid.smoothers import Smoother
from amrmg.parallel.program import Program, perform


@dataclass
class Step:
    """What a cycle does on one level. With `twice`, it visits the levels below twice.

    With `twice_under_islands` it does so if the level has islands, which coarser grids show badly.
    """

    link: Link
    smoother: Smoother
    sweeps: tuple[int, int]
    twice: bool = False
    kept: list[Reals] = field(default_factory=list)
    islands: Islands | None = None
    twice_under_islands: bool = False

    def smooth(self, sweeps: int, before: Stages, after: Stages, from_zero: bool) -> None:
        if self.islands and sweeps:
            perform(self._smooth_around, self.islands, sweeps, before, after, from_zero)
        else:
            self.smoother.smooth(sweeps, before, after, from_zero)

    def _smooth_around(self, islands: Islands, sweeps: int, before: Stages, after: Stages, from_zero: bool) -> None:
        if islands.exist():
            self.smoother.smooth(sweeps // 2, before, (), from_zero)
            islands.relax()
            self.smoother.smooth(sweeps - sweeps // 2, (), after, False)
        else:
            self.smoother.smooth(sweeps, before, after, from_zero)


class Cycle:
    """`steps` run from coarse to fine; `solve_coarsest` deals with the level below the first.

    If `lowest` is the number of a step, a cycle only smooths there and goes no further down.
    """

    def __init__(self, steps: Sequence[Step], solve_coarsest: Callable[[], None]) -> None:
        self.steps, self.solve_coarsest = steps, solve_coarsest
        self.lowest = -1
        self._programs: dict[tuple[int, int], Program] = {}
        for number, step in enumerate(steps):
            if step.twice and number and steps[number - 1].link.interface:
                links = self._composite_links(number - 1)
                step.kept = [
                    level.layout.zeros(level.e.dtype) for level in (links[0].coarse, *(link.fine for link in links))
                ]

    def program(self, top: int | None = None) -> Program:
        """A visit to step `top`, or to the finest."""
        top = len(self.steps) - 1 if top is None else top
        if (top, self.lowest) not in self._programs:
            self._programs[top, self.lowest] = Program.of(partial(self.visit, top))
        return self._programs[top, self.lowest]

    def visit(self, number: int, from_zero: bool = True) -> None:
        """Improve e on the level of step `number` and on all below it."""
        if number < 0:
            perform(self.solve_coarsest)
            return
        step = self.steps[number]
        level = step.link.fine
        if number == self.lowest:
            with level.profile.section(level.name, "smooth"):
                step.smooth(sum(step.sweeps), (), (), from_zero)
            return
        with level.profile.section(level.name, "smooth and restrict"):
            step.smooth(step.sweeps[0], (), (RESTRICT,), from_zero)
        step.link.send_residual()
        if step.kept:
            self._visit_composite_twice(number - 1, step.kept)
        else:
            self.visit(number - 1)
            if number > max(self.lowest + 1, 0) and step.twice:
                self.visit(number - 1, from_zero=False)
            elif number and step.twice_under_islands and step.islands:
                # Weakly, or else the cycle and its programs would keep each other's arrays alive.
                perform(Cycle._visit_again_under, weakref.proxy(self), step.islands, number - 1)
        step.link.fetch_correction()
        with level.profile.section(level.name, "prolong and smooth"):
            step.smooth(step.sweeps[1], (PROLONG,), (), False)

    def _visit_again_under(self, islands: Islands, number: int) -> None:
        if islands.exist():
            self.visit(number, from_zero=False)

    def _composite_links(self, number: int) -> list[Link]:
        return [step.link for step in self.steps[: number + 1] if step.link.interface]

    def _visit_composite_twice(self, number: int, kept: Sequence[Reals]) -> None:
        """Uncovered cells of coarser levels are unknowns too, so the second visit needs the composite residual."""
        links = self._composite_links(number)
        levels = [links[0].coarse, *(link.fine for link in links)]
        for level, store in zip(levels, kept, strict=True):
            perform(np.copyto, store, level.r)
        self.visit(number)
        for link in links:  # an inner double visit leaves only its second correction in the ghosts
            link.fetch_correction()
        for level, store in zip(levels, kept, strict=True):
            perform(np.copyto, level.r, store)
            level.residual(level.r)
            perform(np.copyto, store, level.e)
        for link in links:
            link.send_fluxes()
        self.visit(number)
        for level, store in zip(levels, kept, strict=True):
            perform(np.add, level.e, store, level.e)
