"""Steep flanks of a source in the last cells before a finer patch or a wall.

Over a whole bell the errors of point values cancel. Where a level holds only the foot of one, they do not.
"""

from __future__ import annotations

import math

import numpy as np

from amrmg.geometry.boxes import Boxes, Indices, count_off, intersect, list_cells, whole
from amrmg.geometry.search import overlaps
from amrmg.kernels.tables import SHADED, STRIDE, UNCOVERED
from amrmg.rough.averages import jump_sets
from amrmg.rough.data import Datum
from amrmg.rough.frame import Frame, Mask, Pieces
from amrmg.rough.search import as_boxes
from amrmg.rough.steepness import Steepness, nonlinear_parts
from amrmg.spaces.grid import Floats
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.pairing import side_slabs
from amrmg.spaces.storage import Storage

# A cell's integral less what its point value makes of it, and its centre.
_Error = tuple[float, tuple[float, ...]]

_STEEP = 0.3  # the limit of `Steepness` that the foot of a bell passes while it holds 1% of the whole
_GAUSS_POINTS = 4
_BATCH = 1 << 11


def missed_share(datum: Datum, storage: Storage) -> tuple[float, tuple[float, ...]]:
    """The share of the datum's integral that point values get wrong in such cells, and the worst place. Collective."""
    levels = range(len(storage.layouts))
    steep_parts = [_steep_parts(datum, storage, level) for level in levels]
    if not any(steep_parts):
        return 0.0, ()
    own = [
        entry for level in levels if steep_parts[level] for entry in _errors(datum, storage, level, steep_parts[level])
    ]
    entries = [entry for part in storage.comm.allgather(own) for entry in part]
    if not (error := abs(math.fsum(error for error, _ in entries))):
        return 0.0, ()
    integral = math.fsum(storage.comm.allgather(sum(_integral(datum, storage, level) for level in levels)))
    return error / (error + integral), max(entries, key=lambda entry: (abs(entry[0]), entry[1]))[1]


def _steep_parts(datum: Datum, storage: Storage, level: int) -> list[Steepness]:
    frame = Frame(storage.layouts[level].grid, datum.term.scope.scalars)
    parts = nonlinear_parts(datum.form, frozenset(datum.term.axes))
    return [each for part in parts if (each := Steepness(frame, part, datum.axes, _STEEP)).is_possible]


def _uncovered_cells(level: LevelStorage, boxes: Boxes, blocks: Indices) -> tuple[Indices, Indices, Indices]:
    """In these boxes of these blocks: their indices, blocks and addresses."""
    cells, origin = list_cells(boxes)
    addresses = level.layout.address(blocks[origin], cells)
    chosen = np.flatnonzero(level.flags[addresses] & UNCOVERED)
    return cells[chosen], blocks[origin[chosen]], addresses[chosen]


def _rims(level: LevelStorage) -> Boxes:
    """Layers of cells, just inside the domain and just outside each covered box."""
    grid = level.layout.grid
    inside, outside = side_slabs(grid.dimension, 0, inside=1), side_slabs(grid.dimension, 1)
    return np.concatenate([inside(whole(grid.shape)), outside(level.covered)]).reshape(-1, 2, 3)


def _last_cells(datum: Datum, storage: Storage, level: int) -> Indices:
    layout, flags = storage.layouts[level], storage.levels[level].flags
    (boxes, blocks), rims = datum.boxes(layout), _rims(storage.levels[level])
    own, rim = overlaps(boxes, rims)
    cells, blocks, addresses = _uncovered_cells(storage.levels[level], intersect(boxes[own], rims[rim]), blocks[own])
    is_last = np.zeros(len(cells), dtype=bool)
    for axis in datum.axes:
        steps = layout.blocks[blocks, STRIDE + axis]
        is_last |= (flags[addresses - steps] | flags[addresses + steps]) & SHADED > 0
        if not layout.grid.is_periodic(axis):
            is_last |= (cells[:, axis] == 0) | (cells[:, axis] == layout.grid.shape[axis] - 1)
    return cells[is_last][np.unique(addresses[is_last], return_index=True)[1]]  # the rims overlap


def _errors(datum: Datum, storage: Storage, level: int, parts: list[Steepness]) -> list[_Error]:
    """Of those last cells in which one of the `parts` is steep."""
    frame, cells = parts[0].frame, _last_cells(datum, storage, level)
    found: list[_Error] = []
    for start in range(0, len(cells), _BATCH):
        low, high = datum.corners(frame.grid, as_boxes(cells[start : start + _BATCH]))
        chosen: Mask = np.any([part.may_be_steep(low, high, least_change=0) for part in parts], axis=0)
        chosen &= ~frame.may_be_cut(jump_sets(datum.term), low, high)
        if chosen.any():
            boxes = Pieces.whole(low[:, chosen], high[:, chosen])
            found += zip(_point_errors(datum, frame, boxes).tolist(), map(tuple, boxes.centres.T.tolist()), strict=True)
    return found


def _point_errors(datum: Datum, frame: Frame, boxes: Pieces) -> Floats:
    pieces = boxes
    for axis in datum.axes:
        pieces = pieces.at_gauss_points(axis, _GAUSS_POINTS)
    with np.errstate(all="ignore"):
        distances = frame.values(datum.form, pieces.centres) - frame.values(datum.form, boxes.centres)[pieces.owner]
        errors = np.nan_to_num(distances * pieces.weight * _volumes(datum, frame, pieces.centres), posinf=0, neginf=0)
    return np.bincount(pieces.owner, errors).astype(float)


def _volumes(datum: Datum, frame: Frame, points: Floats) -> Floats:
    return np.asarray(frame.grid.spacing[datum.axes].prod() * points[0] ** frame.grid.domain.radial_power)


def _integral(datum: Datum, storage: Storage, level: int) -> float:
    """Of the datum's size, by its point values in this rank's uncovered cells."""
    frame = Frame(storage.layouts[level].grid, datum.term.scope.scalars)
    boxes, blocks = datum.boxes(storage.layouts[level])
    # A plane of cells at a time, since lists of all would take more memory than the solver.
    box, number = count_off(boxes[:, 1, 2] - boxes[:, 0, 2])
    planes, total = boxes[box], 0.0
    planes[:, :, 2] = (planes[:, 0, 2] + number)[:, None] + np.arange(2)
    for start in np.unique(planes[:, 0, 2]).tolist():
        chosen = planes[:, 0, 2] == start
        cells = _uncovered_cells(storage.levels[level], planes[chosen], blocks[box[chosen]])[0]
        centres = np.mean(datum.corners(frame.grid, as_boxes(cells)), axis=0)
        total += float(np.nansum(abs(frame.values(datum.form, centres)) * _volumes(datum, frame, centres)))
    return total
