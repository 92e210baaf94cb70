"""How near a cycle comes to the speed of memory."""

from __future__ import annotations

import timeit
from argparse import Namespace
from collections.abc import Callable

import numba
import numpy as np
from report import table

import amrmg
from amrmg.solvers.linear_cycles import LinearCycles

_SWEEPS = 2


@numba.njit
def _triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(len(a)):
        a[i] = b[i] + 3.0 * c[i]


def _seconds(work: Callable[[], None]) -> float:
    return min(timeit.repeat(work, number=1, repeat=5))


def _triad_bytes_per_second(length: int) -> float:
    arrays = np.ones((3, length))
    return arrays.nbytes / _seconds(lambda: _triad(*arrays))


def _costs(size: int, diffusion: object) -> dict[str, tuple[float, float]]:
    """By part: its seconds per cell, and the bytes per cell that it must move if each pass reads an array once."""
    mesh = amrmg.Hierarchy([0] * 3, [1] * 3, [size] * 3, max_box=size)
    solver = amrmg.Solver(amrmg.Equation(diffusion=diffusion, source=1, boundary=amrmg.Dirichlet(0)), mesh, rtol=0.5)
    solver.solve()
    multigrid = solver._ready().multigrid
    step, cycles = multigrid.cycle.steps[-1], LinearCycles(multigrid)
    level, single = step.link.fine, step.link.fine.e.itemsize
    stencil, coefficients = (0, 0) if level.stencil.is_shared else (level.stencil.width, 3)
    smoothing = (3 + stencil) * single
    # On the way down the correction starts from zero, so it is not read. The coarser grids add a seventh.
    visits = (2 * smoothing - single + 2 * single / 8) * 8 / 7
    update, residual = 2 * 8 + single, (2 + coefficients) * 8 + 1 + single
    cycles.residual()
    return {
        f"{_SWEEPS} sweeps": (_seconds(lambda: step.smoother.smooth(_SWEEPS, (), (), False)) / mesh.cells, smoothing),
        "whole cycle": (
            _seconds(lambda: (cycles.take_cycle(), cycles.residual())) / mesh.cells,
            visits + update + residual,
        ),
    }


def cycle_beside_triad(options: Namespace) -> str:
    size = 24 if options.quick else 256
    triad = _triad_bytes_per_second(size**3)
    rows = [
        {
            "coefficients": name,
            "part": part,
            "ns per cell": f"{1e9 * seconds:.2f}",
            "bytes per cell": f"{moved:.0f}",
            "GB/s": f"{moved / seconds / 1e9:.1f}",
            "share of triad": f"{moved / seconds / triad:.0%}",
        }
        for name, diffusion in (("constant", 1), ("variable", "1 + x*y*z"))
        for part, (seconds, moved) in _costs(size, diffusion).items()
    ]
    note = (
        f"One core, {size}^3 cells. A triad `a = b + s*c` moves {triad / 1e9:.1f} GB/s. The bytes are the least that "
        "the method can move: one pass for all sweeps of a visit with their transfer, one to add the correction, and "
        "one for the residual in double precision."
    )
    return table("Memory bandwidth", note, rows)
