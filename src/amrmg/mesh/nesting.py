"""Growing the regions of the levels until interpolation at every coarse-fine face has the cells it needs.

A level's footprint is the set of coarser cells that it covers. Three rules hold afterwards:

- The coarser level contains the footprint grown by two cells, or more for wide ghosts, as far as the domain reaches.
- No coarse cell is squeezed: one that shares a face with the footprint lies in a run of three uncovered cells
  along each axis of that face, so a parabola can be laid through them.
- No single uncovered cell lies between the footprint and a wall, whose closure needs two.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.geometry.algebra import subtract, union, wrap
from amrmg.geometry.boxes import Boxes, Vector, coarsen, extents, grow, intersect, no_boxes, refine, vector, whole
from amrmg.geometry.domain import Domain
from amrmg.geometry.search import periodic_overlaps

NESTING_WIDTH = 2
_WIDEST_GAP = 2


def nesting_width(ratio: Vector, ghosts: int) -> Vector:
    """The coarse cells under so many ghosts, and one more for their slopes."""
    return np.maximum(-(-ghosts // ratio) + 1, NESTING_WIDTH)


def nest(domain: Domain, ratio: Vector, wanted: Sequence[Boxes], width: Vector | int = NESTING_WIDTH) -> list[Boxes]:
    """The region of every level from 0 up as disjoint boxes, given the cells wanted on levels 1 and up."""
    cells, periodic = vector(domain.cells), vector(domain.periodic, 0)
    regions = []
    support = no_boxes()
    for level in range(len(wanted), 0, -1):
        coarse_shape = cells * ratio ** (level - 1)
        footprint = union(wrap(coarsen(np.concatenate([wanted[level - 1], support]), ratio), coarse_shape, periodic))
        if len(footprint):
            footprint = _fill_gaps(footprint, coarse_shape, coarse_shape * periodic)
            regions.append(refine(footprint, ratio))
            support = grow(footprint, width)
    return [whole(cells), *reversed(regions)]


def _fill_gaps(footprint: Boxes, shape: Vector, period: Vector) -> Boxes:
    if len(footprint) == 1 and not period.any() and (abs(footprint - whole(shape)) != 1).all():
        return footprint
    filled = newest = footprint
    while True:
        gaps = np.concatenate([_gaps_between(newest, filled, shape, period), _gaps_at_walls(filled, shape, period)])
        newest = union(subtract(gaps, filled)[0]) if len(gaps) else gaps
        if not len(newest):
            return footprint if filled is footprint else union(filled)
        filled = np.concatenate([filled, newest])


def _gaps_between(some: Boxes, others: Boxes, shape: Vector, period: Vector) -> Boxes:
    """The narrow spaces where one of `some` faces one of `others`. Third boxes may lie in them."""
    near, other, shift = periodic_overlaps(grow(some, _WIDEST_GAP + 1), others, period)
    # Boxes that face each other have an intersection that is inverted along one axis, and there spans the gap.
    common = intersect(some[near], others[other] + shift[:, None])
    sides = extents(common)
    gaps = np.sort(common[((sides > 0).sum(axis=1) == 2) & (sides.min(axis=1) < 0)], axis=1)
    return wrap(gaps, shape, period) if len(gaps) else gaps


def _gaps_at_walls(footprint: Boxes, shape: Vector, period: Vector) -> Boxes:
    """The narrow spaces between the footprint and a wall that are one cell wide or have more of it beside them."""
    walls = whole(shape)[0]
    distances = np.abs(footprint - walls)
    box, side, axis = ((distances > 0) & (distances <= _WIDEST_GAP) & (period == 0)).nonzero()
    if not len(box):
        return no_boxes()
    gaps, each = footprint[box], np.arange(len(box))
    gaps[each, 1 - side, axis] = gaps[each, side, axis]
    gaps[each, side, axis] = walls[side, axis]
    gaps, origin = subtract(gaps, footprint)
    sideways = axis[origin, None, None] != np.arange(3)
    too_narrow = distances[box, side, axis][origin] == 1
    too_narrow[periodic_overlaps(grow(gaps, sideways), footprint, period)[0]] = True
    return np.asarray(gaps[too_narrow])
