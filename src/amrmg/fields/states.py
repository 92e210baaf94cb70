"""The values of all unknowns on all levels, as bare arrays."""

from __future__ import annotations

from collections.abc import Sequence

from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad

# [unknown][level]
State = Sequence[Sequence[Doubles]]


def copy_of(state: State) -> list[list[Doubles]]:
    return [[pad(array) for array in arrays] for arrays in state]


def difference(state: State, earlier: State) -> list[list[Doubles]]:
    pairs = zip(state, earlier, strict=True)
    return copy_of([[now - then for now, then in zip(*pair, strict=True)] for pair in pairs])


def assign(target: State, source: State) -> None:
    for ours, theirs in zip(target, source, strict=True):
        for array, values in zip(ours, theirs, strict=True):
            array[:] = values
