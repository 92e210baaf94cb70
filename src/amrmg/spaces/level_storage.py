"""One level within its hierarchy: its space, and the flags that tell which of its cells finer ones cover."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Boxes, Vector, grow, intersect
from amrmg.geometry.search import periodic_overlaps
from amrmg.kernels.compiled import Bytes, Doubles
from amrmg.kernels.regions import flag_regions
from amrmg.kernels.tables import COVERED, SHADED, SHARED, UNCOVERED
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import regions_in
from amrmg.spaces.space import Space

KEEP_ALL = 255


def flag_under(layout: Layout, flags: Bytes, boxes: Boxes, keep: int, raised: int, *, ghosts: bool) -> None:
    """Change the flags of this rank's stored cells that lie in any of `boxes`."""
    stored = grow(layout.own_boxes, layout.ghosts * ghosts)
    block, box, shift = periodic_overlaps(stored, boxes, layout.grid.period)
    flag_regions(regions_in(layout, block, intersect(stored[block], boxes[box] + shift[:, None])), flags, keep, raised)


class LevelStorage:
    """`covered` lists the cells under the next finer level of the composite grid, whose levels differ by `ratio`."""

    def __init__(self, space: Space, covered: Boxes, ratio: Vector) -> None:
        self.space, self.layout, self.exchange = space, space.layout, space.exchange()
        self.covered, self.ratio = covered, ratio

    def share_ghosts(self, array: Doubles) -> None:
        self.exchange.run(array, array)

    @cached_property
    def flags(self) -> Bytes:
        layout = self.layout
        flags: NDArray[np.uint8] = layout.zeros(np.uint8)
        flag_regions(regions_in(layout, np.arange(len(layout.mine)), layout.own_boxes), flags, 0, UNCOVERED)
        flag_regions(self.exchange.incoming, flags, 0, SHARED)
        if len(self.covered):
            flag_under(layout, flags, self.covered, 0, COVERED, ghosts=False)
            flag_under(layout, flags, self.covered, KEEP_ALL, SHADED, ghosts=True)
        return flags
