"""Checksums that tell a whole result file from a damaged one, whatever boxes and ranks it is read on."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from amrmg.fields.faces import FaceField
    from amrmg.fields.field import Field
    from amrmg.spaces.storage import Storage

_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)


def checksum(field: Field | FaceField) -> str:
    """One for each component, and each axis of faces. Collective."""
    from amrmg.fields.faces import FaceField, face_arrays  # loads Numba, which the command line puts off
    from amrmg.fields.field import contents
    from amrmg.spaces.nodes import corners
    from amrmg.spaces.storage import storage_of

    if field.components is not None:
        return " ".join(checksum(field.component(number)) for number in range(field.components))
    if isinstance(field, FaceField):
        storage, steps = storage_of(field.mesh), np.eye(3, dtype=np.int64)
        by_axis = enumerate(face_arrays(field, storage))
        return " ".join(_sum_of_bits(storage, arrays, [0 * steps[axis], steps[axis]]) for axis, arrays in by_axis)
    storage, arrays = contents(field)
    return _sum_of_bits(storage, arrays, corners(storage.layouts[0].grid))


def _sum_of_bits(storage: Storage, arrays: Sequence[NDArray[Any]], shifts: Sequence[NDArray[np.int64]]) -> str:
    """Modulo 2^64: the mixed bits of the values at these shifts from each cell, times odd numbers for their place."""
    from amrmg.spaces.chunks import box_chunks

    total = np.zeros(1, dtype=np.uint64)
    for level, (layout, array) in enumerate(zip(storage.layouts, arrays, strict=True)):
        for chunk in (each.shifted(shift) for each in box_chunks(layout) for shift in shifts):
            bits = chunk.read(array).view(np.uint64)
            x, y, z = (
                (np.arange(*chunk.box[:, axis], dtype=np.uint64) * 2 + (2 * level + 1)) * _MULTIPLIERS[axis]
                for axis in range(3)
            )
            total += z @ ((bits ^ bits >> np.uint64(32)) @ x @ y)
    return f"{int(storage.comm.sum(total)[0]):016x}"


def header_checksum(text: bytes, boxes: Sequence[NDArray[Any]]) -> int:
    return zlib.crc32(b"".join([text, *(each.astype("<i4").tobytes() for each in boxes)]))
