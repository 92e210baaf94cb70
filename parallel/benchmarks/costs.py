"""Time and memory per cell across sizes, and start-up time."""

from __future__ import annotations

import tempfile
from argparse import Namespace

from launching import UNIFORM, cube, fastest, nanoseconds_per_cell, run_once, shaped, solve_seconds
from report import table


def other_sizes(options: Namespace) -> str:
    shapes = [(24, 16)] if options.quick else [(128, 128, 128), (120, 120, 120), (200, 104, 72), (1024, 1024)]
    rows = []
    for shape in shapes:
        summary = fastest(options.repeats, "poisson" if len(shape) == 3 else "poisson_2d", *shaped(shape, max(shape)))
        rows.append(
            {
                "cells per level": " x ".join(map(str, shape)),
                "cycles": summary["cycles"],
                "solve s": f"{solve_seconds(summary):.3f}",
                "ns per cell": nanoseconds_per_cell(summary),
            }
        )
    return table("Other sizes", "The three-level Poisson problem on one rank.", rows)


def memory_and_growth(options: Namespace) -> str:
    base, *sizes = (16, 32) if options.quick else (32, 128, 280)
    rows = []
    for case in ("poisson",) if options.quick else ("poisson", "variable"):
        small = fastest(options.repeats, case, cube(base))
        for size in sizes:
            summary = fastest(1 if size == sizes[-1] else options.repeats, case, cube(size))
            more_bytes, more_cells = (summary[key] - small[key] for key in ("peak_memory_bytes", "cells"))
            rows.append(
                {
                    "problem": f"{case}, 3 x {size}^3",
                    "cells": f"{summary['cells']:,}",
                    "peak MB": f"{summary['peak_memory_bytes'] / 1e6:,.0f}",
                    "bytes per cell": f"{more_bytes / more_cells:.1f}",
                    "set-up ns per cell": f"{1e9 * summary['seconds']['setup'] / summary['cells']:.1f}",
                    "solve ns per cell": nanoseconds_per_cell(summary),
                }
            )
    note = f"One rank. Bytes per cell are the growth of the peak resident memory from 3 x {base}^3."
    return table("Memory and growth", note, rows)


def start_up(options: Namespace) -> str:
    case = "poisson", cube(32), UNIFORM
    fastest(options.repeats, "poisson", cube(16))  # fills the cache
    runs = {"warm": min((run_once(*case) for _ in range(options.repeats)), key=lambda run: run["seconds"]["wall"])}
    if not options.quick:
        with tempfile.TemporaryDirectory() as empty:
            runs["empty"] = run_once(*case, NUMBA_CACHE_DIR=empty)
    rows = [
        {"kernel cache": name} | {f"{part} s": f"{run['seconds'][part]:.2f}" for part in ("compile", "wall")}
        for name, run in runs.items()
    ]
    return table("Start-up", "`amrmg run` on 32^3 cells, from the start of the process to its end.", rows)
