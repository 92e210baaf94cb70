"""A blob in a vortex that stretches it, reverses, and brings it back at t = 2.

    du/dt + div(velocity u) = 0,   velocity = (-dpsi/dy, dpsi/dx),   psi = sin(pi x)^2 sin(pi y)^2 cos(pi t/2)/pi

The data and the mesh are those of AMReX's Advection_AmrCore test. The scheme is MUSCL-Hancock, of second order.

    mpirun -n 2 python examples/single_vortex.py [--dimension 3] [--cells 128] [--output DIRECTORY]
"""

import argparse
import functools
import json
import math
from pathlib import Path

import numba
import numpy as np

import amrmg

END, COURANT, GHOSTS = 2.0, 0.95, 2
MOST_SPEED = 3 * math.sqrt(3) / 4  # of |velocity_x| + |velocity_y|, at t = 0
REFINE_ABOVE = (1.01, 1.1)  # on levels 0 and 1
# The tags reach far into the blob's tail, so little is lost if it outruns the buffer between two regrids.
REGRIDS = {"max_level": 2, "regrid_every": 16, "buffer": (2, 4), "min_box": 16}


def blob(block, u):
    x, y, *_ = block.centres()
    u[...] = 1 + np.exp(-((x - 0.5) ** 2 + (y - 0.75) ** 2) / 0.01)


def tags(block, u):
    return u[block.inside] > REFINE_ABOVE[block.level]


@numba.njit(cache=True)
def set_velocities(block, t, velocity):
    """On the lower faces of the cells and their ghosts. Differences of psi leave them no divergence."""
    (hx, hy), (nz, ny, nx) = block.spacing[:2], velocity.shape[1:]
    x, y = hx * (block.start[0] - GHOSTS + np.arange(nx + 1)), hy * (block.start[1] - GHOSTS + np.arange(ny + 1))
    along_x, along_y = np.sin(np.pi * x) ** 2 * np.cos(np.pi * t / 2) / np.pi, np.sin(np.pi * y) ** 2
    rise_x, rise_y = np.diff(along_x) / hx, np.diff(along_y) / hy
    for k in range(nz):
        for j in range(ny):
            for i in range(nx):
                velocity[0, k, j, i] = -along_x[i] * rise_y[j]
                velocity[1, k, j, i] = rise_x[i] * along_y[j]
    velocity[2:] = 0


@numba.njit(cache=True)
def limited_slope(before, after):
    """The central difference, unless that would make a new extreme."""
    size = min(abs(before + after) / 2, 2 * min(abs(before), abs(after)))
    return math.copysign(size, before) if before * after > 0 else 0.0


@numba.njit(cache=True)
def muscl_hancock(block, t, dt, work):
    """`work` holds arrays [k, j, i]: u, room for u half a step on, and for the flux and the slope along each axis.

    They are made flat, so that each loop is one long run of vector operations.
    """
    axes, flat = len(block.shape), work.reshape(len(work), -1)
    u, halfway, velocity, slopes = flat[0], flat[1], flat[2 : 2 + axes], flat[2 + axes :]
    strides = (1, work.shape[3], work.shape[3] * work.shape[2])
    set_velocities(block, t + dt / 2, work[2 : 2 + axes])
    for n in range(len(u)):
        halfway[n] = u[n]
    for axis in range(axes):
        s, factor = strides[axis], dt / (4 * block.spacing[axis])
        below, here, above, slope, ahead = u, u[s:], u[2 * s :], slopes[axis, s:], halfway[s:]
        lower, upper = velocity[axis, s:], velocity[axis, 2 * s :]
        for n in range(len(above)):
            slope[n] = limited_slope(here[n] - below[n], above[n] - here[n])
            ahead[n] -= factor * (lower[n] + upper[n]) * slope[n]
    for axis in range(axes):
        s = strides[axis]
        flux, below, above = velocity[axis, s:], halfway, halfway[s:]
        slope_below, slope_above = slopes[axis], slopes[axis, s:]
        for n in range(len(flux)):
            from_below, from_above = below[n] + slope_below[n] / 2, above[n] - slope_above[n] / 2
            flux[n] *= from_below if flux[n] > 0 else from_above


@functools.cache
def memory(bits):
    """Kept, because fresh pages from the system would cost more than the arithmetic."""
    return np.zeros(2**bits)


def fluxes(block, t, dt, u, out):
    size = (2 + 2 * u.ndim) * u.size
    work = memory(size.bit_length())[:size].reshape(-1, *u.T.shape)
    work[0] = u.T
    muscl_hancock(block, t, dt, work.reshape(len(work), -1, u.shape[1], u.shape[0]))
    for flux, found in zip(out, work[2:], strict=False):
        flux[...] = found.T[tuple(slice(GHOSTS, GHOSTS + size) for size in flux.shape)]


def time_step(t, cells):
    """Longer where the vortex is slow, by up to three times."""
    dt = COURANT / cells / MOST_SPEED
    strength = max(abs(math.cos(math.pi * when / 2)) for when in (t, t + 3 * dt))
    return min(dt / max(strength, 1 / 3), END - t)


def mean_error(u):
    start = amrmg.Field(u.mesh)
    amrmg.for_each_block(blob, start, ghosts=0)
    return abs(u - start).integral() / amrmg.Field(u.mesh).assign(1).integral()


def simulate(dimension=2, cells=64, output=None):
    shape = (cells, cells, cells // 8)[:dimension]
    mesh = amrmg.Hierarchy([0] * dimension, (1, 1, 0.125)[:dimension], shape, periodic=True)
    run = amrmg.Subcycler(amrmg.Field(mesh, ghosts=GHOSTS), fluxes, initial=blob, tags=tags, **REGRIDS)
    mass = run.state.integral()
    while run.time < END:
        run.step(time_step(run.time, cells))
        if output and (run.steps % 10 == 0 or run.time == END):
            amrmg.save(output / f"vortex_{run.steps:04}.vtkhdf", {"u": run.state}, time=run.time)
    return run, {"mass_change": run.state.integral() / mass - 1, "error_l1": mean_error(run.state), "steps": run.steps}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    parser.add_argument("--cells", type=int, default=64, help="of level 0 along x and y")
    parser.add_argument("--output", type=Path, metavar="DIRECTORY", help="save every tenth step there")
    run, result = simulate(**vars(parser.parse_args()))
    if run.mesh.comm.rank == 0:
        print(json.dumps(result))
