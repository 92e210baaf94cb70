"""One box of a hierarchy, with its owner and its relatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.box import Box
from amrmg.geometry.boxes import vector
from amrmg.geometry.domain import Domain
from amrmg.mesh.layout import LevelLayout


@dataclass(frozen=True, eq=False)
class PatchTree:
    """What the patches of one hierarchy share. It refers to none of them, so a dropped mesh is freed at once."""

    domain: Domain
    layouts: tuple[LevelLayout, ...]
    ratio: NDArray[np.int64]

    def shape(self, level: int) -> NDArray[np.int64]:
        return vector(self.domain.cells) * self.ratio**level

    def spacing(self, level: int) -> NDArray[np.float64]:
        sides = [high - low for low, high in zip(self.domain.lower, self.domain.upper, strict=True)]
        return np.array([*sides, 1.0, 1.0][:3], dtype=np.float64) / self.shape(level)


@dataclass(frozen=True, repr=False)
class Patch:
    """Box number `index` of level number `level`. Patches that name the same box of one hierarchy are equal."""

    level: int
    index: int
    _tree: PatchTree

    @property
    def box(self) -> Box:
        start, stop = self._tree.layouts[self.level].boxes[self.index, :, : self._tree.domain.dimension]
        return Box(start.tolist(), (stop - 1).tolist())

    @property
    def owner(self) -> int:
        """The rank that holds this patch's data."""
        return int(self._tree.layouts[self.level].owners[self.index])

    @property
    def parent(self) -> Patch | None:
        """The one patch of the next coarser level that contains this one."""
        if self.level == 0:
            return None
        return Patch(self.level - 1, int(self._tree.layouts[self.level].parents[self.index]), self._tree)

    @property
    def children(self) -> tuple[Patch, ...]:
        finer = self.level + 1
        if finer == len(self._tree.layouts):
            return ()
        indices = self._tree.layouts[finer].children_of(self.index)
        return tuple(Patch(finer, index, self._tree) for index in indices.tolist())

    def centres(self) -> tuple[NDArray[np.float64], ...]:
        """The coordinates of the cell centres, or nodes: one array per axis, which broadcast to [i, j, k]."""
        start, stop = self._tree.layouts[self.level].boxes[self.index]
        spacing = self._tree.spacing(self.level)
        on_nodes = self._tree.domain.centering == "node"
        along_axes = [
            low + (np.arange(start[axis], stop[axis] + on_nodes) + 0.5 * (not on_nodes)) * spacing[axis]
            for axis, low in enumerate(self._tree.domain.lower)
        ]
        return tuple(np.meshgrid(*along_axes, indexing="ij", sparse=True))

    def __repr__(self) -> str:
        return f"Patch(level={self.level}, index={self.index}, box={self.box}, owner={self.owner})"
