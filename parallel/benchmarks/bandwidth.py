"""How near the smoother comes to the speed of memory."""

from __future__ import annotations

import timeit
from argparse import Namespace
from collections.abc import Callable

import numba
import numpy as np
from report import table

import amrmg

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


def _smoother_cost(size: int, diffusion: object) -> tuple[float, int]:
    """Seconds per cell for one call, and the bytes per cell that one pass over its arrays must move."""
    mesh = amrmg.Hierarchy([0] * 3, [1] * 3, [size] * 3, max_box=size)
    solver = amrmg.Solver(amrmg.Equation(diffusion=diffusion, source=1, boundary=amrmg.Dirichlet(0)), mesh, rtol=0.5)
    solver.solve()
    step = solver._engine.multigrid.cycle.steps[-1]
    level = step.link.fine
    values_moved = 3 + (0 if level.stencil.is_shared else level.stencil.width)
    return _seconds(lambda: step.smoother.smooth(_SWEEPS, (), (), False)) / mesh.cells, values_moved * level.e.itemsize


def smoother_beside_triad(options: Namespace) -> str:
    size = 24 if options.quick else 256
    triad, rows = _triad_bytes_per_second(size**3), []
    for name, diffusion in (("constant", 1), ("variable", "1 + x*y*z")):
        seconds, moved = _smoother_cost(size, diffusion)
        rows.append(
            {
                "coefficients": name,
                "ns per cell and sweep": f"{1e9 * seconds / _SWEEPS:.2f}",
                "bytes per cell": moved,
                "GB/s": f"{moved / seconds / 1e9:.1f}",
                "share of triad": f"{moved / seconds / triad:.0%}",
                "share if counted per sweep": f"{_SWEEPS * moved / seconds / triad:.0%}",
            }
        )
    note = (
        f"One core, {size}^3 cells. A triad `a = b + s*c` moves {triad / 1e9:.1f} GB/s. The smoother makes {_SWEEPS} "
        "red-black sweeps in one pass, which reads the correction, residual and stencil once and writes the correction."
    )
    return table("Memory bandwidth", note, rows)
