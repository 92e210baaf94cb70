"""What point values miss of a source's integral where it is resolved, but only just.

The errors of neighbouring cells cancel over a bell. Over a decay that starts at a wall, a jump or a kink, they add up.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from amrmg.geometry.boxes import Indices, list_cells
from amrmg.kernels.tables import UNCOVERED
from amrmg.rough.data import Datum
from amrmg.rough.frame import Frame
from amrmg.rough.search import as_boxes
from amrmg.spaces.grid import Floats
from amrmg.spaces.storage import Storage


@dataclass(frozen=True)
class Tails:
    """Of one datum on one level, covered or not."""

    share: float  # of the datum's integral, by which the sum over this level's cells is off
    addresses: Indices
    errors: Floats  # of this rank's cells, over the largest on any rank

    def beyond(self, allowed: float) -> Indices:
        """The cells to refine, so that those left are off by about the `allowed` share."""
        if self.share <= allowed:
            return self.addresses[:0]
        # A power of two does not depend on how the ranks' sums were rounded.
        return self.addresses[self.errors >= 2.0 ** math.floor(math.log2(allowed / self.share))]


def tails_of(datum: Datum, storage: Storage) -> list[Tails]:
    """For each level. Collective."""
    own = [_midpoint_errors(datum, storage, level) for level in range(len(storage.layouts))]
    sums = [(integral, errors.sum(), abs(errors).max(initial=0)) for _, errors, integral in own]
    integrals, nets, largest = np.array(storage.comm.allgather(sums)).T
    return [
        Tails(abs(net.sum()) / (integrals.sum() or np.inf), addresses, abs(errors) / (most.max() or 1.0))
        for (addresses, errors, _), net, most in zip(own, nets, largest, strict=True)
    ]


def _midpoint_errors(datum: Datum, storage: Storage, level: int) -> tuple[Indices, Floats, float]:
    """The cells' addresses, h^2 f''/24 times their volumes, and the integral of |f| over the uncovered ones."""
    layout = storage.layouts[level]
    grid, frame = layout.grid, Frame(layout.grid, datum.term.scope.scalars)
    boxes, blocks = datum.boxes(layout)
    cells, origin = list_cells(boxes)
    addresses, (low, high) = layout.address(blocks[origin], cells), datum.corners(grid, as_boxes(cells))
    centres, power = (low + high) / 2, grid.domain.radial_power
    volumes, bends = grid.spacing[datum.axes].prod() * centres[0] ** power, np.zeros(len(cells))
    with np.errstate(all="ignore"):
        for axis in datum.axes:
            slope = frame.slope(datum.form, axis)
            bends += frame.values(frame.slope(slope, axis), centres) * grid.spacing[axis] ** 2
            if power and axis == 0:
                bends += 2 * power * frame.values(slope, centres) / centres[0] * grid.spacing[0] ** 2
        errors, sizes = (
            np.nan_to_num(each * volumes, posinf=0, neginf=0)
            for each in (bends / 24, abs(frame.values(datum.form, centres)))
        )
    return addresses, errors, float(sizes[storage.levels[level].flags[addresses] & UNCOVERED > 0].sum())
