"""How often a rank waits for the network. Run as a program, it prints the counts of its own ranks."""

from __future__ import annotations

import json
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from embedding import filled
from launching import launch
from report import table

import amrmg

_SPECIES = 9
_RATE = "50*Y*exp(-10*(1 - T)/(1 - 0.8*(1 - T)))"


def _counts() -> list[tuple[str, float, float]]:
    mesh = amrmg.Hierarchy([0] * 3, [1] * 3, [16] * 3, refine=[amrmg.Refinement(1, [0.25] * 3, [0.75] * 3)], max_box=8)
    comm, found = mesh.comm, []

    def count(name: str, work: Callable[[], object], times: int = 1) -> None:
        before = np.array([comm.waits - comm.reductions, comm.reductions])
        work()
        found.append((name, *((np.array([comm.waits - comm.reductions, comm.reductions]) - before) / times).tolist()))

    faces, source = filled(amrmg.FaceField, mesh), filled(amrmg.Field, mesh)
    solver = amrmg.Solver(amrmg.Equation(diffusion=faces, reaction=10, boundary=amrmg.Dirichlet(0)), mesh)
    marks = []
    result = solver.solve(source=source)
    solver.fluxes(result.solution)
    for cycles in (2, 3):
        brief = amrmg.Solver(amrmg.Equation(source=source, boundary=amrmg.Dirichlet(0)), mesh, max_cycles=cycles)
        count("", lambda brief=brief: _unfinished(brief))
        marks.append(found.pop()[1:])
    found.append(("one cycle with its residual", *np.subtract(marks[1], marks[0]).tolist()))
    count("update", solver.update)
    count(f"solve in {result.cycles} cycles", lambda: solver.solve(source=source))
    count("fluxes", lambda: solver.fluxes(result.solution))

    def species(number: int) -> None:
        u, fluxes = ([kind(mesh) for _ in range(number)] for kind in (amrmg.Field, amrmg.FaceField))
        for unknown in u:
            unknown.load([[np.ones(box.shape) for box in own] for own in mesh.local_boxes])
        arguments = {"fluxes": fluxes, "diffusion": [filled(amrmg.FaceField, mesh) for _ in u]}
        count(
            f"solve_each of {number}, per species", lambda: solver.solve_each(u, [source] * number, **arguments), number
        )

    for number in (1, _SPECIES, _SPECIES):  # the first call for many also builds their operators
        species(number)
    del found[-2]

    closed, burnt = amrmg.Neumann(0), "0.5*(1 - tanh(sqrt(x**2 + y**2) - 4))"
    flame = [
        amrmg.Equation(name="T", source=_RATE, initial=burnt, boundary=closed),
        amrmg.Equation(name="Y", source=f"-{_RATE}", initial=f"1 - {burnt}", boundary=closed),
    ]
    square, adapt = amrmg.Hierarchy([0, 0], [32, 32], [64, 64]), amrmg.Adapt(indicator=f"{_RATE} > 0.02", max_level=2)
    stepper = amrmg.Stepper(flame, square, amrmg.Time(end=10, rtol=1e-3), adapt=adapt)
    stepper.advance(1)
    count("a step of a 2D flame on three levels", lambda: [stepper.step() for _ in range(10)], 10)
    return found


def _unfinished(solver: amrmg.Solver) -> None:
    with suppress(amrmg.ConvergenceError):
        solver.solve()


def rounds_and_reductions(options: Namespace) -> str:
    ranks = min(options.ranks or 2, 2)
    with tempfile.TemporaryDirectory() as directory:
        counts = json.loads(launch([sys.executable, __file__], ranks, directory))
    rows = [{"work": name, "rounds": f"{rounds:.0f}", "reductions": f"{sums:.0f}"} for name, rounds, sums in counts]
    note = (
        f"Rank 0 of {ranks}, on two levels of 16^3 but for the flame. A round is one wait for the messages of all "
        "neighbours. Each round and each reduction costs the network's latency."
    )
    return table("Waiting for the network", note, rows)


if __name__ == "__main__":
    figures = _counts()
    if amrmg.Hierarchy([0], [1], [2]).comm.rank == 0:
        print(json.dumps(figures))
