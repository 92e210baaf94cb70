"""The grids, smoothers and cycle for a node-centred mesh, and the Jacobian that they solve with."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from amrmg.errors import InputError
from amrmg.geometry.boxes import Vector
from amrmg.kernels.compiled import Doubles
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.multigrid.bottom import DirectSolver
from amrmg.multigrid.cycle import Cycle, Step
from amrmg.nodes.bottom import NodeRows
from amrmg.nodes.composite import Junction, NodeComposite
from amrmg.nodes.correction import NodeCorrection, NodeLink, Work
from amrmg.nodes.grid import NodeGrid
from amrmg.nodes.operator import NodeOperator
from amrmg.nodes.smoothers import named_smoother
from amrmg.nodes.transfer import full_weighting, linear
from amrmg.nodes.vectors import NodeVectors
from amrmg.options import Options
from amrmg.parallel.profile import Profile
from amrmg.solvers.iteration import Cycling, Target
from amrmg.solvers.record import Change
from amrmg.spaces.states import State, copy_of

_BOTTOM_NODES = 99
_BOTTOM_NODES_IF_HARD = 1100  # flow, jumps and waves, which small grids show badly
_WEAK = 2.1  # an axis coupled this much less than another is not halved
_MOST_DOUBLINGS = 5


class NodeMultigrid(Cycling[Target]):
    """`levels` run from the coarsest grid up. The caller fills `right_side`; `solve` answers in `solution`."""

    def __init__(self, state: NodeComposite, mesh: Hierarchy, options: Options, profile: Profile) -> None:
        self.state, self.options, self.sizes = state, options, state.sizes
        self.work = Work(mesh.cells)
        self.junctions = self._junctions_below(state.levels[0])
        state.below = [junction.coarse for junction in self.junctions]
        self.base = len(state.below)
        self.junctions += state.junctions
        cells = [int(each.grid.cells.prod()) for each in state.below] + [level.cells for level in mesh.levels]
        self.levels = [
            NodeCorrection(operator, count, self.work, profile)
            for operator, count in zip([*state.below, *state.levels], cells, strict=True)
        ]
        rule = linear if options.restriction == "injection" else full_weighting
        self.links = [NodeLink(*each, rule) for each in zip(self.levels[1:], self.levels, self.junctions, strict=False)]
        self.smoother_name = self._smoother_name()
        self.cycle = Cycle([self._step(number) for number in range(len(self.links))], self.solve_coarsest)
        self._bottom = (
            named_smoother(self.smoother_name, self.levels[0], None, options.omega)[0]
            if options.coarsest_sweeps
            else DirectSolver([NodeRows(self.levels[0], state.forms.is_singular)])
        )
        self.right_side, self.solution = copy_of(state.u), copy_of(state.u)
        self.has_accelerated = options.krylov == "gmres"
        self._assembled_at: list[tuple[float, ...] | None] = [None] * len(self.levels)

    def _couplings(self, grid: NodeGrid) -> Doubles:
        """Along each axis, as far as they are known without sampling."""
        constants = [term.form.constant for term in self.state.forms.conductivity]
        return np.array([1.0] * grid.dimension if None in constants else constants) / grid.spacing**2

    def _halved(self, grid: NodeGrid) -> Vector | None:
        couplings, halved = self._couplings(grid), grid.cells[: grid.dimension] > 2
        if not halved.any():
            return None
        if self.options.coarsening != "full" and not self.options.tau_extrapolation:
            halved &= couplings * _WEAK >= couplings[halved].max()
        return np.where(np.pad(halved, (0, 3 - grid.dimension)), (grid.cells + 1) // 2, grid.cells)

    def _junctions_below(self, fine: NodeOperator) -> list[Junction]:
        wanted, junctions = self.options.coarse_grids, list[Junction]()
        forms = self.state.forms
        is_hard = forms.gradient_slopes or forms.has_jumps or (forms.terms.reaction.form.constant or 0) < 0
        small = _BOTTOM_NODES_IF_HARD if is_hard else _BOTTOM_NODES
        least = int(self.options.tau_extrapolation or bool(self.options.start_sweeps))
        while len(junctions) < (wanted or least) or (wanted is None and fine.grid.shape.prod() > small):
            if (cells := self._halved(fine.grid)) is None:
                need = f"coarse_grids is {wanted}" if wanted else "start_sweeps needs a coarser grid"
                raise InputError(f"{need}, but the cells can be halved only {len(junctions)} times")
            grid = fine.grid.coarsened(cells)
            coarse = NodeOperator(str(-1 - len(junctions)), fine.forms, grid, np.ones(len(grid.keys), dtype=bool))
            junctions.insert(0, Junction(coarse, fine, coarse.rows, is_patch=False))
            fine = coarse
        return junctions

    def _smoother_name(self) -> str:
        options, forms = self.options, self.state.forms
        if options.smoother != "auto":
            return options.smoother
        # Patches cannot be semi-coarsened, and nor can a grid whose strong axis is not known.
        fixed = self.state.levels[0 if options.tau_extrapolation else 1 :]
        stretched = any((each := self._couplings(level.grid)).max() > 2 * _WEAK * each.min() for level in fixed)
        unknown = len({term.form for term in forms.conductivity}) > 1 and any(
            term.form.constant is None for term in forms.conductivity
        )
        if stretched or unknown or forms.gradient_slopes:
            return "ilu"
        return "gauss-seidel" if options.restriction == "injection" else "red-black"

    def _step(self, number: int) -> Step:
        options, link = self.options, self.links[number]
        smoother, usual = named_smoother(self.smoother_name, link.fine, link, options.omega)
        depth = len(self.links) - 1 - number
        factor = 2 ** min(depth, _MOST_DOUBLINGS) if options.cycle.startswith("variable") else 1
        pre, post = (factor * (usual if each is None else each) for each in (options.pre_sweeps, options.post_sweeps))
        # A second visit to a patch would discard what the first did to the levels around it.
        twice = options.cycle.endswith("W") and depth < _MOST_DOUBLINGS and number <= self.base
        return Step(cast("Any", link), smoother, (pre, post), twice)

    def solve_coarsest(self) -> None:
        if not isinstance(self._bottom, DirectSolver):
            self._bottom.smooth(self.options.coarsest_sweeps or 0, (), (), True)
            return
        self._bottom.solve()
        for imbalance in self._bottom.imbalances:
            self.state.removed_mean += imbalance
            for level in self.levels:
                level.r[level.operator.rows] -= imbalance
            for operator, array in zip(self.state.levels, self.right_side[0], strict=True):
                array[operator.uncovered] -= imbalance

    def linearise(self, number: int) -> None:
        """Form one grid's matrix and factors at its present values."""
        level, system = self.levels[number], self.state.system
        scalars = system.jacobian_scalars() if system.is_linear else None
        if scalars is None or scalars != self._assembled_at[number]:
            with level.profile.section(level.name, "assemble"):
                level.matrix, self._assembled_at[number] = level.operator.jacobian(), scalars
                (self.cycle.steps[number - 1].smoother if number else self._bottom).factorise()

    def inject_below(self) -> None:
        """Give the grids below level 0 its solution and history."""
        for junction in reversed(self.junctions[: self.base]):
            coarse, fine = junction.coarse, junction.fine
            junction.inject.put(fine.u, coarse.u)
            coarse.set_walls(coarse.u)
            for name, array in fine.given.items():
                junction.inject.put(array, coarse.given[name])

    def update(self, _residual: State) -> None:
        """Coarse matrices are discretised afresh at the injected solution."""
        self.inject_below()
        for number in range(len(self.levels)):
            self.linearise(number)

    def solve(self, target: Target) -> Target:
        """Cycle from zero until the target is met."""
        for level, array, right in zip(self.levels[self.base :], self.solution[0], self.right_side[0], strict=True):
            array.fill(0)
            level.r[:] = right
        self.begin(target.krylov(self.options.krylov), will_be_slow=self.state.forms.has_jumps)
        return target.pursue(self, self.solution, self.sizes)

    def vectors(self) -> NodeVectors:
        self.has_accelerated = True
        return NodeVectors(self.state.comm, self.solution[0])

    def correction(self) -> list[Doubles]:
        """What one cycle makes of the residual that the levels hold."""
        self.cycle.visit(len(self.links) - 1)
        steps = [level.e for level in self.levels[self.base :]]
        self.state.join(steps)
        return steps

    def take_cycle(self) -> Change:
        steps = self.correction()
        for array, step in zip(self.solution[0], steps, strict=True):
            array += step
        return Change([steps])

    def residual(self) -> Doubles:
        levels = self.levels[self.base :]
        for level, array, right in zip(levels, self.solution[0], self.right_side[0], strict=True):
            level.r[:] = level.defect(array, right)
        return self.sizes([[level.r for level in levels]])

    def describe(self) -> str:
        options, grid = self.options, self.levels[0].operator.grid
        shape = "V" if options.cycle in ("auto", "FMG") else options.cycle
        bottom = f"{options.coarsest_sweeps} sweeps" if options.coarsest_sweeps else "a direct solve"
        start = "FMG, then " if options.cycle == "FMG" else ""
        krylov = "GMRES around " if self.has_accelerated else ""
        parts = [
            f"{start}{krylov}{shape} cycles on nodes",
            f"{self.smoother_name} smoothing",
            "injection" if options.restriction == "injection" else "full weighting",
        ]
        if options.tau_extrapolation:
            parts.append("tau-extrapolation")
        return ", ".join([*parts, f"coarsening to {bottom} on {' x '.join(map(str, grid.cells[: grid.dimension]))}"])
