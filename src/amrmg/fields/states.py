"""The values of all unknowns on all levels, as bare arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.fields.level_storage import LevelStorage
from amrmg.kernels.combining import TERMS, largest_combination, write_combination
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad

# [unknown][level]
State = Sequence[Sequence[Doubles]]


def copy_of(state: State) -> list[list[Doubles]]:
    return [[pad(array) for array in arrays] for arrays in state]


def difference(state: State, earlier: State) -> list[list[Doubles]]:
    pairs = zip(state, earlier, strict=True)
    return copy_of([[now - then for now, then in zip(*pair, strict=True)] for pair in pairs])


def _terms(arrays: Sequence[Doubles], weights: Sequence[float]) -> tuple[tuple[Doubles, ...], Doubles]:
    """As kernels take them. A longer sum has its first terms added up beforehand."""
    if len(arrays) > TERMS:
        write_sum(head := np.empty_like(arrays[0]), arrays[:TERMS], weights[:TERMS])
        return _terms([head, *arrays[TERMS:]], [1.0, *weights[TERMS:]])
    return (*arrays, *[arrays[0]] * (TERMS - len(arrays))), np.array(weights, dtype=np.float64)


def write_sum(out: Doubles, arrays: Sequence[Doubles], weights: Sequence[float]) -> None:
    if arrays:
        write_combination(*_terms(arrays, weights), out)
    else:
        out.fill(0)


def largest_sum(level: LevelStorage, arrays: Sequence[Doubles], weights: Sequence[float]) -> float:
    """The largest size of a weighted sum in this rank's uncovered cells."""
    return largest_combination(level.layout.blocks, level.flags, *_terms(arrays, weights))


def assign(target: State, source: State) -> None:
    for ours, theirs in zip(target, source, strict=True):
        for array, values in zip(ours, theirs, strict=True):
            array[:] = values
