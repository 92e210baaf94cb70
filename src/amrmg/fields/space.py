"""What follows from one level's blocks alone. Solvers share it, and a regrid that leaves the level alone keeps it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from amrmg.fields.layout import Layout
from amrmg.fields.pairing import Pairing, side_slabs
from amrmg.fields.transfer import Transfer
from amrmg.geometry.boxes import Vector

Derived = TypeVar("Derived")


class Space:
    """A layout with its ghost exchange, and with the tables and coarser grids that others have derived from it."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.neighbours = Pairing(layout, layout)
        self.ghost_slabs = side_slabs(layout.grid.dimension, int(layout.ghosts[0]))
        self.exchange = self.neighbours.plan(self.ghost_slabs)
        self._derived: dict[Hashable, Any] = {}
        self._to_coarser: Transfer | None = None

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
