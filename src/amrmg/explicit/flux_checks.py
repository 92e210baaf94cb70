"""Finding the slips in a user's fluxes that would otherwise give a wrong answer in silence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.errors import InputError
from amrmg.fields.faces import FaceField, level_fluxes
from amrmg.fields.field import Field, parts_of
from amrmg.kernels.simd import pad
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.grid import Floats
from amrmg.spaces.storage import storage_of

_UNSET = np.uint64(0x7FF8_0000_0BAD_FACE)  # a NaN that no arithmetic makes, but that `+=` hands on
# Between two blocks' fluxes through one face: against the size of their component, and of the largest component.
_MOST_MISMATCH, _ROUNDING = 1e-8, 1e-13


def mark_unset(faces: Sequence[Floats]) -> None:
    for each in faces:
        each.view(np.uint64).fill(_UNSET)


def require_set(faces: Sequence[Floats], axes: Sequence[str], level: int) -> None:
    for each, axis in zip(faces, axes, strict=True):
        if (each.view(np.uint64) == _UNSET).any():
            raise InputError(
                f"fluxes must set every entry of `out`, the block's outer faces too, but left some across {axis} on "
                f"level {level} unset, or added to them; `out` does not start at zero"
            )


def disagreement(state: Field, fluxes: FaceField, level: int, dt: float) -> InputError | None:
    """Unless two blocks agree on the flux between them, nothing is conserved. Collective."""
    space, (storage, arrays) = storage_of(state.mesh).space(level), parts_of(state)
    layout, grid = space.layout, space.layout.grid
    found = np.zeros((state.components or 1, 1 + grid.dimension))  # each one's size, and its mismatch on each axis
    with np.errstate(all="ignore"):
        for row, flux, array in zip(found, level_fluxes(fluxes, level), arrays[level], strict=True):
            for axis, own in enumerate(flux[: grid.dimension]):
                space.exchange().run(own, theirs := pad(own))  # the face above a block lies among its ghosts
                for chunk in box_chunks(layout, axis):
                    row[1 + axis] = max(row[1 + axis], abs(chunk.read(own) - chunk.read(theirs)).max())
                    row[0] = max(row[0], abs(chunk.read(own)).max())
            for chunk in box_chunks(storage.layouts[level]):
                row[0] = max(row[0], abs(chunk.read(array)).max() * grid.spacing[: grid.dimension].min() / dt)
        sizes, mismatches = np.hsplit(layout.comm.maxima(found), [1])
        mismatches[mismatches <= np.maximum(_MOST_MISMATCH * sizes, _ROUNDING * sizes.max())] = 0
    if not mismatches.any():
        return None
    return InputError(
        f"two blocks of level {level} give fluxes that differ by {mismatches.max():.2g} on a face across "
        f"{grid.domain.axes[mismatches.max(axis=0).argmax()]} that they share, so nothing would be conserved; "
        f"`fluxes` may read more than the {state.ghosts} ghosts of the state, or not be periodic where the domain is"
    )
