"""NumPy views of a patch's values, as users index them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.errors import InputError
from amrmg.geometry.boxes import Boxes, grow
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.patch import Patch
from amrmg.spaces.grid import Grid
from amrmg.spaces.nodes import with_values
from amrmg.spaces.storage import Storage


def stored_boxes(boxes: Boxes, grid: Grid, face_axis: int | None = None, ghosts: int = 0) -> Boxes:
    """The indices of what these boxes of cells hold: their cells or nodes, with ghosts; or their faces."""
    if face_axis is not None:
        return boxes + np.outer([0, 1], np.arange(3) == face_axis)
    return with_values(grid, grow(boxes, ghosts * grid.used) if ghosts else boxes)


def patch_view(
    mesh: Hierarchy,
    storage: Storage,
    arrays: Sequence[NDArray[Any]],
    patch: Patch,
    face_axis: int | None = None,
    *,
    ghosts: int = 0,
    components: int | None = None,
) -> NDArray[Any]:
    """A patch's cells, or its faces normal to `face_axis`, indexed [i, j, k] and then by any components."""
    level = mesh.levels[patch.level] if isinstance(patch, Patch) and patch.level < len(mesh.levels) else None
    if level is None or patch.index >= len(level.boxes) or level.patches[patch.index] != patch:
        raise InputError(f"a Field is indexed by the patches of its own mesh, not by {patch!r}")
    if patch.owner != mesh.comm.rank:
        raise InputError(f"patch {patch.index} of level {patch.level} lives on rank {patch.owner}, not on this one")
    layout = storage.layouts[patch.level]
    block = layout.local(storage.block_of_patch[patch.level][patch.index])
    box = stored_boxes(level.boxes[patch.index], layout.grid, face_axis, ghosts)
    return layout.window(arrays[patch.level], int(block), box, components)


def block_views(
    storage: Storage, level: int, array: NDArray[Any], face_axis: int | None, ghosts: int, components: int | None
) -> list[NDArray[Any]]:
    """The same for each of this rank's blocks on a level."""
    layout = storage.layouts[level]
    boxes = stored_boxes(layout.own_boxes, layout.grid, face_axis, ghosts)
    return [layout.window(array, block, box, components) for block, box in enumerate(boxes)]
