"""Advancing equations in time."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.adapt.goal import check_goal, shared_parameters, slips_of
from amrmg.adapt.options import Adapt
from amrmg.adapt.resampling import resample_fields
from amrmg.engines import system_engine
from amrmg.equations.checking import check_equations
from amrmg.equations.system import RATE, System
from amrmg.equations.terms import Equations
from amrmg.errors import ConvergenceError, InputError
from amrmg.evaluation import Unknowns
from amrmg.fields.field import Field
from amrmg.fields.moving import migrate
from amrmg.io.checkpoint import read_checkpoint
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import TooLargeError
from amrmg.nodes.support import require_supported
from amrmg.operators.books import Books
from amrmg.options import checked_options
from amrmg.parallel.profile import Profile
from amrmg.parallel.warning_log import WarningLog
from amrmg.solvers.nonlinear.engine import NO_SOLUTION_INSIDE, SystemEngine
from amrmg.solvers.record import Record
from amrmg.solvers.result import Result
from amrmg.solvers.stopping import StoppingRule
from amrmg.spaces.states import assign, copy_of
from amrmg.stepping import start
from amrmg.stepping.bounded import require_inside
from amrmg.stepping.carrying import CarriedHistory
from amrmg.stepping.clocks import SAME_TIME, Clock, FixedClock
from amrmg.stepping.coarse_steps import CoarseSteps
from amrmg.stepping.following import Follower, Tags
from amrmg.stepping.forcing import Forcing
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep
from amrmg.stepping.ledger import Ledger, imbalances
from amrmg.stepping.options import Time
from amrmg.stepping.pacing import Pacer, judging_clock
from amrmg.stepping.resolution import ResolutionWatch
from amrmg.stepping.run_error import FinerRun
from amrmg.stepping.support import leaking_walls, require_steppable, suitable_order

# Under step control the solver need only be well within the error of a step. A high order takes longer steps, and
# each leaves more of its residual in the integrals.
_SOLVER_SHARE = {1: 1e-2, 2: 1e-2, 3: 5e-3, 4: 5e-3}
_STEPS_BETWEEN_COARSENINGS = 50


class Stepper:
    """Equations advancing in time, on a mesh that follows them if `adapt` is given. Every method is collective.

    Steps never stop short for an output: a result between two steps is interpolated. So neither outputs nor
    restarts change the solution. `restart` names a result file to go on from. The keyword options are those of
    `Solver`, and apply to each step.

    `time` and `steps` tell how far the last step came; `step_size`, `cycles` and `iterations` what it took.
    `reported_time` is that of the last result, or of the restart file.
    """

    reported_time: float
    _engine: SystemEngine
    _implicit: ImplicitStep

    def __init__(
        self,
        equations: Equations,
        mesh: Hierarchy,
        time: Time,
        *,
        adapt: Adapt | None = None,
        restart: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        started = perf_counter()
        for name, value, kind in (("mesh", mesh, Hierarchy), ("time", time, Time), ("adapt", adapt or Adapt(), Adapt)):
            if not isinstance(value, kind):
                raise InputError(f"{name} must be an amrmg.{kind.__name__}, not {reprlib.repr(value)}")
        self.mesh, self._comm = mesh, mesh.comm
        with mesh.comm.together():
            self._options = checked_options(options)
            terms = check_equations(equations, mesh.domain, {"t": time.start, RATE: 0.0})
            require_supported(self._options, terms, mesh.domain)
            self._system = System(terms, self._options.is_fourth_order)
            self._time = time = replace(time, order=suitable_order(self._system, time))
            require_steppable(self._system, mesh.domain, time, adapt, self._options)
            forcing = Forcing(terms, mesh.domain, time)
            self._pacer = Pacer(self._system, mesh.domain, time, forcing, is_literal=bool(self._options.newton_steps))
            self._follower = None
            if adapt:
                goal = check_goal(
                    adapt, mesh.domain, self._system.names, shared_parameters(equations), self._system.scope.scalars
                )
                self._follower = Follower(adapt, goal.rule, goal.weight, mesh, time.start)
            slips = slips_of(equations, adapt, mesh.domain, {"t": time.start})
        self._log = WarningLog(mesh.comm)
        self._log.add(*slips, *leaking_walls(self._system, mesh.domain))
        self._depth = time.order + self._system.has_inertia  # the earlier moments in a backward difference
        loose = time.step is None and "rtol" not in options
        self._rtol = max(_SOLVER_SHARE[time.order] * time.rtol, self._options.rtol) if loose else self._options.rtol
        self._given_fields = dict(self._system.scope.fields)
        self._profile = Profile(mesh.comm, self._options.profile)
        self._seconds = {"compile": 0.0, "setup": 0.0, "solve": 0.0}
        self._counts = {"steps": 0, "rejected_steps": 0, "regrids": 0, "steps_since_regrid": 0}
        self._last = Record()
        self._history: list[Moment] = []
        self._watch = ResolutionWatch(self._system, time.start, self._follower)
        stored = None
        with np.errstate(all="ignore"):
            if restart is None:
                self._begin(mesh)
                self._load_latest()
                self._log.add(*self._watch.new_warnings(self.mesh, self._engine.state))
            else:
                stored = self._resume(mesh, restart)
                self._load_latest()
            self._ledger = Ledger(self._implicit, self._history[0], stored) if mesh.domain.centering == "cell" else None
        self._coarse = CoarseSteps(self._engine, self._rtol) if time.coarse_steps else None
        self._until = time.end
        self._finer = (
            FinerRun(partial(Stepper, **options), equations, mesh, time, adapt) if time.estimate_error else None
        )
        self._seconds["setup"] = perf_counter() - started - self._compile_seconds

    @property
    def time(self) -> float:
        return self._history[0].time

    @property
    def steps(self) -> int:
        return self._counts["steps"]

    @property
    def step_size(self) -> float:
        return self.time - self._history[1].time if len(self._history) > 1 else 0.0

    @property
    def cycles(self) -> int:
        return self._last.cycles

    @property
    def iterations(self) -> int:
        return max(len(self._last.residuals) - 1, 0)

    def integrals(self) -> dict[str, float]:
        """Of each unknown, at `time`."""
        return {name: field.integral() for name, field in self._engine.fields(self._history[0].values).items()}

    def books(self) -> Books:
        """As `Result.books`, at `time`."""
        return self._books(self._history[0], [1.0])

    def _books(self, moment: Moment, weights: list[float]) -> Books:
        """For a moment that is this mixture of the history."""
        if self._ledger is None:
            return {}
        with np.errstate(all="ignore"):
            return self._ledger.books(self._implicit, moment, self._ledger.mixed(self._history, weights))

    def apply(self, result: Result | None = None) -> Any:
        """As `Solver.apply`, without the terms in time, for a result on the present mesh: by default the `latest`."""
        return self._evaluated(Unknowns.apply, result)

    def residual(self, result: Result | None = None) -> Any:
        """The source less `apply(result)`. Without inertia, that is capacity*du/dt."""
        return self._evaluated(Unknowns.residual, result)

    def fluxes(self, result: Result | None = None) -> Any:
        """As `Solver.fluxes`, for a result on the present mesh: by default the `latest`."""
        return self._evaluated(Unknowns.fluxes, result)

    def _evaluated(self, evaluate: Callable[[Unknowns, Any, Any], Any], result: Result | None) -> Any:
        with self._comm.together():
            if result is not None and not (isinstance(result, Result) and result.time is not None):
                raise InputError(f"result must be one of this stepper's, not {reprlib.repr(result)}")
            if result is not None and result.solution.mesh is not self.mesh:
                raise InputError("the mesh has changed since this result; evaluate each before taking further steps")
        reported = self.reported_time
        result, self.reported_time = result or self.latest(), reported
        assert result.time is not None
        self._implicit.stand_still(result.time)
        return evaluate(Unknowns(self.mesh, self._system.names), self._engine, result.fields)

    @property
    def _compile_seconds(self) -> float:
        return self._seconds["compile"] + self._engine.compile_seconds

    def _use(self, mesh: Hierarchy, history: CarriedHistory | None = None) -> None:
        """Set up on a mesh, with this history or none."""
        if hasattr(self, "_engine"):
            self._seconds["compile"] = self._compile_seconds
            del self._engine, self._implicit
        fields = self._system.scope.fields
        for name, field in self._given_fields.items():
            has_moved = isinstance(field, Field) and field.mesh is not mesh and field.mesh.domain == mesh.domain
            fields[name] = migrate([field], mesh)[0][0] if isinstance(field, Field) and has_moved else field
        resample_fields(self._system.equations, mesh)
        self._engine = system_engine(self._system, mesh, self._options, self._profile)
        self.mesh, self._implicit = mesh, ImplicitStep(self._engine, self._rtol, self._time.end - self._time.start)
        self._history = history.moved_to(self._implicit) if history else []

    def _begin(self, mesh: Hierarchy) -> None:
        """Sample the initial values afresh on each finer mesh, until the patches cover what they should."""
        for _ in range(self._follower.options.max_level + 3 if self._follower else 1):
            self._use(mesh)
            self._history = start.initial_history(self._implicit, self._pacer, self._time)
            self._engine.state.complete(self._history[-1].values)
            require_inside(self._engine, self._history[0].values)
            if not self._follower or (mesh := self._mesh_over([])) is self.mesh:
                break
        self.reported_time = self.time
        self._clock = start.first_clock(self._implicit, self._pacer.control, self._time, self._history)

    def _resume(self, mesh: Hierarchy, path: str | os.PathLike[str]) -> Any:
        """Returns the books that the file has."""
        checkpoint = read_checkpoint(path, mesh)
        checkpoint.require(self._system.names)
        if self._time.estimate_error and "time" not in checkpoint.state:
            raise InputError(f"time.estimate_error runs from the initial values, so it cannot start from {path}")
        self.reported_time = self._system.scope.scalars["t"] = start.stored_time(checkpoint, self._time)
        self._use(checkpoint.mesh)
        if clock := start.stored_clock(checkpoint, self._system.names, self._time):
            self._history = start.stored_history(self._engine, checkpoint)
        else:
            self._history = [start.stored_moment(self._engine, checkpoint, self.reported_time)]
        if not self._follower and checkpoint.mesh is not mesh:
            self._use(mesh, CarriedHistory(self._implicit, self._history))
        require_inside(self._engine, self._history[0].values)
        self._counts |= checkpoint.state.get("counts", {})
        self._clock = clock or start.first_clock(self._implicit, self._pacer.control, self._time, self._history)
        return checkpoint.state.get("books")

    def _load_latest(self) -> None:
        assign(self._engine.state.u, self._history[0].values)
        self._implicit.set_time(self.time)
        self._engine.state.complete(self._engine.state.u)

    def _mesh_over(self, tag_sets: list[Tags], *, only_grow: bool = False) -> Hierarchy:
        """The mesh for these tags and for the present solution."""
        assert self._follower
        self._load_latest()
        state = self._engine.state
        tag_sets = [*tag_sets, self._follower.eager_tags(state)]
        return self._follower.mesh_over(self.mesh, state, tag_sets, only_grow=only_grow)

    def _regrid(self, tag_sets: list[Tags]) -> bool:
        with self._profile.section("all", "regrid"):
            try:
                # If a step's second mesh could drop cells of its first, the two might alternate for ever.
                mesh = self._mesh_over(tag_sets, only_grow=self._counts["steps_since_regrid"] == 0)
                if changed := mesh is not self.mesh:
                    self._use(mesh, history := CarriedHistory(self._implicit, self._history))
                    if self._ledger:
                        self._ledger.rebase(history.change_of_base(self._implicit))
            except TooLargeError as refusal:
                if not hasattr(self, "_engine"):
                    self._use(self.mesh, history)
                raise self._failure("not_converged", f"not converged: at t = {self.time:.6g}, {refusal}") from None
            self._counts["regrids"] += changed
            self._counts["steps_since_regrid"] = 0
        return changed

    def _failure(self, status: str, message: str) -> ConvergenceError:
        """With the last good solution."""
        return ConvergenceError(message, replace(self.latest(), status=status))

    def latest(self) -> Result:
        """The solution as far as it has come, also after a step has failed."""
        return self._result(min(self.time, self._time.end))

    def _attempt(self, target: float, clock: Clock) -> tuple[StoppingRule, list[Moment]]:
        """Solve for one time; also return the moments that predicted it."""
        history, time = self._history, self._time
        controlled = judging_clock(clock) is not None
        order = max(min(self._depth, len(history) - controlled), 1 + self._system.has_inertia)
        predictors = history[: order + controlled]
        guess = predictors[:1] if time.predictor == "previous" else predictors
        return self._implicit.solve(history[:order], guess, target), predictors

    def step(self) -> None:
        """Take one step, again and again if need be: smaller, or on a mesh that covers where it led."""
        started, compiled = perf_counter(), self._compile_seconds
        with np.errstate(all="ignore"):
            if self._follower and self._counts["steps_since_regrid"] >= _STEPS_BETWEEN_COARSENINGS:
                self._regrid([])
            if self._clock.must_restart:
                self._history = self._pacer.restarted(self._implicit, self._clock, self._history)
            self._take_coarse_steps()
            while not self._try_step():
                pass
            self._log.add(*self._pacer.warnings, *self._pacer.control.growth.warnings)
            self._log.add(*self._watch.new_warnings(self.mesh, self._engine.state))
        self._seconds["solve"] += perf_counter() - started - (self._compile_seconds - compiled)

    def _take_coarse_steps(self) -> None:
        """They end early enough for the step that reaches the next output to be on the mesh."""
        clock = self._clock
        if self._coarse and isinstance(clock, FixedClock) and not clock.halvings and len(self._history) > self._depth:
            times = [clock.origin + (clock.count + 1 + ahead) * clock.step for ahead in range(self._time.coarse_steps)]
            times = [at for at in times if at < self._until - SAME_TIME * clock.step]
            is_clear = times and not clock.parts and self._pacer.is_eventless(self._implicit, self._history[0], times)
            if is_clear and (moments := self._coarse.take(self._history, self._depth, times)):
                taken = times.index(moments[0].time) + 1
                self._history = [*moments, *self._history][: self._depth + 1]
                clock.count += taken
                self._counts["steps"] += taken

    def _try_step(self) -> bool:
        now, end, clock = self.time, self._time.end, self._clock.copy()
        target, meets_switch = self._pacer.next_time(self._implicit, clock, self._history)
        overshoots = now < end < target - SAME_TIME * (target - now)
        try:
            outcome, predictors = self._attempt(target, clock)
        except InputError:
            if not overshoots:
                raise
            outcome = None
        if overshoots and (outcome is None or outcome.status == "not_converged"):
            # The problem need not make sense past the end.
            target, meets_switch, clock = end, False, start.restarted_at(clock, end)
            outcome, predictors = self._attempt(target, clock)
        assert outcome
        if outcome.status == "stopped":
            raise self._failure("stopped", f"stopped on request at t = {now:.6g}")
        if not self._is_accurate(outcome, clock, target, predictors):
            self._clock = clock
            self._counts["rejected_steps"] += 1
            return False
        state = self._engine.state
        moment = self._implicit.keep_solution(target)
        if self._follower and self._follower.has_escaped(state) and self._regrid([self._follower.eager_tags(state)]):
            return False
        if len(self._history) == 1:  # a constraint's values before a start need not satisfy it
            pairs = zip(self._system.is_stored, self._history[0].values, moment.values, strict=True)
            self._history = [Moment(now, [old if is_stored else new for is_stored, old, new in pairs])]
        self._history.insert(0, moment)
        if self._ledger:
            self._ledger.record(self._implicit, self._history)
        self._clock, self._last = clock, outcome
        clock.must_restart = meets_switch or bool((judge := judging_clock(clock)) and judge.must_restart)
        self._counts["steps"] += clock.tick(self._history, self._depth)
        self._counts["steps_since_regrid"] += 1
        return True

    def _is_accurate(self, outcome: StoppingRule, clock: Clock, target: float, predictors: list[Moment]) -> bool:
        """If not, `clock` has a smaller step to offer."""
        now, is_solved = self.time, outcome.status != "not_converged"
        if is_solved and (judge := judging_clock(clock)):
            if self._pacer.control.accepts(self._implicit, judge, predictors, target):
                return True
            if self._pacer.can_go_on(clock, now):
                return False
        elif is_solved:
            if isinstance(clock, FixedClock) and clock.parts:
                clock.parts.accepts(target - now, self._time.order, 0.0)
            return True
        elif self._pacer.retreats(clock, now, target - now):
            return False
        why = "the error is still too large"
        if not is_solved:
            self._last, why = outcome, self._engine.explain(outcome).removeprefix("not converged: ")
        if self._time.step and self._options.newton_steps:
            raise self._failure(
                "not_converged", f"not converged in the step from t = {now:.6g}; a smaller time.step may help: {why}"
            )
        if NO_SOLUTION_INSIDE in why:
            raise self._failure("not_converged", f"not converged: at t = {now:.9g}, {why.rpartition('; ')[2]}")
        shrunk = "time.step has been cut into ever smaller parts, down" if self._time.step else "the step has shrunk"
        raise self._failure(
            "not_converged",
            f"not converged: at t = {now:.9g} {shrunk} to {target - now:.3g}, so the solution may blow up there; {why}",
        )

    def advance(self, until: float | None = None, *, monitor: Callable[[Stepper], object] | None = None) -> Result:
        """The solution at `until`, by default the end. `monitor(stepper)` is called after every step.

        If a step fails, the ConvergenceError carries the last good solution.
        """
        with self._comm.together():
            until = self._time.end if until is None else validation.number("until", until)
            if until < self.reported_time - SAME_TIME * self.step_size:
                raise InputError(f"cannot go back to t = {until:g} from t = {self.reported_time:g}")
        self._until = until
        while self.time < until - SAME_TIME * self.step_size:
            if self._options.asks_to_stop(self._comm):
                raise self._failure("stopped", f"stopped on request at t = {self.time:.6g}")
            self.step()
            if monitor:
                monitor(self)
        result = self._result(until)
        return self._finer.estimate(result, self._log) if self._finer else result

    def _result(self, at: float) -> Result:
        engine, history = self._engine, self._history
        values, weights = copy_of(history[0].values), [1.0]
        self.reported_time = self._system.scope.scalars["t"] = at
        if abs(at - self.time) > SAME_TIME * self.step_size:
            with np.errstate(all="ignore"):
                weights = self._implicit.interpolate(history[: self._time.order + 1], at, values)
        assign(engine.state.u, values)
        seconds = self._seconds | {"compile": self._compile_seconds, "solve": self._comm.max(self._seconds["solve"])}
        result = engine.result(self._last, values, seconds)
        stored: dict[str, Field] = {
            start.history_key(name, age): field
            for age, moment in enumerate(history)
            for name, field in engine.fields(moment.values).items()
        }
        state = start.state_to_store(at, history, self._clock, self._counts)
        if self._ledger:
            state["books"] = self._ledger.state(self._implicit, at, self._ledger.mixed(history, weights))
        books = self._books(moment := Moment(at, values), weights)
        self._log.add(*imbalances(self._implicit, moment, books))
        status = result.status if result.status in ("round_off", "fixed_count") else "converged"
        return replace(
            result,
            status=status,
            method=f"BDF{self._time.order}, {result.method}",
            time=at,
            steps=self.steps,
            warnings=[*self._log.sentences, *result.warnings],
            books=books,
            _history=stored,
            _state=state,
        )
