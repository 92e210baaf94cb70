"""The values next to a cell on its own level, whichever block or rank holds them."""

from __future__ import annotations

import numpy as np

from amrmg.geometry.boxes import Indices
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import OWN, STRIDE
from amrmg.spaces.grid import Floats
from amrmg.spaces.level_storage import LevelStorage


class Neighbours:
    """Of an array on one level. Building this is collective."""

    def __init__(self, level: LevelStorage, array: Doubles) -> None:
        self._layout, self.values = level.layout, level.layout.zeros()
        self.values[:] = np.where(level.flags & OWN, array, np.nan)
        level.exchange.run(self.values, self.values)

    def rises(self, addresses: Indices, axis: int) -> tuple[Floats, Floats]:
        """From these cells to the one below and the one above. NaN where the level has no active cell there."""
        strides, own = self._layout.blocks[self._layout.block_at(addresses), STRIDE + axis], self.values[addresses]
        return self.values[addresses - strides] - own, self.values[addresses + strides] - own
