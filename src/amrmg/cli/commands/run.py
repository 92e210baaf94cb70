"""`amrmg run`."""

from __future__ import annotations

import os
import time
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from amrmg.case.case import Case
from amrmg.case.reader import load_case
from amrmg.cli.console import in_bytes, say
from amrmg.cli.output_directory import complete_interrupted_move
from amrmg.cli.outputs import Outputs
from amrmg.cli.resources import peak_memory_bytes
from amrmg.cli.stop_requests import StopRequests
from amrmg.cli.warning_lines import printing_warnings
from amrmg.errors import ConvergenceError, counted
from amrmg.io.summary import write_summary
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.parallel.communicator import Communicator

_BOOKS = ("influx", "sources", "entered", "made", "stored", "stored_at_start")

if TYPE_CHECKING:
    from amrmg.cli.restarts import Restart
    from amrmg.solvers.result import Result


def execute(arguments: Namespace, comm: Communicator) -> None:
    requests = StopRequests(arguments.started, arguments.walltime)
    with requests.catching_signals(), printing_warnings(comm) as warned:
        _run(arguments, comm, requests, warned)


def _run(arguments: Namespace, comm: Communicator, requests: StopRequests, warned: list[str]) -> None:
    before_case = time.perf_counter()
    case = load_case(arguments.case, arguments.settings, comm)
    mesh = case.build_mesh(comm)
    directory = arguments.output or case.output.directory
    complete_interrupted_move(directory, comm)
    case = case.with_input_fields(mesh)
    restart = _restart(arguments.restart, case, directory, mesh)
    outputs = Outputs(case, directory, mesh, restart.resumption if restart else None)
    mesh_seconds = time.perf_counter() - before_case
    say(f"Solving {arguments.case or 'the built-in flame kernel'}\n\n{mesh}\n")
    if case.input:
        say(f"{case.input.describe(mesh)}\n")

    before_import = time.perf_counter()
    if case.time:
        import_module("amrmg.cli.time_run")
    before_solve = time.perf_counter()
    flags = {"threads": arguments.threads, "profile": arguments.profile, "stop": requests}
    options = case.solver_options | {name: value for name, value in flags.items() if value}
    failure = None
    try:
        with case.naming_keys():
            result = _solve(case, mesh, options, restart.file if restart else None, outputs)
    except ConvergenceError as problem:
        result, failure = problem.result, problem
    unaccounted = time.perf_counter() - before_solve - sum(result.seconds.values()) - outputs.seconds
    if case.adapt or case.time:
        say(f"\n{result.solution.mesh}\n\n{result.method}")

    summary = result.summary()
    # Loading the kernels includes importing Numba, which happens before the solver starts its own clock.
    summary["seconds"]["setup" if case.time else "compile"] += max(unaccounted, 0.0)
    summary["seconds"]["compile"] += before_solve - before_import
    summary["seconds"]["setup"] += mesh_seconds
    paths = outputs.write_final(result, summary)
    # The summary goes last, completed by the cost of the rest; it never tells of a result that is not there.
    summary["seconds"] |= {"output": outputs.seconds, "total": time.perf_counter() - arguments.started}
    summary["peak_memory_bytes"] = int(comm.sum(peak_memory_bytes())[0])
    summary["warnings"] = list(dict.fromkeys([*warned, *result.warnings]))
    write_summary(outputs.summary_path, summary, comm)
    _report(summary)
    if result.profile is not None:
        say(f"\n{result.profile}\n")
    say(f"Wrote {', '.join(map(str, [*paths, outputs.summary_path]))}")
    if result.status == "stopped":
        reason = next(filter(None, comm.allgather(requests.reason)))
        raise ConvergenceError(f"stopped by {reason}; go on with --restart auto", result)
    if failure is not None:
        raise failure


def _restart(given: Path | str | None, case: Case, directory: Path, mesh: Hierarchy) -> Restart | None:
    if given is None:
        return None
    from amrmg.cli.restarts import find_restart  # brings in Numba

    return find_restart(given, case, directory, mesh)


