"""Checksums that tell a whole result file from a damaged one, whatever boxes and ranks it is read on."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from amrmg.fields.field import Field

_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)


def checksum(field: Field) -> str:
    """The sum modulo 2^64 of each value's mixed bits, times an odd number that depends on its cell. Collective."""
    from amrmg.fields.chunks import box_chunks  # loads Numba, which the command line puts off
    from amrmg.fields.field import contents
    from amrmg.fields.nodes import corners

    storage, arrays = contents(field)
    total = np.zeros(1, dtype=np.uint64)
    for level, (layout, array) in enumerate(zip(storage.layouts, arrays, strict=True)):
        for chunk in (each.shifted(shift) for each in box_chunks(layout) for shift in corners(layout.grid)):
            bits = chunk.read(array).view(np.uint64)
            x, y, z = (
                (np.arange(*chunk.box[:, axis], dtype=np.uint64) * 2 + (2 * level + 1)) * _MULTIPLIERS[axis]
                for axis in range(3)
            )
            total += z @ ((bits ^ bits >> np.uint64(32)) @ x @ y)
    return f"{int(storage.comm.sum(total)[0]):016x}"


def header_checksum(text: bytes, boxes: Sequence[NDArray[Any]]) -> int:
    return zlib.crc32(b"".join([text, *(each.astype("<i4").tobytes() for each in boxes)]))
