"""Measure amrmg and print the figures as Markdown tables. Run it on an idle machine.

python parallel/benchmarks/run.py [--amrex PROGRAM] [--side-by-side PROGRAM] [--advection 2D 3D] [--quick] [SECTION...]
"""

from __future__ import annotations

import argparse
import os
import shutil
import time
from importlib import import_module
from pathlib import Path

# Section: its module, which is imported only once the BLAS threads are limited, and its function there.
SECTIONS = {
    "host": ("host", "step_and_regrid"),
    "amrex": ("peers", "beside_amrex"),
    "vortex": ("vortex", "beside_amrex"),
    "pyamg": ("peers", "beside_pyamg"),
    "sizes": ("costs", "other_sizes"),
    "memory": ("costs", "memory_and_growth"),
    "startup": ("costs", "start_up"),
    "bandwidth": ("bandwidth", "cycle_beside_triad"),
    "scaling": ("scaling", "strong_and_weak"),
    "latency": ("latency", "rounds_and_reductions"),
    "threads": ("scaling", "threads"),
    "flame": ("flame", "beside_uniform_grid"),
    "frozen": ("coarse_steps", "saving_and_error"),
    "order": ("order", "time_against_error"),
    "partition": ("large_runs", "partitioners"),
    "plans": ("large_runs", "plans"),
    "projection": ("large_runs", "projection"),
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--amrex", metavar="PROGRAM", help="AMReX's ABecLaplacian_C test program, built with MPI")
    parser.add_argument("--side-by-side", metavar="PROGRAM", help="side_by_side.cpp, linked with AMReX and amrmg")
    parser.add_argument("--advection", nargs=2, metavar=("2D", "3D"), help="its Advection_AmrCore, beside `inputs`")
    parser.add_argument("--pairs", type=int, default=5, metavar="N", help="runs beside AMReX for each median (5)")
    parser.add_argument("--quick", action="store_true", help="tiny problems, once each: shows only that it all runs")
    parser.add_argument("--repeats", type=int, default=2, metavar="N", help="report the best of N runs (default 2)")
    parser.add_argument("--ranks", type=int, metavar="N", help="the most ranks to scale to (default: the cores)")
    parser.add_argument("--latency", type=float, default=2.0, metavar="MICROSECONDS", help="for the projection (2)")
    parser.add_argument("--bandwidth", type=float, default=1.0, metavar="GB/S", help="per rank, likewise (1)")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"there is no section '{unknown[0]}'; choose from {', '.join(SECTIONS)}")
    for name in ("repeats", "pairs", "ranks", "latency", "bandwidth"):
        if getattr(options, name) is not None and not getattr(options, name) > 0:
            parser.error(f"--{name} must be positive")

    def located(flag: str, program: str) -> str:
        return str(Path(shutil.which(program) or parser.error(f"{flag}: {program} is not a program")).absolute())

    options.amrex = options.amrex and located("--amrex", options.amrex)
    options.side_by_side = options.side_by_side and located("--side-by-side", options.side_by_side)
    options.advection = [located("--advection", program) for program in options.advection or ()]
    if options.quick:
        options.repeats = options.pairs = 1
    return options


def main() -> None:
    options = parse_arguments()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    from report import describe_machine

    print(describe_machine(options.quick), flush=True)
    for name in options.sections or SECTIONS:
        module, function = SECTIONS[name]
        started = time.perf_counter()
        text = getattr(import_module(module), function)(options)
        print(f"\n{text}\n\n<!-- section {name}: {time.perf_counter() - started:.0f} s -->", flush=True)


if __name__ == "__main__":
    main()