def _solve(
    case: Case, mesh: Hierarchy, options: dict[str, Any], restart: os.PathLike[str] | None, outputs: Outputs
) -> Result:
    """The imports bring in Numba, which is slow; a plain solve needs the least."""
    equations = case.equations
    if case.time:
        from amrmg.cli.time_run import run_in_time
        from amrmg.stepping.stepper import Stepper

        stepper = Stepper(equations, mesh, case.time, adapt=case.adapt, restart=restart, **options)
        return run_in_time(stepper, case.time, case.output.every, outputs)
    if case.adapt or case.continuation or restart:
        from amrmg.solving import solve_steady

        report = _report_point if case.continuation else _report_pass
        monitor = (
            None if case.continuation or (case.adapt and case.adapt.truncation_tolerance is None) else _report_cycle
        )
        say(_HEADINGS[monitor or report])
        return solve_steady(equations, mesh, case.adapt, case.continuation, restart, options, monitor, report)
    from amrmg.solver import Solver, with_books

    solver = Solver(equations, mesh, **options)
    say(f"{solver.method}\n\n{_HEADINGS[_report_cycle]}")
    result = with_books(solver, solver.solve(monitor=_report_cycle))
    if news := result.method.removeprefix(solver.method).removeprefix("; "):
        say(f"\nNote: {news}")
    return result


def _report_cycle(cycle: int, residual: float) -> None:
    say(f"{cycle:5}  {residual:.3e}")


def _report_pass(figures: dict[str, Any]) -> None:
    error = "-" if figures["error_estimate"] is None else f"{figures['error_estimate']:.3e}"
    moved = in_bytes(figures["bytes_moved"])
    say(f"{figures['levels']:6}  {figures['cells']:11,}  {error:>15}  {figures['imbalance']:9.2f}  {moved:>9}")


def _report_point(point: dict[str, Any]) -> None:
    mesh = "full" if point["full_mesh"] else "coarse"
    mark = "  turning point" if point["turning_point"] else ""
    say(f"{point['parameter']:12.7g}  {mesh:6}  {'  '.join(f'{value:.6g}' for value in point['max'].values())}{mark}")


_HEADINGS: dict[object, str] = {
    _report_cycle: "cycle  relative residual",
    _report_pass: "levels        cells  estimated error  imbalance      moved",
    _report_point: "   parameter  mesh    largest value",
}


def _report(summary: dict[str, Any]) -> None:
    reached = f"at t = {summary['time']:g} after {counted(summary['steps'], 'step')}" if "time" in summary else ""
    say(f"\nStatus: {summary['status']} {reached or 'after ' + counted(summary['cycles'], 'cycle')}")
    for name, figures in summary["fields"].items():
        say(f"{name}: {_listed({key: value for key, value in figures.items() if key not in _BOOKS})}")
        if "made" in figures:
            totals = {key: figures.get(key) for key in ("made", "stored_at_start", "stored")}
            say(f"  books: {_listed({'entered': sum(figures['entered'].values())} | totals)}")
        if any(figures.get("influx", {}).values()):
            say(f"  influx: {_listed(figures['influx'] | {'sources': figures['sources']})}")
    if "branch" in summary:
        turns = ", ".join(f"{value:.7g}" for value in summary["turning_points"]) or "none"
        steps, last = counted(len(summary["branch"]) - 1, "step"), summary["branch"][-1]["parameter"]
        say(f"The walk ended after {steps} with the parameter at {last:.7g}. Turning points: {turns}")
    if "removed_mean" in summary:
        say(f"The problem is singular: {summary['removed_mean']:.3g} was taken off the source, and the mean is zero")
    say("Seconds: " + ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in summary["seconds"].items()))
    say(f"Peak memory: {in_bytes(summary['peak_memory_bytes'])}")


def _listed(figures: dict[str, float | None]) -> str:
    return ", ".join(f"{label.replace('_', ' ')} {value:.6g}" for label, value in figures.items() if value is not None)
