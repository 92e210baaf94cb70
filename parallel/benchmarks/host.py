"""A low-Mach host's step and regrid beside AMReX MLMG, by the program made from side_by_side.cpp."""

from __future__ import annotations

import json
import statistics
import sys
import tempfile
from argparse import Namespace
from typing import Any

from launching import launch
from report import median_and_range, table

_LARGE = "job=projection cells=64 levels=3 steps=2"
_JOBS = [
    ("projection", _LARGE, 1),
    ("projection", _LARGE, 2),
    ("nine species", "job=species cells=32 levels=3 steps=2", 1),
    ("projection, a rank's share at scale", "job=projection cells=16 levels=2 steps=8", 1),
]


def _run(program: str, arguments: str, ranks: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as directory:
        output = launch([program, *arguments.split()], ranks, directory)
    lines = [line for line in output.splitlines() if line.startswith("{")]
    return json.loads(lines[0]) if lines else sys.exit(f"{program} printed no figures:\n{output[-2000:]}")


def step_and_regrid(options: Namespace) -> str:
    title, rows = "A host's step, beside AMReX MLMG", []
    if not options.side_by_side:
        return f"## {title}\n\nLeft out; give --side-by-side."
    for name, arguments, ranks in _JOBS[-1:] if options.quick else _JOBS:
        runs = [_run(options.side_by_side, arguments, ranks) for _ in range(options.pairs)]
        row = {"work": name, "cells": f"{runs[0]['cells']:,}", "boxes": runs[0]["boxes"], "ranks": ranks}
        for phase in ("step", "regrid"):
            row[f"{phase} ms"] = f"{1e3 * statistics.median(run[phase][1] for run in runs):,.1f}"
            row[f"{phase} speed-up"] = median_and_range([run[phase][0] / run[phase][1] for run in runs])
        rows.append(row)
    note = (
        "Both libraries run in one process, on the same arrays, with patches that follow a flame. A step copies in new "
        "coefficients and a rough source, solves to rtol 1e-10, and copies out the solution and its fluxes. A regrid "
        "is a step for which the mesh, the solver and the bindings of the arrays are made anew. AMReX is given the "
        f"better of plain cycles and full multigrid. Medians of {options.pairs} runs, with the range in brackets."
    )
    return table(title, note, rows)
