"""More ranks and more threads on this machine."""

from __future__ import annotations

from argparse import Namespace

from launching import cube, fastest, shaped, solve_seconds
from report import table

from amrmg.parallel.communicator import usable_cores


def _counts(options: Namespace) -> list[int]:
    most = options.ranks or min(usable_cores(), 2 if options.quick else 1024)
    return [2**power for power in range(most.bit_length())]


def _grown(size: int, ranks: int) -> list[str]:
    """Settings that double the domain along z, y and x in turn."""
    doublings = ranks.bit_length() - 1
    return shaped([size * 2 ** ((doublings + axis) // 3) for axis in range(3)], size)


def strong_and_weak(options: Namespace) -> str:
    size = 16 if options.quick else 128
    alone, rows = solve_seconds(fastest(options.repeats, "poisson", cube(size))), []
    for ranks in _counts(options):
        strong = solve_seconds(fastest(options.repeats, "poisson", cube(size), ranks=ranks))
        weak = solve_seconds(fastest(options.repeats, "poisson", *_grown(size, ranks), ranks=ranks))
        rows.append(
            {
                "ranks": ranks,
                "strong s": f"{strong:.3f}",
                "strong efficiency": f"{alone / strong / ranks:.0%}",
                "weak s": f"{weak:.3f}",
                "weak efficiency": f"{alone / weak:.0%}",
            }
        )
    return table("Scaling", f"Poisson on 3 x {size}^3 cells: in all (strong), and for each rank (weak).", rows)


def threads(options: Namespace) -> str:
    size, rows = 16 if options.quick else 128, []
    for case in ("poisson",) if options.quick else ("poisson", "variable"):
        times = {n: solve_seconds(fastest(options.repeats, case, cube(size), threads=n)) for n in _counts(options)}
        rows += [
            {"problem": case, "threads": count, "solve s": f"{seconds:.3f}", "speed-up": f"{times[1] / seconds:.2f}"}
            for count, seconds in times.items()
        ]
    return table("Threads", f"One rank, 3 x {size}^3 cells.", rows)
