"""Maxima and minima of a solution that lie between its cell centres.

Where the scheme is all but exact, as on a parabola, coarse cells meet any tolerance. Yet `max()` misses the summit.
"""

from __future__ import annotations

import numpy as np

from amrmg.fields.field import Field, contents
from amrmg.geometry.boxes import Indices
from amrmg.kernels.tables import OWN, UNCOVERED
from amrmg.spaces.activity import Mask
from amrmg.spaces.grid import Floats
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.neighbours import Neighbours

_NEAR = 0.1  # of the range; no parabola is fitted to cells further than this from an extreme
_REACH = 1.6  # cells; that of the second cell from a wall or a patch's side takes in the first


def tags_at_summits(field: Field, allowed: float) -> list[Mask]:
    """By level, the cells whose parabolas pass the field's extremes by more than is `allowed`. Collective."""
    (storage, arrays), least, most = contents(field), field.min(), field.max()
    tags = [layout.zeros(np.bool_) for layout in storage.layouts]
    for level, array, marked in zip(storage.levels, arrays, tags, strict=True):
        around, axes = Neighbours(level, array), range(level.layout.grid.dimension)
        for sign, extreme in ((1, most), (-1, least)):
            is_near = abs(around.values - extreme) < _NEAR * (most - least)
            cells = np.flatnonzero(is_near & (level.flags & UNCOVERED > 0))
            heights = sign * (around.values[cells] - extreme)
            climbs = [np.maximum(sign * _climb(*around.rises(cells, axis)), 0) for axis in axes]
            if storage.comm.max(bool((heights + sum(climbs) > allowed).any())):
                heights += sum(climbs[axis] * _bends_evenly(level, around, cells, axis) for axis in axes)
                marked[cells[heights > allowed]] = True
    return tags


def _climb(below: Floats, above: Floats) -> Floats:
    """From a cell to the vertex of its parabola, if that is within reach."""
    slope, bend = (above - below) / 2, above + below
    return np.divide(-(slope**2), 2 * bend, out=np.zeros(len(bend)), where=abs(slope) < _REACH * abs(bend))


def _bends_evenly(level: LevelStorage, around: Neighbours, cells: Indices, axis: int) -> Mask:
    """Whether the neighbours' second differences are like the cells' own. At a kink, no parabola tells anything."""
    own, bends = np.flatnonzero(level.flags & OWN), level.layout.zeros()
    bends[own] = np.sum(around.rises(own, axis), axis=0)
    return np.asarray(np.fmax(*np.abs(Neighbours(level, bends).rises(cells, axis))) < abs(bends[cells]) / 2)
