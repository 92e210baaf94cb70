"""amrmg beside AMReX MLMG and PyAMG."""

from __future__ import annotations

import re
import sys
import tempfile
import time
from argparse import Namespace
from typing import NamedTuple

import numpy as np
from launching import UNIFORM, cube, launch, run_once
from report import median_and_range, table
from scipy import sparse

import amrmg

_AMREX_PROBLEM_TYPES = {"poisson": 1, "variable": 2}


class Problem(NamedTuple):
    case: str
    size: int
    levels: int = 3
    ranks: int = 1
    box: int | None = None


_PROBLEMS = [
    *(Problem(case, 128, ranks=ranks) for case in _AMREX_PROBLEM_TYPES for ranks in (1, 2)),
    Problem("poisson", 256, levels=1),
    Problem("poisson", 128, box=16),
    Problem("poisson", 32),
]


def _run_amrex(program: str, problem: Problem, box: int) -> tuple[float, float, int]:
    """Its solve time, its largest error on any level, and the box size."""
    arguments = (
        f"composite_solve=1 verbose=1 linop_maxorder=3 prob_type={_AMREX_PROBLEM_TYPES[problem.case]} "
        f"n_cell={problem.size} max_level={problem.levels - 1} max_grid_size={box}"
    )
    with tempfile.TemporaryDirectory() as directory:
        output = launch([program, *arguments.split()], problem.ranks, directory)
    seconds, errors = re.search(r"Solve = (\S+)", output), re.findall(r"max-norm error: (\S+)", output)
    if seconds is None or not errors:
        sys.exit(f"{program} printed no solve time or error; is it AMReX's ABecLaplacian_C test?\n{output[-2000:]}")
    return float(seconds[1]), max(map(float, errors)), box


def _better_box(program: str, problem: Problem) -> int:
    boxes = {problem.box} if problem.box else {min(box, problem.size) for box in (64, max(problem.size, 128))}
    return min(_run_amrex(program, problem, box) for box in boxes)[2] if len(boxes) > 1 else boxes.pop()


def _row(problem: Problem, options: Namespace) -> dict[str, object]:
    case, size, levels, ranks, box = problem
    settings = [cube(size)] + [UNIFORM] * (levels == 1) + [f"mesh.max_box={box}"] * bool(box)
    their_box, ours, theirs = options.amrex and _better_box(options.amrex, problem), [], []
    for _ in range(options.pairs):
        ours.append(run_once(case, *settings, ranks=ranks))
        theirs += [_run_amrex(options.amrex, problem, their_box)] if options.amrex else []
    solves, setups = (np.array([run["seconds"][stage] for run in ours]) for stage in ("solve", "setup"))
    row = {
        "problem": f"{case}, {levels} x {size}^3" + f", {box}^3 boxes" * bool(box),
        "ranks": ranks,
        "cycles": ours[0]["cycles"],
        "error": f"{ours[0]['fields']['u']['error_max']:.3e}",
        "set-up s": f"{np.median(setups):.3f}",
        "solve s": f"{np.median(solves):.3f}",
    }
    if not theirs:
        return row
    seconds = np.array([each[0] for each in theirs])
    row |= {"AMReX error": f"{theirs[0][1]:.3e}", "AMReX box": their_box, "AMReX s": f"{np.median(seconds):.3f}"}
    return row | {
        "speed-up": median_and_range(seconds / solves),
        "with set-up": median_and_range(seconds / (setups + solves)),
    }


def beside_amrex(options: Namespace) -> str:
    rows = [_row(problem, options) for problem in ([Problem("poisson", 16)] if options.quick else _PROBLEMS)]
    peer = "AMReX is given its faster box size." if options.amrex else "Give --amrex to time AMReX beside it."
    note = f"To rtol 1e-10. Medians of {options.pairs} pairs of runs, with the range in brackets. {peer}"
    return table("A steady solve, beside AMReX MLMG", note, rows)


def _poisson_matrix(size: int) -> sparse.csr_matrix:
    """amrmg's operator on the unit cube: seven points, and a parabola through each Dirichlet wall."""
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(size, size)).tolil()
    line[0, 0] = line[-1, -1] = 4
    line[0, 1] = line[-1, -2] = -4 / 3
    return sparse.csr_matrix(sparse.kronsum(sparse.kronsum(line, line), line) * size**2)


def beside_pyamg(options: Namespace) -> str:
    import pyamg

    size = 12 if options.quick else 64
    matrix, values = _poisson_matrix(size), np.random.default_rng(0).random((size,) * 3)

    def ours() -> tuple[float, float, int, np.ndarray]:
        mesh = amrmg.Hierarchy([0] * 3, [1] * 3, [size] * 3, max_box=size)
        (patch,), source = mesh.levels[0].patches, amrmg.Field(mesh)
        source[patch] = values
        result = amrmg.Solver(amrmg.Equation(boundary=amrmg.Dirichlet(0)), mesh).solve(source=source)
        return result.seconds["setup"], result.seconds["solve"], result.cycles, result.solution[patch].ravel()

    def theirs(build: object) -> tuple[float, float, int, np.ndarray]:
        started, residuals = time.perf_counter(), []
        solver = build(matrix)
        built = time.perf_counter()
        solution = solver.solve(values.ravel(), tol=1e-10, accel="gmres", residuals=residuals)
        return built - started, time.perf_counter() - built, len(residuals) - 1, solution

    solvers = {
        "amrmg": ours,
        "PyAMG Ruge-Stuben, GMRES": lambda: theirs(pyamg.ruge_stuben_solver),
        "PyAMG smoothed aggregation, GMRES": lambda: theirs(pyamg.smoothed_aggregation_solver),
    }
    rows = []
    for name, solve in solvers.items():
        setup, seconds, cycles, solution = min((solve() for _ in range(options.repeats)), key=lambda run: run[1])
        residual = abs(values.ravel() - matrix @ solution).max() / values.max()
        times = {"set-up s": f"{setup:.3f}", "solve s": f"{seconds:.3f}"}
        rows.append({"solver": name, "cycles": cycles, **times, "residual": f"{residual:.1e}"})
    note = f"Poisson on {size}^3 with a random source. Every relative max-norm residual is taken with the same matrix."
    return table("Beside PyAMG", note, rows)
