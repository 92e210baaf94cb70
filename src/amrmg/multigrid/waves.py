"""Marching through a distributed level in the same order as through one block.

Blocks run in *waves*: a block's wave comes after those of all its upstream neighbours, and hands its side cells on.
Values are not handed across a periodic edge, which is where a march starts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from amrmg.geometry.boxes import Boxes, Indices, Vector, count_off
from amrmg.geometry.search import overlaps
from amrmg.kernels.compiled import Doubles, Table
from amrmg.parallel.copy_plan import CopyPlan
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import Pairing, side_slabs


def _wave_numbers(boxes: Boxes, signs: Vector) -> Indices | None:
    """None if some blocks wait for each other in a circle, which three dimensions allow."""
    slabs = side_slabs(3, 1)(boxes)[:, [2 * axis + (signs[axis] < 0) for axis in np.flatnonzero(signs)]]
    slab, upstream = overlaps(slabs.reshape(-1, 2, 3), boxes)
    block, waves = slab // slabs.shape[1], np.zeros(len(boxes), dtype=np.int64)
    waiting = np.ones(len(boxes), dtype=bool)
    while waiting.any():
        blocked = np.bincount(block, minlength=len(boxes)) > 0
        if (blocked == waiting).all():
            return None
        waves += blocked
        waiting, block, upstream = blocked, block[blocked[upstream]], upstream[blocked[upstream]]
    return waves


def _sliced(layout: Layout) -> tuple[Boxes, Indices]:
    """The blocks cut at every block's z faces, which leaves no circles, and the block of each piece."""
    cuts = np.unique(layout.boxes[:, :, 2])
    first, last = np.searchsorted(cuts, layout.boxes[:, :, 2]).T
    block, serial = count_off(last - first)
    pieces = layout.boxes[block]
    pieces[:, 0, 2], pieces[:, 1, 2] = cuts[first[block] + serial], cuts[first[block] + serial + 1]
    return pieces, block


class March:
    """`layout` describes the same storage as the level's, perhaps in smaller blocks."""

    def __init__(self, layout: Layout, pairing: Pairing, signs: Vector) -> None:
        self.signs = signs
        waves = _wave_numbers(layout.boxes, signs)
        if waves is None:
            layout = layout.subdivided(*_sliced(layout))
            pairing, waves = Pairing(layout, layout), _wave_numbers(layout.boxes, signs)
        assert waves is not None
        self.layout = layout
        upstream_sides = [2 * axis + (signs[axis] < 0) for axis in np.flatnonzero(signs)]
        slabs = side_slabs(layout.grid.dimension, int(layout.ghosts[0]))
        source_wave = np.where(pairing.shift.any(axis=1), -1, waves[pairing.second])
        self._waves: list[tuple[Table, CopyPlan]] = []
        for wave in np.union1d(waves[layout.mine], source_wave[source_wave >= 0]):
            plan = pairing.plan(lambda boxes: slabs(boxes)[:, upstream_sides], chosen=source_wave == wave)
            self._waves.append((layout.tiles[waves[layout.mine] == wave], plan))

    def run(self, work: Callable[[Table, Table], None], handed_on: Sequence[Doubles]) -> None:
        """Call work(tiles, blocks) wave by wave."""
        for tiles, plan in self._waves:
            if len(tiles):
                work(tiles, self.layout.blocks)
            for array in handed_on:
                plan.run(array, array)
