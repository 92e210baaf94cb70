"""Ghosts at walls and at coarse-fine faces, and flux matching.

    inner    cell  |  ghost    outside
      o        o   |    x         O

ghost = cell + gain*outside - own*cell + inner*(cell - inner cell), where `outside` is the wall's datum or the coarse
solution interpolated along the face.
"""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Doubles, Indices, Reals, Table, kernel
from amrmg.kernels.simd import LANES, fma, load, splat, store

# Coarse faces: the uncovered cell's address in the footprint, the steps along the face and into the patch, the
# range of its fine faces, and the range of its interpolation terms.
COARSE_CELL, ALONG, ACROSS, INWARD, FIRST_FACE, FACES, FIRST_TERM, TERMS = range(8)
# A wall that holds u more firmly than this undoes the rounding of its own flux.
_LOOSE_WALL = 1e-3
_NOTABLE_ROUNDING = 1e-11


@kernel()
def fill_ghosts(
    cells: Indices,
    steps: Indices,
    own: Doubles,
    inner: Doubles,
    gain: Doubles,
    outside: Doubles,
    u: Doubles,
    first_wall: int,
    lost: Doubles,
) -> bool:
    """`lost` gets what rounding takes from the step to a wall's ghost, where that matters. Returns whether it does."""
    matters = False
    for n in range(len(cells)):
        cell, step = cells[n], steps[n]
        here = u[cell]
        rise = (gain[n] * outside[n] - own[n] * here) + inner[n] * (here - u[cell - step])
        u[cell + step] = here + rise
        if n >= first_wall:
            rounding = rise - (u[cell + step] - here)
            is_notable = abs(own[n]) < _LOOSE_WALL and abs(rounding) > _NOTABLE_ROUNDING * abs(rise)
            lost[n - first_wall] = rounding if is_notable else 0.0
            matters |= is_notable
    return matters


@kernel("cycle")
def set_ghosts(cells: Indices, steps: Indices, values: Doubles, e: Reals) -> None:
    """Give ghosts these values, or zero if there are none."""
    for n in range(len(cells)):
        e[cells[n] + steps[n]] = values[n] if len(values) else 0.0


@kernel()
def interpolate_along(
    coarse_faces: Table, offsets: Table, weights: Doubles, footprint: Reals, outside: Doubles
) -> None:
    """Each term adds one coarse cell's part to all the fine faces of a coarse face, one per lane."""
    for n in range(len(coarse_faces)):
        cell, along, across = coarse_faces[n, COARSE_CELL], coarse_faces[n, ALONG], coarse_faces[n, ACROSS]
        centre = np.float64(footprint[cell])
        values = splat(0.0, outside)
        for term in range(coarse_faces[n, FIRST_TERM], coarse_faces[n, FIRST_TERM] + coarse_faces[n, TERMS]):
            difference = footprint[cell + offsets[term, 0] * along + offsets[term, 1] * across] - centre
            values = fma(load(weights, term * LANES), difference, values)
        store(outside, coarse_faces[n, FIRST_FACE], values + centre, 0, coarse_faces[n, FACES])


@kernel()
def match_fluxes(
    coarse_faces: Table,
    cells: Indices,
    steps: Indices,
    own: Doubles,
    inner: Doubles,
    gain: Doubles,
    outside: Doubles,
    conductance: Doubles,
    fineness: Doubles,
    u: Reals,
    footprint: Reals,
    mismatch: Reals,
    factor: float,
    with_coarse: bool,
    has_ghosts: bool,
) -> None:
    """What each uncovered coarse cell's residual gains when the fine fluxes replace its own.

    If u `has_ghosts`, the fluxes are read off them. Both levels then see the same rounding, which a good conductor on
    a large offset would otherwise turn into a source.
    """
    for n in range(len(coarse_faces)):
        coarse, first = coarse_faces[n, COARSE_CELL], coarse_faces[n, FIRST_FACE]
        coarse_step = 0.0
        if with_coarse:
            coarse_step = (np.float64(footprint[coarse]) - footprint[coarse + coarse_faces[n, INWARD]]) * fineness[n]
        total = 0.0
        for face in range(first, first + coarse_faces[n, FACES]):
            here = np.float64(u[cells[face]])
            if has_ghosts:
                fine_step = u[cells[face] + steps[face]] - here
            else:
                beyond = gain[face] * outside[face] if with_coarse else 0.0
                fine_step = (beyond - own[face] * here) + inner[face] * (here - u[cells[face] - steps[face]])
            total += conductance[face] * (coarse_step - fine_step)
        mismatch[coarse] = total * factor
