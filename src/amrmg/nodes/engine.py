"""Solving one equation on a node-centred mesh, with the cycles and Newton steps that cell-centred ones use."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.terms import Term, Terms
from amrmg.errors import InputError
from amrmg.fields.field import Field, wrap
from amrmg.geometry.domain import refuse_nodes
from amrmg.kernels.compiled import Doubles
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import require_memory
from amrmg.nodes.composite import NodeComposite
from amrmg.nodes.fas import NodeFasLevel, fas_levels_of, full_multigrid
from amrmg.nodes.multigrid import NodeMultigrid
from amrmg.nodes.support import node_bytes_per_rank, require_node_mesh
from amrmg.nodes.vectors import NodeVectors
from amrmg.options import Options
from amrmg.parallel.compilation import load_kernels
from amrmg.parallel.profile import Profile
from amrmg.solvers.iteration import Cycling
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.solvers.nonlinear.gauge import SystemGauge
from amrmg.solvers.nonlinear.newton import Newton
from amrmg.solvers.offsets import Extremes
from amrmg.solvers.record import Change, Record
from amrmg.solvers.result import Result
from amrmg.solvers.stopping import StoppingRule
from amrmg.spaces.states import State, assign, copy_of, difference, write_sum
from amrmg.spaces.storage import storage_of

# Extrapolation moves the solution by its discretisation error, and each cycle leaves about a tenth of the way to go.
_EXTRAPOLATED_CYCLES = 4
_TOLERATED_IMBALANCE = 0.01


class NodeCycles(Cycling[StoppingRule]):
    """FAS cycles from `finest`, or without it plain cycles on a linear equation."""

    def __init__(self, multigrid: NodeMultigrid, finest: NodeFasLevel | None) -> None:
        self.multigrid, self.state, self.finest = multigrid, multigrid.state, finest
        self.begin(multigrid.options.krylov, will_be_slow=self.state.forms.has_jumps)

    def vectors(self) -> NodeVectors:
        self.multigrid.has_accelerated = True
        return NodeVectors(self.state.comm, self.state.u[0], [self.state.removed_mean])

    def residual(self) -> Doubles:
        return self.state.residual(self.multigrid.right_side)

    def take_cycle(self) -> Change:
        multigrid, start = self.multigrid, copy_of(self.state.u)
        if self.finest:
            self.finest.cycle()
        else:
            for number in range(len(multigrid.levels)):
                multigrid.linearise(number)
            assign([[level.r for level in multigrid.levels[multigrid.base :]]], multigrid.right_side)
            self.state.add([multigrid.correction()], 1.0)
        return Change(difference(self.state.u, start))


class NodeGauge(SystemGauge):
    state: Any

    def _extremes_of(self, values: list[Doubles]) -> Extremes:
        joined = np.concatenate([[], *values])
        lowest, most = self.state.comm.maxima([-joined.min(initial=np.inf), joined.max(initial=-np.inf)])
        return Extremes(-float(lowest), float(most))

    def extremes(self, values: State, levels: int | None = None) -> list[Extremes]:
        pairs = zip(self.state.levels, values[0], strict=True)
        found = self._extremes_of([array[level.uncovered] for level, array in pairs])
        return [found if found.least <= found.most else Extremes(0.0, 0.0)]

    def dirichlet_data(self, unknown: int) -> Doubles:
        return np.concatenate([[], *self.state.levels[0].wall_values.values()])

    def wall_offset(self, unknown: int) -> float | None:
        found = self._extremes_of([self.dirichlet_data(unknown)])
        return found.middle if found.least <= found.most else None


class NodeEngine(SystemEngine):
    """Its `state` is a NodeComposite and its `jacobian` a NodeMultigrid; their arrays are lists of nodes."""

    state: Any
    jacobian: Any

    def distances(self, states: Sequence[State], weights: Sequence[float]) -> Doubles:
        write_sum(total := copy_of(states[0]), states, weights)
        return self.gauge.sizes(total)

    def __init__(self, system: System, mesh: Hierarchy, options: Options, profile: Profile | None = None) -> None:
        started = perf_counter()
        self.system, self.mesh, self.options, self.comm = system, mesh, options, mesh.comm
        self.profile = profile or Profile(mesh.comm, options.profile)
        require_node_mesh(options, mesh)
        require_memory(mesh.comm, int(node_bytes_per_rank(mesh)[mesh.comm.rank]), mesh.cells)
        self.uses_fas = options.nonlinear == "fas"
        self._compiling = load_kernels(mesh.comm, ["core", "nodes", *["stepping"] * system.in_time])
        self.storage = storage_of(mesh)
        self.state = NodeComposite(system, self.storage)
        self._singular = self.state.forms.is_singular
        if self._singular and (not system.is_linear or system.in_time or options.coarsest_sweeps):
            refuse_nodes(mesh.domain, "a singular problem that is nonlinear, in time or solved with coarsest_sweeps")
        self.jacobian = NodeMultigrid(self.state, mesh, options, self.profile)
        self.newton, self.gauge = Newton(self.jacobian), NodeGauge(self.jacobian)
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

    def initial_values(self, terms: Mapping[str, Term | None]) -> list[list[Doubles]]:
        return self.sample(terms)

    def average_down(self, arrays: Sequence[Doubles]) -> None:
        """A node under a finer level is one of that level's, and has its value already."""

    def take(self, system: Sequence[Terms], *, data_only: bool) -> bool:
        return False

    def arrays_of(self, field: Field) -> list[Doubles]:
        return [each.from_blocks(array) for each, array in zip(self.state.maps, super().arrays_of(field), strict=True)]

    def load(self, guess: Mapping[str, Field] | None) -> None:
        terms = self.system.equations[0]
        assign(self.state.u, [self.arrays_of(guess[terms.name])] if guess else self.sample({terms.name: terms.initial}))
        self.state.removed_mean.fill(0)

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

    def worst_place(self, unknown: int) -> str:
        return self.state.worst_place(self.jacobian.right_side[unknown])

    def _improve(self, rule: StoppingRule, *, warm: bool) -> None:
        if self.system.equations[0].velocity and not self.system.transport_varies:
            self.state.require_valid()
        self.jacobian.work.swept_cells = 0
        options = self.options
        count = options.cycles_per_step if self.uses_fas else None
        self.jacobian.inject_below()
        if options.cycle == "FMG" and not warm and not rule.status:
            extrapolated = options.tau_extrapolation and bool(count)
            self._take(rule, lambda: full_multigrid(self.fas_levels, count or 1, extrapolated=extrapolated))
        elif count:
            self._take_fixed_cycles(rule, count)
        if count:
            self._conclude(rule, "fixed_count")
            return
        if self._takes_newton_steps:
            self.newton.run(rule)
        else:
            NodeCycles(self.jacobian, self.fas_levels[-1] if self.uses_fas else None).run(rule)
        if options.tau_extrapolation and rule.status in ("converged", "round_off", "fixed_count"):
            status = rule.status
            self._take_fixed_cycles(rule, _EXTRAPOLATED_CYCLES)
            self._conclude(rule, status)

    def _take(self, rule: StoppingRule, cycle: Callable[[], None]) -> None:
        cycle()
        rule.cycles += 1
        rule.record(self.newton.residual())

    def _take_fixed_cycles(self, rule: StoppingRule, count: int) -> None:
        for _ in range(count):
            self._take(rule, lambda: self.fas_levels[-1].cycle(extrapolated=self.options.tau_extrapolation))

    def _conclude(self, rule: StoppingRule, status: str) -> None:
        """After cycles that no tolerance judges."""
        if np.isfinite(rule.norms).all():
            rule.status = status

    def _remove_free_constants(self, outcome: Record) -> None:
        """Give a singular problem's answer zero mean, and refuse data that are far out of balance."""
        if not self._singular:
            return
        volume = float(np.prod(np.subtract(self.mesh.domain.upper, self.mesh.domain.lower)))
        mean, answer = self._field(self.state.u).integral() / volume, copy_of(self.state.u)
        for array in self.state.u[0]:
            array.fill(0)
        data = self._field([[abs(level.residual(0.0)) for level in self.state.levels]]).integral() / volume
        assign(self.state.u, [[array - mean for array in answer[0]]])
        removed = abs(self.state.removed_mean[0])
        if not outcome.has_failed and removed > _TOLERATED_IMBALANCE * data and not self.options.remove_mean:
            raise InputError(
                f"equation.{self.system.names[0]} is singular and its data are incompatible: source and boundary "
                f"fluxes are out of balance by {removed / data:.1%}; set remove_mean to take off the excess"
            )

    def result(self, outcome: Record, values: State, seconds: dict[str, float]) -> Result:
        return replace(
            super().result(outcome, values, seconds),
            work_units=self.jacobian.work.units,
            removed_mean=float(self.state.removed_mean[0]) if self._singular else None,
        )
