"""All the boxes that share one cell size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Boxes, Indices, Vector, vector, volumes
from amrmg.mesh.patch import Patch, PatchTree
from amrmg.parallel import balance
from amrmg.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False, repr=False)
class Level:
    """One level of a hierarchy. Its arrays are read-only, equal on all ranks, and always have three axes."""

    index: int
    boxes: Boxes
    """Shape (n, 2, 3): the first cell of each box, and one past its last."""
    owners: Indices
    parents: Indices
    """For each box, the box of the next coarser level that contains it; -1 on level 0."""
    ratio: Vector
    """Cells per cell of the next coarser level; ones on level 0."""
    shape: Vector
    """The whole domain, in cells of this level."""
    period: Vector
    """The shape along periodic axes, and 0 along the others."""
    spacing: NDArray[np.float64]
    _tree: PatchTree
    _comm: Communicator

    @classmethod
    def of(cls, tree: PatchTree, index: int, comm: Communicator) -> Level:
        layout, shape = tree.layouts[index], tree.shape(index)
        ratio = tree.ratio if index else vector([1])
        period = shape * vector(tree.domain.periodic, 0)
        arrays = layout.boxes, layout.owners, layout.parents, ratio, shape, period, tree.spacing(index)
        for array in arrays:
            array.setflags(write=False)
        return cls(index, *arrays, tree, comm)

    @cached_property
    def cells(self) -> int:
        return int(volumes(self.boxes).sum())

    @cached_property
    def imbalance(self) -> float:
        """The most cells that any rank has on this level, over the mean."""
        return balance.imbalance(self.owners, volumes(self.boxes), self._comm.size)

    @cached_property
    def patches(self) -> tuple[Patch, ...]:
        return tuple(Patch(self.index, box, self._tree) for box in range(len(self.boxes)))

    @cached_property
    def local_patches(self) -> tuple[Patch, ...]:
        """The patches that this rank owns."""
        owned = np.flatnonzero(self.owners == self._comm.rank)
        return tuple(Patch(self.index, box, self._tree) for box in owned.tolist())

    def __repr__(self) -> str:
        return f"Level(index={self.index}, boxes={len(self.boxes)}, cells={self.cells})"
