"""What follows from one level's blocks alone. Solvers share it, and a regrid that leaves the level alone keeps it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from amrmg.geometry.boxes import Vector
from amrmg.parallel.copy_plan import CopyPlan
from amrmg.spaces.layout import Layout
from amrmg.spaces.metric import Metric
from amrmg.spaces.pairing import Pairing, grown, side_slabs
from amrmg.spaces.transfer import Transfer

Derived = TypeVar("Derived")


class Space:
    """A layout with its metric and ghost exchanges, and the tables and coarser grids that others derive from it."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.metric = Metric(layout)
        self.neighbours = Pairing(layout, layout)
        self.ghost_slabs = side_slabs(layout.grid.dimension, int(layout.ghosts[0]))
        self._derived: dict[Hashable, Any] = {}
        self._to_coarser: Transfer | None = None

    def exchange(self, components: int = 1, *, corners: bool = False) -> CopyPlan:
        """Fills the ghosts that mirror cells of this level: across faces, or with `corners` all round each block."""
        return self.derived(("exchange", components, corners), lambda: self._plan_exchange(components, corners))

    def _plan_exchange(self, components: int, corners: bool) -> CopyPlan:
        pairs = self.neighbours
        if components > 1:
            return self.exchange(corners=corners).stacked(components, self.layout.size)
        if corners:
            return pairs.plan(grown(self.layout.ghosts), chosen=(pairs.first != pairs.second) | pairs.shift.any(axis=1))
        return pairs.plan(self.ghost_slabs)

    def derived(self, key: Hashable, build: Callable[[], Derived]) -> Derived:
        """`build` must not communicate. Its result must not refer to this space, which is then freed with its mesh."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def transfer_to(self, coarser: Layout, ratio: Vector) -> Transfer:
        """To the next level of the hierarchy, which a regrid may have changed."""
        if self._to_coarser is None or self._to_coarser.coarse is not coarser:
            self._to_coarser = Transfer(self.layout, coarser, ratio)
        return self._to_coarser
