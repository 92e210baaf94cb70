"""The one call that solves a problem."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from amrmg.adapt.dual_form import solve_in_dual_form
from amrmg.adapt.goal import shared_parameters, slips_of
from amrmg.adapt.loop import solve_adaptively
from amrmg.adapt.options import INDICATORS, Adapt
from amrmg.adapt.stages import StagedProblem
from amrmg.engines import system_engine
from amrmg.equations.checking import check_equations
from amrmg.equations.system import System
from amrmg.equations.terms import Equations, refuse_on_faces
from amrmg.errors import InputError
from amrmg.fields.field import Field
from amrmg.fields.moving import migrate
from amrmg.geometry.domain import refuse_nodes
from amrmg.io.checkpoint import Checkpoint, read_checkpoint
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.nodes.support import require_balance_options, require_cell_options
from amrmg.options import Continuation, Options, checked_options
from amrmg.parallel.warning_log import WarningLog
from amrmg.prepared import guarded, with_warnings
from amrmg.rough.unresolved import unresolved_data
from amrmg.solver import Solver, with_books
from amrmg.solvers.nonlinear.branch import BranchFollower
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result
from amrmg.stepping.options import Time
from amrmg.stepping.stepper import Stepper

Report = Callable[[dict[str, Any]], None]


def solve(
    equations: Equations,
    mesh: Hierarchy,
    *,
    tolerance: float | None = None,
    adapt: Adapt | None = None,
    time: Time | None = None,
    continuation: Continuation | None = None,
    restart: str | os.PathLike[str] | None = None,
    monitor: Monitor | None = None,
    **options: Any,
) -> Result:
    """Solve an equation, or a list of coupled ones. Collective. The keyword options are those of `Solver`.

    With a `tolerance` on the max-norm error, or with `adapt`, the mesh is refined as needed, and the one that was
    found is `result.solution.mesh`. With `time`, the result is the solution at its end; a `Stepper` gives the steps
    between. `restart` names a result file to go on from. If the solve falls short, the ConvergenceError carries the
    result.
    """
    if not isinstance(mesh, Hierarchy):
        raise InputError(f"solve needs a Hierarchy, not {reprlib.repr(mesh)}")
    with mesh.comm.together():
        adapt = _joined(tolerance, adapt)
        if not isinstance(continuation, Continuation | None):
            raise InputError(f"continuation must be an amrmg.Continuation, not {reprlib.repr(continuation)}")
        if time is not None and (continuation or monitor):
            raise InputError("with time, there can be no continuation, and only Stepper.advance takes a monitor")
    if time is not None:
        return Stepper(equations, mesh, time, adapt=adapt, restart=restart, **options).advance()
    return solve_steady(equations, mesh, adapt, continuation, restart, options, monitor)


def solve_steady(
    equations: Equations,
    mesh: Hierarchy,
    adapt: Adapt | None,
    continuation: Continuation | None,
    restart: str | os.PathLike[str] | None,
    options: Mapping[str, Any],
    monitor: Monitor | None,
    report: Report | None = None,
) -> Result:
    """`report` gets the figures of each adaptive pass, or of each point of a branch."""
    checkpoint = None if restart is None else read_checkpoint(restart, mesh)
    guess = None if checkpoint is None else _stored_guess(checkpoint, equations, mesh)
    if adapt is None and continuation is None:
        solver = Solver(equations, mesh, **options)
        return with_books(solver, solver.solve(_on(mesh, guess), monitor=monitor))
    with mesh.comm.together():
        checked = checked_options(dict(options))
        refuse_nodes(mesh.domain, "continuation" if continuation else "adapt, or a tolerance,")
        require_cell_options(checked)
        if continuation and adapt:
            raise InputError("continuation needs a fixed mesh; refine it by hand instead of adapting it")
        if continuation:
            continuation.require_among(shared_parameters(equations))
        varied = {continuation.parameter: continuation.start} if continuation else {}
        slips = slips_of(equations, adapt, mesh.domain, varied)
    log = WarningLog(mesh.comm)
    log.add(*slips)
    if continuation:
        system = check_equations(equations, mesh.domain, varied)
        require_balance_options(checked, system)
        if any(terms.bounds for terms in system):
            raise InputError("continuation cannot keep bounds, since a branch may cross them; leave them out")
        log.add(*unresolved_data(system, mesh, fourth_order=checked.is_fourth_order))
    monitor = guarded(monitor, mesh.comm)

    def run() -> Result:
        if adapt:
            return _solve_adapting(equations, mesh, adapt, guess, checked, monitor, report)
        assert continuation
        engine = system_engine(System(system, checked.is_fourth_order), mesh, checked)
        follower = BranchFollower(engine, continuation, report)
        if checkpoint and follower.can_resume(checkpoint):
            result = follower.run(checkpoint)
        else:
            result = follower.run(engine.solve(_on(mesh, guess), monitor))
        return replace(result, books=engine.books())

    return with_warnings(run, log.sentences)


def _solve_adapting(
    equations: Equations,
    mesh: Hierarchy,
    adapt: Adapt,
    guess: dict[str, Field] | None,
    options: Options,
    monitor: Monitor | None,
    report: Report | None,
) -> Result:
    problem = StagedProblem(equations, mesh, options, monitor)
    if adapt.truncation_tolerance is not None:
        options.require_second_order("adapt.truncation_tolerance")
        start = next(iter(guess.values())).mesh if guess else mesh
        system = check_equations(equations, mesh.domain)
        refuse_on_faces(system, "adapt.truncation_tolerance")
        result = solve_in_dual_form(equations, start, adapt, options, monitor, guess)
        if adapt.tolerance is None and adapt.indicator in INDICATORS:
            log = WarningLog(mesh.comm)
            log.add(*unresolved_data(system, result.solution.mesh))
            return with_warnings(lambda: result, log.sentences)
        guess = dict(result.fields)
    return solve_adaptively(problem, mesh, adapt, report, guess)


def _stored_guess(checkpoint: Checkpoint, equations: Equations, mesh: Hierarchy) -> dict[str, Field]:
    names = [terms.name for terms in check_equations(equations, mesh.domain)]
    checkpoint.require(names)
    return {name: checkpoint.fields[name] for name in names}


def _on(mesh: Hierarchy, guess: dict[str, Field] | None) -> dict[str, Field] | None:
    if guess is None or all(field.mesh is mesh for field in guess.values()):
        return guess
    return dict(zip(guess, migrate(list(guess.values()), mesh)[0], strict=True))


def _joined(tolerance: float | None, adapt: Adapt | None) -> Adapt | None:
    if not isinstance(adapt, Adapt | None):
        raise InputError(f"adapt must be an amrmg.Adapt, not {reprlib.repr(adapt)}")
    if tolerance is None:
        return adapt
    if adapt is not None and adapt.tolerance is not None:
        raise InputError("tolerance is given twice; give it to solve or to Adapt")
    return replace(adapt or Adapt(), tolerance=tolerance)
