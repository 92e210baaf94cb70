"""Ghosts at walls and at coarse-fine faces, and flux matching.

    inner    cell  |  ghost    outside
      o        o   |    x         O

ghost = cell + gain*outside - own*cell + inner*(cell - inner cell), where `outside` is the wall's datum or the coarse
solution interpolated along the face.
"""

from __future__ import annotations

import numpy as np

from amrmg.kernels.addresses import get, put
from amrmg.kernels.compiled import Bytes, Doubles, Indices, Reals, Table, kernel
from amrmg.kernels.simd import LANES, fma, load, prefetch, splat, store
from amrmg.kernels.tables import ON_LEVEL

# Coarse faces: the uncovered cell's address in the footprint, the steps along the face and into the patch, the
# range of its fine faces, and the range of its interpolation terms.
COARSE_CELL, ALONG, ACROSS, INWARD, FIRST_FACE, FACES, FIRST_TERM, TERMS = range(8)
# What flux matching does about ghosts. The first two leave them alone, and the first has zero on the coarse level.
NOTHING_OUTSIDE, NO_GHOSTS, READ_GHOSTS, SET_GHOSTS = range(4)
# A wall that holds u more firmly than this undoes the rounding of its own flux.
_LOOSE_WALL = 1e-3
_NOTABLE_ROUNDING = 1e-11
_AHEAD = 8  # coarse faces, whose scattered cells are asked for early


@kernel()
def fill_ghosts(
    cells: Indices,
    steps: Indices,
    own: Doubles,
    inner: Doubles,
    gain: Doubles,
    outside: Doubles,
    u: Doubles,
    first: int,
    first_wall: int,
    lost: Doubles,
) -> bool:
    """From face `first` on. `lost` gets what rounding takes from the step to a wall's ghost, where that matters.

    Returns whether it does.
    """
    matters = False
    for n in range(max(first, 0), len(cells)):
        cell, step = cells[n], steps[n]
        here = get(u, cell)
        rise = (gain[n] * outside[n] - own[n] * here) + inner[n] * (here - get(u, cell - step))
        put(u, cell + step, here + rise)
        if n >= first_wall:
            rounding = rise - ((here + rise) - here)
            is_notable = abs(own[n]) < _LOOSE_WALL and abs(rounding) > _NOTABLE_ROUNDING * abs(rise)
            lost[n - first_wall] = rounding if is_notable else 0.0
            matters |= is_notable
    return matters


@kernel("fields")
def extrapolate_ghosts(cells: Indices, steps: Indices, flags: Bytes, values: Doubles) -> None:
    """By a line through the two cells inside, if there are two and it keeps the sign."""
    for n in range(len(cells)):
        cell, step = cells[n], steps[n]
        here = get(values, cell)
        change = here - get(values, cell - step) if flags[cell - step] & ON_LEVEL else 0.0
        put(values, cell + step, here + (change if abs(change) <= abs(here) / 2 else 0.0))


@kernel("cycle")
def set_ghosts(ghosts: Indices, values: Doubles, e: Reals) -> None:
    """Give ghosts these values, or zero if there are none."""
    for n in range(len(ghosts)):
        put(e, ghosts[n], values[n] if len(values) else 0.0)


@kernel()
def interpolate_along(
    coarse_faces: Table, offsets: Table, weights: Doubles, footprint: Reals, outside: Doubles
) -> None:
    """Each term adds one coarse cell's part to all the fine faces of a coarse face, one per lane."""
    stop = coarse_faces[-1, FIRST_FACE] + coarse_faces[-1, FACES] if len(coarse_faces) else 0
    for n in range(len(coarse_faces)):
        cell, along, across = coarse_faces[n, COARSE_CELL], coarse_faces[n, ALONG], coarse_faces[n, ACROSS]
        centre, term = get(footprint, cell), np.uint64(coarse_faces[n, FIRST_TERM])
        later = min(n + _AHEAD, len(coarse_faces) - 1)
        prefetch(footprint, coarse_faces[later, COARSE_CELL] + coarse_faces[later, ALONG] + coarse_faces[later, ACROSS])
        values = splat(0.0, outside)
        for _ in range(coarse_faces[n, TERMS]):
            difference = get(footprint, cell + offsets[term, 0] * along + offsets[term, 1] * across) - centre
            values = fma(load(weights, np.int64(term) * LANES), difference, values)
            term += np.uint64(1)
        # Spare lanes land on the next faces, whose turn is yet to come.
        store(outside, coarse_faces[n, FIRST_FACE], values + centre, 0, stop - coarse_faces[n, FIRST_FACE])


@kernel()
def match_fluxes(
    coarse_faces: Table,
    cells: Indices,
    steps: Indices,
    own: Doubles,
    inner: Doubles,
    outside: Doubles,
    conductance: Doubles,
    fineness: Doubles,
    u: Reals,
    footprint: Reals,
    mismatch: Reals,
    factor: float,
    ghosts: int,
) -> None:
    """What each uncovered coarse cell's residual gains when the fine fluxes replace its own.

    The fluxes of a solution are read off its ghosts. Both levels then see the same rounding, which a good conductor on
    a large offset would otherwise turn into a source. At an open face, the gain of a ghost equals `own`.
    """
    for n in range(len(coarse_faces)):
        coarse, face = coarse_faces[n, COARSE_CELL], coarse_faces[n, FIRST_FACE]
        later = min(n + _AHEAD, len(coarse_faces) - 1)
        first, last = coarse_faces[later, FIRST_FACE], coarse_faces[later, FIRST_FACE] + coarse_faces[later, FACES] - 1
        prefetch(u, cells[first] + steps[first])
        prefetch(u, cells[first])
        prefetch(u, cells[last])
        prefetch(u, cells[last] - steps[first])
        coarse_step = total = 0.0
        if ghosts != NOTHING_OUTSIDE:
            coarse_step = (get(footprint, coarse) - get(footprint, coarse + coarse_faces[n, INWARD])) * fineness[n]
        step = steps[face]
        for _ in range(coarse_faces[n, FACES]):
            cell = cells[np.uint64(face)]
            here = get(u, cell)
            if ghosts == READ_GHOSTS:
                fine_step = get(u, cell + step) - here
            else:
                beyond = get(own, face) * get(outside, face) if ghosts != NOTHING_OUTSIDE else 0.0
                fine_step = (beyond - get(own, face) * here) + get(inner, face) * (here - get(u, cell - step))
                if ghosts == SET_GHOSTS:
                    put(u, cell + step, here + fine_step)
                    fine_step = (here + fine_step) - here
            total += get(conductance, face) * (coarse_step - fine_step)
            face += 1
        put(mismatch, coarse, total * factor)
