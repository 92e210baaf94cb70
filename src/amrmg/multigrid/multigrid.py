"""Putting a method's grids, smoothers and cycles together around a composite operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property, partial

import numpy as np

from amrmg.equations.terms import Terms
from amrmg.geometry.boxes import Vector, no_boxes
from amrmg.multigrid import coarse_grids
from amrmg.multigrid.bottom import CellRows, DirectSolver
from amrmg.multigrid.coarse_grids import CoarseGrid
from amrmg.multigrid.cycle import Cycle, Step
from amrmg.multigrid.islands import Islands, has_jumps
from amrmg.multigrid.level import Correction, Link, Sweeper
from amrmg.multigrid.marching import (
    DampedSymmetric,
    DistributedGaussSeidel,
    GaussSeidel,
    IncompleteLU,
    Jacobi,
    all_directions,
)
from amrmg.multigrid.method import Axes, Method
from amrmg.multigrid.smoothers import InTurn, RedBlack, Smoother
from amrmg.multigrid.wall_data import average_wall_data_down
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.level import LevelOperator
from amrmg.operators.stencil import Stencil, star
from amrmg.parallel.profile import Profile
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.transfer import Transfer

# W cycles and variable cycles double their work at each coarser level, but only this many times.
_MOST_DOUBLINGS = 5
_AGAINST_FLOW_DAMPING = 0.7
_SMALL_GRID = 4096  # cells; such a grid lies on one rank


def _halving(axes: Axes) -> Vector:
    return np.array([1 + (axis in axes) for axis in range(3)])


def _halved(ratio: Vector) -> Axes:
    return tuple(np.flatnonzero(ratio > 1).tolist())


def _favour_small_grids(steps: Sequence[Step]) -> None:
    """The smallest grids correct too little, which limits the whole cycle. Work there costs little, and no message.

    `steps` lead up to level 0.
    """
    small = min(max(steps[-1].link.fine.layout.all_cells // 64, _SMALL_GRID // 8), _SMALL_GRID)
    for step in steps:
        link = step.link
        if len(_halved(link.transfer.ratio)) > 1 and isinstance(step.smoother, RedBlack):
            step.twice = link.coarse.layout.all_cells <= small
            if step is not steps[-1] and link.fine.layout.all_cells <= small:
                step.sweeps = max(step.sweeps[0], 3), max(step.sweeps[1], 3)


class Multigrid:
    """`levels` are those of the hierarchy; `cycle.steps` also has those below them."""

    def __init__(self, operator: CompositeOperator, terms: Terms, method: Method, profile: Profile) -> None:
        self.operator, self.terms, self.method, self.profile = operator, terms, method, profile
        self.axes = tuple(range(operator.levels[0].dimension))
        self.smoother_names: set[str] = set()
        self._derived: list[Link] = []
        self._smoothers: list[Smoother] = []
        self._islands: list[Islands] = []
        if method.traits.patchy:
            for number in reversed(range(len(operator.levels) - 1)):
                walls, finer = (level.sides for level in operator.levels[number : number + 2])
                walls.take_wall_kinds(finer, operator.storage.transfers[number])
        self.levels = [self._correction(level) for level in operator.levels]
        steps = self._steps_below(self.levels[0])
        self.base = len(steps) - 1  # the step of level 0
        self.coarsest = steps[0].link.coarse
        self.bottom = self._bottom_solver(self.coarsest)
        for fine, coarse, transfer in zip(self.levels[1:], self.levels, operator.storage.transfers, strict=False):
            steps.append(self._refined_step(self._link(fine, coarse, transfer)))
        shape = method.options.cycle
        for depth, step in enumerate(reversed(steps)):
            step.twice = shape.endswith("W") and depth < _MOST_DOUBLINGS
            factor = 2 ** min(depth, _MOST_DOUBLINGS) if shape.startswith("variable") else 1
            step.sweeps = step.sweeps[0] * factor, step.sweeps[1] * factor
        if shape == "auto":
            for step in steps[: self.base + 1][-_MOST_DOUBLINGS:]:
                step.twice_under_islands = len(_halved(step.link.transfer.ratio)) > 1
                step.twice = method.is_oblique and step.twice_under_islands  # coarse grids show oblique errors badly
            if method.favours_small_grids:
                _favour_small_grids(steps[: self.base + 1])
        self.cycle = Cycle(steps, self.bottom.solve)
        self.unit = 1.0
        self._is_assembled = False
        self._lowest_for: tuple[Method | None, int] = None, -1

    def set_wall_data(self) -> None:
        """Full multigrid solves the problem itself, not a correction, on the grids below level 0."""
        links = [step.link for step in reversed(self.cycle.steps[: self.base + 1])]
        walls, fields = self.terms.walls, self.terms.scope.fields
        with self.operator.comm.together():
            for link in links:
                link.coarse.operator.sides.set_wall_data(walls)
        axes = {side.axis for side, wall in walls.items() if not wall.equals.needs.isdisjoint(fields)}
        average_wall_data_down(links, sorted(axes))

    def read_terms(self, *, reaction_only: bool = False) -> None:
        """Uniform coefficients and the kinds of walls are not averaged down, but read from the terms."""
        reaction = self.terms.reaction.constant
        with self.operator.comm.together() if not reaction_only else nullcontext():
            for operator in (link.coarse.operator for link in self._derived):
                if not reaction_only:
                    operator.set_coefficients(self.terms, sample=False)
                elif reaction is not None:
                    operator.reaction[:] = reaction

    def note_new_coefficients(self) -> None:
        self._is_assembled = False

    def assemble_if_changed(self) -> None:
        """So that several updates in a row cost one assembly."""
        if not self._is_assembled:
            self.assemble()

    def lowest_step(self) -> int:
        """The finest up to level 0 that needs no coarser grid, or -1."""
        if self._lowest_for[0] is not self.method:
            steps = reversed(list(enumerate(self.cycle.steps[: self.base + 1])))
            found = next((n for n, step in steps if self.method.needs_no_coarser(step.link.fine.layout.grid)), -1)
            self._lowest_for = self.method, found
        return self._lowest_for[1]

    def prepare(self) -> None:
        """Build the schedules now, not in the first cycle."""
        self.cycle.lowest = self.lowest_step()
        self.cycle.program()

    def assemble(self, *, reaction_only: bool = False, lowest: int | None = None) -> None:
        """Compute all coarse operators, stencils and factors from the coefficients, of which few may have changed.

        Cycles then go down to step `lowest`, by default to the `lowest_step`.
        """
        lowest = self.lowest_step() if lowest is None else lowest
        reaction_only, self.cycle.lowest = reaction_only and lowest >= self.cycle.lowest, lowest
        unused = [step.link for step in self.cycle.steps[: lowest + 1]]
        links = [step.link for step in reversed(self.cycle.steps[self.base + 1 :])]
        links += [link for link in self._derived if link not in unused]
        diagonal = self.method.traits.largest_diagonal(self.levels[-1].layout.grid)
        self.unit = math.ldexp(1.0, min(math.frexp(diagonal)[1], 1023))
        self._assemble(self.levels[-1], links, reaction_only)
        self._is_assembled = True

    def assemble_level(self, level: Correction) -> None:
        """One level of the cycle whose own coefficients have changed, with the auxiliary grids of its smoother."""
        reached, links = [level], []
        for link in self._derived:
            if link.fine in reached and all(link is not step.link for step in self.cycle.steps):
                reached.append(link.coarse)
                links.append(link)
        self._assemble(level, links, False)

    def _assemble(self, top: Correction, links: Sequence[Link], reaction_only: bool) -> None:
        levels = [top, *(link.coarse for link in links)]
        with self.profile.section("all", "coarse coefficients"):
            # Closing changes the diffusion on open faces near a jump, so it comes before the averaging.
            if not reaction_only:
                top.operator.close()
            for link in links:
                link.coarse.operator.take_coefficients(link.fine.operator, link.transfer, reaction_only=reaction_only)
                if not reaction_only:
                    link.coarse.operator.close()
        for level in levels:
            level.assemble(self.unit, reaction_only=reaction_only)
        with self.profile.section("all", "factorise"):
            stale = [] if reaction_only else [islands for islands in self._islands if islands.level in levels]
            may_exist = bool(stale) and has_jumps(self.operator.levels)
            for islands in stale:
                islands.forget(may_exist=may_exist)
            solvers: list[Smoother | Islands] = [*self._smoothers, *self._islands]
            for solver in solvers:
                if solver.level in levels:
                    solver.factorise()
            if self.coarsest in levels:
                self.bottom.factorise()

    def _bottom_solver(self, level: Correction) -> DirectSolver:
        return DirectSolver([CellRows(level, self.method.traits.singular)])

    def _correction(self, operator: LevelOperator) -> Correction:
        follows_flow = operator.convection is not None and self.method.follows_flow(operator.layout.grid)
        shape = star(operator.dimension, reach=2 if follows_flow and not self.method.is_limited else 1)
        kind = {"for_colours": self.method.only_sweeps_colours, "has_reaction": self.method.stencils_have_reaction}
        return Correction(Stencil(operator, self.method.dtype, shape, **kind), self.profile)

    def _link(self, fine: Correction, coarse: Correction, transfer: Transfer) -> Link:
        grid = coarse.layout.grid
        # A Robin side holds a correction the less, the finer the grid.
        dirichlet_weight = self.method.traits.dirichlet_weight
        cells = np.repeat(grid.shape, 2)
        return Link(
            fine,
            coarse,
            transfer,
            dirichlet_weight / (dirichlet_weight + 2 * cells * (1 - dirichlet_weight)),
            self.method.follows_jumps,
        )

    def _derive(self, fine: Correction, grid: CoarseGrid, name: str) -> Link:
        """A link to a new grid whose coefficients are averages of the fine ones."""
        beyond, transfer = fine.operator.sides.ratio / grid.ratio, grid.transfer
        storage = LevelStorage(grid.space, no_boxes(), np.maximum(beyond, 1).astype(np.int64))
        operator = LevelOperator(name, storage, beyond, fine.operator.threads)
        operator.sides.is_auxiliary = True
        with grid.layout.comm.together():
            operator.set_coefficients(self.terms, sample=False)
        if self.method.traits.patchy:
            operator.sides.take_wall_kinds(fine.operator.sides, transfer)
        self._derived.append(self._link(fine, self._correction(operator), transfer))
        return self._derived[-1]

    def _steps_below(self, level: Correction) -> list[Step]:
        """From level 0 down to a grid small enough for a direct solve."""
        steps: list[Step] = []
        last = False
        while not last:
            grid = level.layout.grid
            # A level 0 that is small already only moves to one rank.
            small = grid.shape.prod() <= min(self.method.bottom_cells, 64)
            ratio = _halving(() if small else self.method.coarsened_axes(grid, self.axes))
            last = grid.coarsened(ratio).shape.prod() <= self.method.bottom_cells
            link = self._derive(
                level, coarse_grids.whole_domain(level.space, ratio, one_block=last), str(-1 - len(steps))
            )
            steps.insert(0, self._step(link, self.axes))
            level = link.coarse
        return steps

    def _step(self, link: Link, among: Axes) -> Step:
        step = self._with_sweeps(link, *self._smoother(link, _halved(link.transfer.ratio), among))
        if self.method.relaxes_islands and among == self.axes and link.fine.operator.convection is None:
            step.islands = Islands(link.fine)
            self._islands.append(step.islands)
        return step

    def _with_sweeps(self, link: Link, smoother: Smoother, sweeps: int) -> Step:
        given = self.method.options.pre_sweeps, self.method.options.post_sweeps
        usual = (sweeps + 1) // 2 if self.method.is_brief and isinstance(smoother, RedBlack) else sweeps, sweeps
        pre, post = (
            own if count is None or isinstance(smoother, InTurn) else count
            for own, count in zip(usual, given, strict=True)
        )
        return Step(link, smoother, (pre, post))

    def _refined_step(self, link: Link) -> Step:
        """Ratio 4 is too far for a smoother, so a two-grid cycle through the grid halfway stands in for one."""
        ratio = link.transfer.ratio
        if ratio.max() <= 2:
            return self._step(link, self.axes)
        if self.method.is_interlocked:  # that cycle would be for one unknown alone
            smoother, sweeps = self._smoother(link, _halved(ratio), self.axes)
            return self._with_sweeps(link, smoother, 4 * sweeps)
        half, level = np.maximum(ratio // 2, 1), link.fine
        inner = self._derive(level, coarse_grids.under_patches(level.space, half, _halving(())), f"{level.name}/2")
        cycle = self._auxiliary_cycle([self._step(inner, self.axes)], inner.coarse, _halved(ratio), self.axes)
        return Step(link, InTurn(link, [cycle]), (1, 1))

    def _auxiliary_cycle(
        self, steps: Sequence[Step], lowest: Correction, coarsened: Axes, among: Axes
    ) -> Callable[[], None]:
        """A V cycle that leaves open faces as they are and only smooths on its lowest grid."""
        smoother, sweeps = self._smoother(Sweeper(lowest, _halving(())), coarsened, among)
        cycle = Cycle(steps, partial(smoother.smooth, 2 * sweeps, (), (), True))
        return partial(cycle.visit, len(steps) - 1, False)

    def _semi_coarsened_cycle(self, level: Correction, axes: Axes) -> Callable[[], None]:
        """Relaxes whole planes, or periodic lines, by multigrid along those axes alone."""
        steps: list[Step] = []
        while self.method.outweighs_the_rest(grid := level.layout.grid, axes):
            ratio = _halving(self.method.coarsened_axes(grid, axes))
            boxes = level.layout.boxes
            if ((boxes % ratio != 0) & (boxes != grid.shape)).any():
                ratio = _halving(())  # first onto blocks that can be halved
            coarser = coarse_grids.under_patches(level.space, ratio, _halving(axes))
            if not len(coarser.layout.boxes):
                break
            link = self._derive(level, coarser, level.name.rstrip("'") + "'")
            steps.insert(0, self._step(link, axes))
            level = link.coarse
        return self._auxiliary_cycle(steps, level, (), axes)

    def _smoother(self, sweeper: Sweeper, coarsened: Axes, among: Axes) -> tuple[Smoother, int]:
        """A smoother for a level whose next grid halves `coarsened`, and its usual count of sweeps."""
        method, grid = self.method, sweeper.fine.layout.grid
        name = method.options.smoother
        sets = method.strong_sets(grid, coarsened, among) if name == "auto" else []
        if name == "line":
            sets = [(axis,) for axis in self.axes]
        if name == "auto":
            name = "flow-following" if method.follows_flow(grid) else "red-black"
        if not sets:
            return self._named(name, sweeper, coarsened, among)
        parts: list[Callable[[], None]] = []
        for axes in sets:
            label = "".join(grid.domain.axes[axis] for axis in axes)
            self.smoother_names.add(f"{label}-{'plane' if len(axes) > 1 else 'line'}")
            if len(axes) == 1 and (name == "line" or not grid.is_periodic(axes[0])):
                self._smoothers.append(IncompleteLU(sweeper, axes, method.options.omega or 1.0))
                parts.append(partial(self._smoothers[-1].sweep, 0))
            else:
                parts.append(self._semi_coarsened_cycle(sweeper.fine, axes))
        if name == "flow-following":
            parts.append(partial(self._named(name, sweeper, coarsened, among)[0].smooth, 1, (), (), False))
        return InTurn(sweeper, parts), 2 if max(map(len, sets)) == 1 == len(sets) else 1

    def _named(self, name: str, sweeper: Sweeper, coarsened: Axes, among: Axes) -> tuple[Smoother, int]:
        grid, omega = sweeper.fine.layout.grid, self.method.options.omega
        self.smoother_names.add(name)
        sweeps, smoother = 2, Smoother(sweeper)
        match name:
            case "red-black":
                sweeps, usual = self.method.point_sweeps(grid, coarsened, among)
                smoother = RedBlack(sweeper, omega or usual)
            case "jacobi":
                sweeps, smoother = 3, Jacobi(sweeper, omega or 2 * grid.dimension / (2 * grid.dimension + 1))
            case "gauss-seidel":
                smoother = GaussSeidel(sweeper, [grid.used], omega or 1.0)
            case "symmetric" if self.method.follows_flow(grid):
                sweeps, smoother = 3, DampedSymmetric(sweeper, self.axes, omega or _AGAINST_FLOW_DAMPING)
            case "ilu" if self.method.follows_flow(grid):
                sweeps, smoother = 3, IncompleteLU(sweeper, self.axes, omega or _AGAINST_FLOW_DAMPING)
            case "symmetric":
                sweeps, smoother = 1, GaussSeidel(sweeper, [grid.used, -grid.used], omega or 1.0)
            case "flow-following":
                smoother = GaussSeidel(sweeper, all_directions(grid.dimension), omega or 1.0, with_flow_only=True)
            case "distributed":
                smoother = DistributedGaussSeidel(sweeper, omega or 1.0)
            case "ilu":
                sweeps, smoother = 1, IncompleteLU(sweeper, self.axes, omega or 1.0)
        self._smoothers.append(smoother)
        return smoother, sweeps

    @cached_property
    def _coarsens_partly(self) -> bool:
        pairs = [
            (step.link.transfer.ratio, step.link.fine.layout.grid.shape) for step in self.cycle.steps[: self.base + 1]
        ]
        return any(ratio.max() > 1 and ((ratio == 1) & (shape > 1)).any() for ratio, shape in pairs)

    def describe(self, lowest: int | None = None) -> str:
        method, steps = self.method, self.cycle.steps
        shape = method.options.cycle if method.options.cycle not in ("auto", "FMG") else "V"
        lowest = self.lowest_step() if lowest is None else lowest
        last, end = (self.coarsest, "a direct solve") if lowest < 0 else (steps[lowest].link.fine, "sweeps alone")
        bottom = " x ".join(map(str, last.layout.grid.shape[: len(self.axes)]))
        with_islands = [step for step in steps if step.islands and step.islands.were_found]
        if any(step.twice_under_islands for step in with_islands) or (
            method.is_oblique and method.options.cycle == "auto"
        ):
            shape = "W"
        start = ("FMG, then " if method.full_multigrid else "") + ("GMRES around " if method.accelerated else "")
        return ", ".join(
            [
                f"{start}{shape} cycles in {method.dtype.__name__}",
                f"{' and '.join(sorted(self.smoother_names))} smoothing" + (" with islands" if with_islands else ""),
                f"{'operator' if method.follows_jumps else 'linear'} prolongation",
                f"{'semi-' if self._coarsens_partly else 'full '}coarsening to {end} on {bottom}",
            ]
        )
