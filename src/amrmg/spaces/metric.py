"""The volumes and face areas of a level's cells, as the tables that kernels read."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from amrmg.geometry.boxes import Indices
from amrmg.kernels.simd import pad
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout


class Metric:
    """Every measure is a product of one factor per axis, so a table has one value per slot of the layout.

    Pairs of tables are for the lower and the upper face of each cell.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._grid = layout, layout.grid

    @cached_property
    def volumes(self) -> Floats:
        return self._layout.per_slot(lambda axis, index: self._grid.measures(axis, index)[2])

    @cached_property
    def unit_weights(self) -> Floats:
        return pad(np.ones(len(self.volumes)))

    @cached_property
    def apertures(self) -> list[Floats]:
        """Face area over cell volume: what turns a flux into a divergence."""
        return [self._layout.per_slot(partial(self._aperture, upper)) for upper in (0, 1)]

    @cached_property
    def conductances(self) -> list[Floats]:
        """Face area over (cell volume * distance between centres)."""
        return [self._layout.per_slot(partial(self._conductance, upper)) for upper in (0, 1)]

    def _aperture(self, upper: int, axis: int, index: Indices) -> Floats:
        *areas, volume = self._grid.measures(axis, index)
        return np.asarray(areas[upper] / volume * (self._grid.period[axis] != 1))

    def _conductance(self, upper: int, axis: int, index: Indices) -> Floats:
        grid = self._grid
        if axis >= grid.dimension or grid.period[axis] == 1:
            return np.zeros(len(index))
        if grid.has_equal_cells(axis):
            return np.full(len(index), 1 / (grid.spacing[axis] * grid.spacing[axis]))
        *areas, volume = grid.measures(axis, index)
        widths = grid.fractions(axis, index) + grid.fractions(axis, index + 2 * upper - 1)
        return np.asarray(areas[upper] / (volume * (widths * (grid.spacing[axis] / 2))))
