"""Which cells of a field are inactive, in the forms that files hold."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from amrmg.fields.field import Field, uncovered_cells, wrap
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import UNCOVERED
from amrmg.mesh.patch import Patch
from amrmg.spaces.activity import INACTIVE, NO_REGION, ActiveStorage, has_inactive


def shown_cells(fields: Iterable[Field], patch: Patch) -> NDArray[np.bool_]:
    """The uncovered cells in which any of these fields is active."""
    fields = list(fields)
    shown = uncovered_cells(fields[0], patch)
    if all(has_inactive(field._storage) for field in fields):
        shown &= np.any([field.active(patch) for field in fields], axis=0)
    return shown


def activity_mask(field: Field) -> Field | None:
    """1 in the active cells and 0 in the others; None if all are active."""
    if not has_inactive(field._storage):
        return None
    return wrap(field.mesh, field._storage.whole, [pad(level.flags & INACTIVE == 0) for level in field._storage.levels])


def make_inactive(field: Field, mask: Field) -> None:
    """The reverse of `activity_mask`, for a mask with the field's ghosts. Collective."""
    whole = field._storage.whole
    labels = [
        np.where((level.flags == UNCOVERED) & (array == 0), NO_REGION, 0).astype(np.int32)
        for level, array in zip(whole.levels, mask._arrays, strict=True)
    ]
    field._storage = ActiveStorage(whole, labels, 0)
