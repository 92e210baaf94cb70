"""Copying a level between two layouts that differ only in their ghosts."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from amrmg.fields.views import stored_boxes
from amrmg.kernels.compiled import Doubles, Table
from amrmg.kernels.regions import copy_regions
from amrmg.kernels.tables import SOURCE
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import locate, regions_in

# For copies into a layout, by the ghosts of the other and the axis of the faces.
_REGIONS: WeakKeyDictionary[Layout, dict[tuple[int, int | None], Table]] = WeakKeyDictionary()


def copy_level(theirs: Layout, source: Doubles, ours: Layout, target: Doubles, face_axis: int | None = None) -> None:
    """Copy cells or faces between two layouts of the same blocks."""
    if source is target:
        return
    known, key = _REGIONS.setdefault(ours, {}), (int(theirs.ghosts[0]), face_axis)
    if key not in known:
        blocks, boxes = np.arange(len(ours.mine)), stored_boxes(ours.own_boxes, ours.grid, face_axis)
        known[key] = regions_in(ours, blocks, boxes)
        locate(known[key], SOURCE, theirs, blocks, boxes[:, 0])
    copy_regions(known[key], source, target)
