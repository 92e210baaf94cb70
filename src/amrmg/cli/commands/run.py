"""`amrmg run`."""

from __future__ import annotations

import time
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from amrmg.case.case import Case
from amrmg.case.reader import load_case
from amrmg.cli.console import counted, in_bytes, say
from amrmg.cli.resources import peak_memory_bytes
from amrmg.errors import ConvergenceError
from amrmg.io.atomic import check_writable
from amrmg.io.png import write_png
from amrmg.io.summary import write_summary
from amrmg.io.vtkhdf import write_vtkhdf
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.parallel.communicator import Communicator
from amrmg.pictures.drawing import require_matplotlib

if TYPE_CHECKING:
    from amrmg.solvers.result import Result

_FILE_NAMES = {"hdf5": "solution.vtkhdf", "png": "solution.png", "summary": "summary.json"}


def execute(arguments: Namespace, comm: Communicator) -> None:
    before_case = time.perf_counter()
    case = load_case(arguments.case, arguments.settings, comm)
    directory = arguments.output or case.output.directory
    paths = {kind: directory / _FILE_NAMES[kind] for kind in (*case.output.formats, "summary")}
    for path in paths.values():
        check_writable(path, comm)
    if "png" in paths:
        comm.on_root(require_matplotlib)
    mesh = case.build_mesh(comm)
    mesh_seconds = time.perf_counter() - before_case
    say(f"Solving {arguments.case or 'the built-in flame kernel'}\n\n{mesh}\n")

    before_solve = time.perf_counter()
    failure = None
    try:
        result = _solve(case, mesh, _option_flags(arguments))
    except ConvergenceError as problem:
        result, failure = problem.result, problem
    unaccounted = time.perf_counter() - before_solve - sum(result.seconds.values())
    if result.passes:
        say(f"\n{result.solution.mesh}\n\n{result.method}")

    summary = result.summary()
    # Loading the kernels includes importing Numba, which happens before the solver starts its own clock.
    summary["seconds"]["compile"] += max(unaccounted, 0.0)
    summary["seconds"]["setup"] += mesh_seconds
    _write_files(case, result, summary, paths, arguments.started, comm)
    _report(summary)
    if result.profile is not None:
        say(f"\n{result.profile}\n")
    say(f"Wrote {', '.join(map(str, paths.values()))}")
    if failure is not None:
        raise failure


def _solve(case: Case, mesh: Hierarchy, options: dict[str, Any]) -> Result:
    if case.adapt is not None:
        say("levels        cells  estimated error  imbalance      moved")
        return case.solve_adaptively(mesh, case.adapt, _report_pass, **options)
    solver = case.build_solver(mesh, **options)
    say(f"{solver.method}\n\ncycle  relative residual")
    return solver.solve(monitor=lambda cycle, residual: say(f"{cycle:5}  {residual:.3e}"))


def _report_pass(figures: dict[str, Any]) -> None:
    error = "-" if figures["error_estimate"] is None else f"{figures['error_estimate']:.3e}"
    moved = in_bytes(figures["bytes_moved"])
    say(f"{figures['levels']:6}  {figures['cells']:11,}  {error:>15}  {figures['imbalance']:9.2f}  {moved:>9}")


def _option_flags(arguments: Namespace) -> dict[str, Any]:
    flags = {"threads": arguments.threads, "profile": arguments.profile}
    return {name: value for name, value in flags.items() if value}


def _write_files(
    case: Case, result: Result, summary: dict[str, Any], paths: dict[str, Path], started: float, comm: Communicator
) -> None:
    """The summary goes last, completed by the cost of the rest; it never tells of a result that is not there."""
    before = time.perf_counter()
    if "hdf5" in paths:
        write_vtkhdf(paths["hdf5"], result.fields, {"case": case.text, "status": result.status})
    if "png" in paths:
        write_png(paths["png"], result.fields, summary)
    after = time.perf_counter()
    summary["seconds"] |= {"output": after - before, "total": after - started}
    summary["peak_memory_bytes"] = int(comm.sum(peak_memory_bytes())[0])
    write_summary(paths["summary"], summary, comm)


def _report(summary: dict[str, Any]) -> None:
    say(f"\nStatus: {summary['status']} after {counted(summary['cycles'], 'cycle')}")
    for name, figures in summary["fields"].items():
        known = {label.replace("_", " "): value for label, value in figures.items() if value is not None}
        say(f"{name}: " + ", ".join(f"{label} {value:.6g}" for label, value in known.items()))
    say("Seconds: " + ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in summary["seconds"].items()))
    say(f"Peak memory: {in_bytes(summary['peak_memory_bytes'])}")
