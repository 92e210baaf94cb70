"""Solving one equation on a node-centred mesh, with the cycles and Newton steps that cell-centred ones use."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.terms import Term
from amrmg.errors import InputError
from amrmg.fields.field import Field, wrap
from amrmg.fields.states import State, assign, copy_of
from amrmg.fields.storage import storage_of
from amrmg.geometry.domain import refuse_nodes
from amrmg.kernels.compiled import Doubles
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import require_memory
from amrmg.nodes.composite import NodeComposite
from amrmg.nodes.fas import fas_levels_of, full_multigrid
from amrmg.nodes.multigrid import NodeMultigrid
from amrmg.nodes.support import node_bytes_per_rank, require_node_mesh
from amrmg.options import Options
from amrmg.parallel.compilation import load_kernels
from amrmg.parallel.profile import Profile
from amrmg.solvers import stopping
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.solvers.nonlinear.gauge import Gauge
from amrmg.solvers.nonlinear.newton import Newton
from amrmg.solvers.nonlinear.progress import Progress, Record
from amrmg.solvers.offsets import Extremes
from amrmg.solvers.result import Result

# Extrapolation moves the solution by its discretisation error, and each cycle leaves about a tenth of the way to go.
_EXTRAPOLATED_CYCLES = 4
_TOLERATED_IMBALANCE = 0.01


class NodeNewton(Newton):
    def move(self, start: State, step: State, damping: float = 1.0) -> Doubles:
        for array, values, change in zip(self.state.u[0], start[0], step[0], strict=True):
            array[:] = values + damping * change
        return self.residual()


class NodeGauge(Gauge):
    state: Any

    def _extremes_of(self, values: list[Doubles]) -> Extremes:
        joined = np.concatenate([[], *values])
        lowest, most = self.state.comm.maxima([-joined.min(initial=np.inf), joined.max(initial=-np.inf)])
        return Extremes(-float(lowest), float(most))

    def extremes(self, values: State) -> list[Extremes]:
        pairs = zip(self.state.levels, values[0], strict=True)
        found = self._extremes_of([array[level.uncovered] for level, array in pairs])
        return [found if found.least <= found.most else Extremes(0.0, 0.0)]

    def wall_offset(self, unknown: int) -> float | None:
        found = self._extremes_of(list(self.state.levels[0].wall_values.values()))
        return found.middle if found.least <= found.most else None


class NodeEngine(SystemEngine):
    """Its `state` is a NodeComposite and its `jacobian` a NodeMultigrid; their arrays are lists of nodes."""

    state: Any
    jacobian: Any

    def __init__(self, system: System, mesh: Hierarchy, options: Options, profile: Profile | None = None) -> None:
        started = perf_counter()
        self.system, self.mesh, self.options, self.comm = system, mesh, options, mesh.comm
        self.profile = profile or Profile(mesh.comm, options.profile)
        require_node_mesh(options, mesh)
        require_memory(mesh.comm, int(node_bytes_per_rank(mesh)[mesh.comm.rank]), mesh.cells)
        self.uses_fas = options.nonlinear == "fas"
        self._compiling = load_kernels(mesh.comm, ["core", "nodes"])
        self.storage = storage_of(mesh)
        self.state = NodeComposite(system, self.storage)
        self._singular = self.state.forms.is_singular
        if self._singular and (not system.is_linear or system.in_time or options.coarsest_sweeps):
            refuse_nodes(mesh.domain, "a singular problem that is nonlinear, in time or solved with coarsest_sweeps")
        self.jacobian = NodeMultigrid(self.state, mesh, options, self.profile)
        self.newton, self.gauge = NodeNewton(self.jacobian), NodeGauge(self.jacobian)
        self.fas_levels = fas_levels_of(self.jacobian)
        self.state.refresh()
        self.setup_seconds = perf_counter() - started - self._compiling

    @property
    def compile_seconds(self) -> float:
        return self._compiling

    def sample(self, terms: Mapping[str, Term | None]) -> list[list[Doubles]]:
        (arrays,) = self.state.zeros()
        with self.comm.together():
            if term := terms.get(self.system.names[0]):
                for level, array in zip(self.state.levels, arrays, strict=True):
                    array[level.rows] = term.at(level.points)
        self.state.refresh()
        is_rate = self.system.has_inertia and term is self.system.equations[0].initial_rate
        (self.state.join if is_rate else self.state.close)(arrays)
        return [arrays]

    def arrays_of(self, field: Field) -> list[Doubles]:
        return [each.from_blocks(array) for each, array in zip(self.state.maps, super().arrays_of(field), strict=True)]

    def load(self, guess: Mapping[str, Field] | None) -> None:
        terms = self.system.equations[0]
        assign(self.state.u, [self.arrays_of(guess[terms.name])] if guess else self.sample({terms.name: terms.initial}))
        self.state.removed_mean = 0.0

    def _field(self, values: State) -> Field:
        pairs = zip(self.state.maps, values[0], strict=True)
        return wrap(self.mesh, self.storage, [each.to_blocks(array) for each, array in pairs])

    def fields(self, values: State) -> dict[str, Field]:
        return {self.system.names[0]: self._field(values)}

    @property
    def _takes_newton_steps(self) -> bool:
        counted = self.options.newton_steps or self.options.cycles_per_step
        return not self.uses_fas and bool(counted or not self.system.is_linear)

    def describe(self) -> str:
        line = self.jacobian.describe()
        if self.uses_fas:
            return f"FAS: {line}"
        if not self._takes_newton_steps:
            return line
        name = "modified Newton" if self.options.nonlinear == "modified-newton" else "Newton's method"
        return f"{name} with {line}"

    def _lacks_diffusion(self, unknowns: list[int]) -> bool:
        return False  # no node improves then, so the first try ends at once

    def _remove_free_constants(self) -> None:
        if self._singular:
            self._settle_mean(Record())

    def _dirichlet_data(self, number: int) -> Doubles:
        return np.concatenate([[], *self.state.levels[0].wall_values.values()])

    def worst_place(self, unknown: int) -> str:
        return self.state.worst_place(self.jacobian.right_side[unknown])

    def iterate(self, progress: Progress, *, is_guess: bool = True, first_norms: Doubles | None = None) -> None:
        system, self.jacobian.work.swept_cells = self.system, 0
        flows = bool(system.equations[0].velocity)
        with np.errstate(all="ignore"):
            norms = self.newton.residual() if first_norms is None else first_norms
            if (is_guess and not np.isfinite(norms).all()) or (flows and not system.transport_varies):
                self.state.require_valid()
            progress.record(norms)
            self._solve(progress)
            if system.transport_varies and progress.status != "not_converged":
                self.state.require_valid()
            if self._singular:
                self._settle_mean(progress)

    def _solve(self, progress: Progress) -> None:
        options = self.options
        count = options.cycles_per_step if self.uses_fas else None
        self.jacobian.inject_below()
        if options.cycle == "FMG" and not progress.warm and not progress.status:
            extrapolated = options.tau_extrapolation and bool(count)
            self._take(progress, lambda: full_multigrid(self.fas_levels, count or 1, extrapolated=extrapolated))
        elif count:
            self._take_fixed_cycles(progress, count)
        if count:
            self._conclude(progress, "fixed_count")
            return
        if self._takes_newton_steps:
            self.newton.run(progress)
        else:
            self._cycle_until_done(progress, self.fas_levels[-1].cycle if self.uses_fas else self._correct)
        if options.tau_extrapolation and progress.status in ("converged", "round_off", "fixed_count"):
            status = progress.status
            self._take_fixed_cycles(progress, _EXTRAPOLATED_CYCLES)
            self._conclude(progress, status)

    def _take(self, progress: Progress, cycle: Callable[[], None]) -> None:
        cycle()
        progress.cycles += 1
        progress.record(self.newton.residual())

    def _take_fixed_cycles(self, progress: Progress, count: int) -> None:
        for _ in range(count):
            self._take(progress, lambda: self.fas_levels[-1].cycle(extrapolated=self.options.tau_extrapolation))

    def _conclude(self, progress: Progress, status: str) -> None:
        """After cycles that no tolerance judges."""
        if np.isfinite(progress.norms).all():
            progress.status = status

    def _correct(self) -> None:
        """One cycle on a linear equation, whose residual is at hand."""
        for number in range(len(self.fas_levels)):
            self.jacobian.linearise(number)
        self.jacobian.solve(np.zeros(1), 1)
        for array, change in zip(self.state.u[0], self.jacobian.solution[0], strict=True):
            array += change

    def _cycle_until_done(self, progress: Progress, cycle: Callable[[], None]) -> None:
        accelerator = None
        while not progress.status:
            if self.options.asks_to_stop(self.comm):
                progress.status = "stopped"
                return
            start = copy_of(self.state.u)
            cycle()
            step = [[now - then for now, then in zip(self.state.u[0], start[0], strict=True)]]
            if accelerator := accelerator or self.jacobian.accelerator(self.state.u[0], progress.residuals):
                self.state.removed_mean = accelerator.improve(step[0], self.state.removed_mean)
            progress.cycles += 1
            progress.record(self.newton.residual(), step)
            if not progress.status and stopping.is_flat(progress.residuals):
                progress.status = progress.floor_status(step, progress.norms)
                if not progress.status and stopping.has_stalled(progress.residuals):
                    progress.give_up("the residual has stopped falling")

    def _settle_mean(self, progress: Record) -> None:
        """Give a singular problem's answer zero mean, and refuse data that are far out of balance."""
        volume = float(np.prod(np.subtract(self.mesh.domain.upper, self.mesh.domain.lower)))
        mean, answer = self._field(self.state.u).integral() / volume, copy_of(self.state.u)
        for array in self.state.u[0]:
            array.fill(0)
        data = self._field([[abs(level.residual(0.0)) for level in self.state.levels]]).integral() / volume
        assign(self.state.u, [[array - mean for array in answer[0]]])
        solved, removed = progress.status not in ("not_converged", "stopped"), abs(self.state.removed_mean)
        if solved and removed > _TOLERATED_IMBALANCE * data and not self.options.remove_mean:
            raise InputError(
                f"equation.{self.system.names[0]} is singular and its data are incompatible: source and boundary "
                f"fluxes are out of balance by {removed / data:.1%}; set remove_mean to take off the excess"
            )

    def result(self, progress: Record, values: State, seconds: dict[str, float]) -> Result:
        return replace(
            super().result(progress, values, seconds),
            work_units=self.jacobian.work.units,
            removed_mean=self.state.removed_mean if self._singular else None,
        )
