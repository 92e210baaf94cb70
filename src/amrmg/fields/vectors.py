"""The uncovered cells of a rank as one vector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.errors import InputError
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import UNCOVERED
from amrmg.spaces.storage import Storage


def gather_uncovered(storage: Storage, arrays: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
    parts = [array[level.flags == UNCOVERED] for level, array in zip(storage.whole.levels, arrays, strict=True)]
    return np.concatenate(parts, dtype=np.float64)


def scatter_uncovered(storage: Storage, vector: Any, arrays: Sequence[Doubles]) -> None:
    masks = [level.flags == UNCOVERED for level in storage.whole.levels]
    ends, values = np.cumsum([np.count_nonzero(mask) for mask in masks]), np.asarray(vector)
    if values.shape != (ends[-1],) or values.dtype.kind not in "fiu":
        raise InputError(
            f"the vector must hold one real number per uncovered cell, shape ({ends[-1]},), "
            f"not {values.dtype} values of shape {values.shape}"
        )
    for mask, array, part in zip(masks, arrays, np.split(values, ends[:-1]), strict=True):
        array[mask] = part
