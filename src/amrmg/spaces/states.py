"""The values of all unknowns on all levels, as bare arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.kernels.combining import TERMS, largest_combination, write_combination
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.spaces.level_storage import LevelStorage

# [unknown][level]
State = Sequence[Sequence[Doubles]]

_SPARE = (np.empty(0),) * TERMS


def copy_of(state: State) -> list[list[Doubles]]:
    return [[pad(array) for array in arrays] for arrays in state]


def difference(state: State, earlier: State) -> list[list[Doubles]]:
    pairs = zip(state, earlier, strict=True)
    return copy_of([[now - then for now, then in zip(*pair, strict=True)] for pair in pairs])


def _five(arrays: Sequence[Doubles]) -> tuple[Doubles, ...]:
    return (*arrays, *_SPARE[len(arrays) :])


def _shortened(states: Sequence[State], weights: Sequence[float]) -> tuple[Sequence[State], Doubles]:
    """To as many terms as kernels take."""
    if len(states) <= TERMS:
        return states, np.array(weights, dtype=np.float64)
    write_sum(head := copy_of(states[0]), states[:TERMS], weights[:TERMS])
    return _shortened([head, *states[TERMS:]], [1.0, *weights[TERMS:]])


def write_sum(out: State, states: Sequence[State], weights: Sequence[float]) -> None:
    states, factors = _shortened(states, weights)
    for targets, *terms in zip(out, *states, strict=True):
        for target, *arrays in zip(targets, *terms, strict=True):
            if arrays:
                write_combination(_five(arrays), factors, target)
            else:
                target.fill(0)


def largest_sums(
    levels: Sequence[Sequence[LevelStorage]], states: Sequence[State], weights: Sequence[float]
) -> list[float]:
    """Each unknown's largest weighted sum in size, in the uncovered cells that its `levels` have on this rank."""
    states, factors = _shortened(states, weights)
    return [
        max(
            [
                largest_combination(level.layout.blocks, level.flags, _five(arrays), factors)
                for level, *arrays in zip(*terms, strict=True)
            ]
        )
        for terms in zip(levels, *states, strict=True)
    ]


def assign(target: State, source: State) -> None:
    for ours, theirs in zip(target, source, strict=True):
        for array, values in zip(ours, theirs, strict=True):
            array[:] = values
