"""The layouts and transfers of a whole hierarchy, built once per mesh and shared by its fields and solvers."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from amrmg.fields.grid import Grid
from amrmg.fields.layout import Layout
from amrmg.fields.level_storage import LevelStorage
from amrmg.fields.transfer import Transfer
from amrmg.geometry.algebra import merge
from amrmg.geometry.boxes import coarsen, no_boxes
from amrmg.mesh.hierarchy import Hierarchy


class Storage:
    first = 0  # the level of the first layout
    below: Transfer | None = None  # leads from there to the level under it

    def __init__(self, mesh: Hierarchy, ghosts: int) -> None:
        self.comm, self.ghosts = mesh.comm, ghosts
        self.ratios = [level.ratio for level in mesh.levels]
        self.layouts: list[Layout] = []
        self.block_of_patch = []
        for level in mesh.levels:
            blocks, owners, block_of_patch = merge(level.boxes, level.owners)
            grid = Grid(mesh.domain, np.array(level.shape), np.array(level.spacing), np.ones(3))
            self.layouts.append(Layout(mesh.comm, grid, blocks, owners, ghosts))
            self.block_of_patch.append(block_of_patch)

    @property
    def whole(self) -> Storage:
        """The same with no cell inactive."""
        return self

    @cached_property
    def levels(self) -> list[LevelStorage]:
        covered = [
            coarsen(layout.boxes, ratio) for layout, ratio in zip(self.layouts[1:], self.ratios[1:], strict=True)
        ]
        return [LevelStorage(*pair, self.ratios[-1]) for pair in zip(self.layouts, [*covered, no_boxes()], strict=True)]

    @cached_property
    def transfers(self) -> list[Transfer]:
        """Number n joins level n + 1 to level n."""
        return [Transfer(*step) for step in zip(self.layouts[1:], self.layouts, self.ratios[1:], strict=False)]


class LevelRange(Storage):
    """The levels `first` to `last` of a storage, as if no finer ones existed."""

    def __init__(self, whole: Storage, first: int, last: int) -> None:
        self.comm, self.ghosts, self.first = whole.comm, whole.ghosts, first
        self.ratios, self.layouts = whole.ratios[first : last + 1], whole.layouts[first : last + 1]
        self.block_of_patch = whole.block_of_patch[first : last + 1]
        self.transfers = whole.transfers[first:last]
        self.below = whole.transfers[first - 1] if first else None


_KNOWN: WeakKeyDictionary[Hierarchy, dict[int, Storage]] = WeakKeyDictionary()


def storage_of(mesh: Hierarchy, ghosts: int = 1) -> Storage:
    by_ghosts = _KNOWN.setdefault(mesh, {})
    if ghosts not in by_ghosts:
        by_ghosts[ghosts] = Storage(mesh, ghosts)
    return by_ghosts[ghosts]
