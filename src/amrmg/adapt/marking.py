"""Brandt's exchange-rate test: refine where the accuracy gained is worth the work.

Refining any cell costs the same work and removes a fixed share of G*tau*volume from the error functional E, so that
product is the rate Q. The threshold is set in each pass so that E falls by the factor that the estimate calls for.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from amrmg.adapt.estimate import Estimate
from amrmg.spaces.grid import Floats

Masks = list[NDArray[np.bool_]]

# Aiming below the tolerance costs a few cells, while falling just short of it costs a whole pass.
_AIM = 0.75
# One pass takes at most this share of what refining every cell would gain, leaving out the long tail of small rates.
_BOLDEST = 0.96
_SEED_FACTOR = 15 / 3
# Rates are binned by their exponent and first three bits, which makes the counts exact on any number of ranks.
_DROPPED_BITS = 49
_ROUGH_SHARE = 0.25
_WORST_SHARE = 0.7
_WORTH_REFINING = 0.2
# An error that needs more than this many further levels is given two in one pass.
_LEAP = 3


@dataclass(frozen=True)
class Marks:
    """Cells with `tags` are refined only together with one of the `seeds` that they are connected to."""

    tags: Masks
    seeds: Masks
    twice: Masks = field(default_factory=list)  # refined by two levels at once

    def force(self, masks: Masks) -> None:
        for tags, seeds, mask in zip(self.tags, self.seeds, masks, strict=True):
            tags |= mask
            seeds |= mask


def mark(estimate: Estimate, tolerance: float, *, gain: float, max_level: int, stalled: bool) -> Marks:
    """`gain` is the factor on the error of a refined cell. If progress has `stalled`, the worst cells are added."""
    layers = [heights > tolerance for heights in estimate.layers]
    marks = Marks(layers, [mask.copy() for mask in layers])
    marks.twice.extend(heights * gain**_LEAP > tolerance for heights in estimate.layers)
    if estimate.compared <= tolerance:
        return marks
    tag_rate, seed_rate = _thresholds(estimate, _AIM * tolerance / estimate.compared, gain, max_level)
    for level, rates in enumerate(estimate.rates):
        marks.tags[level] |= rates >= tag_rate
        marks.seeds[level] |= rates >= seed_rate
        if estimate.compared * gain**_LEAP > tolerance:
            marks.twice[level] |= rates >= seed_rate
    # E is an integral, and overlooks a small spot with a large error, such as a singular corner.
    marks.force([rough > max(tolerance, _ROUGH_SHARE * estimate.compared) for rough in estimate.roughness])
    if stalled or tag_rate == math.inf:
        marks.force([error > _WORST_SHARE * estimate.compared for error in estimate.difference])
    return marks


def _thresholds(estimate: Estimate, wanted: float, gain: float, max_level: int) -> tuple[float, float]:
    """The rates from which cells are tags and seeds, for the error to fall to `wanted` times itself."""
    gathered = estimate.storage.comm.allgather(
        [_binned(arrays) for arrays in (estimate.rates[:max_level], estimate.rates[max_level:])]
    )
    (rates, sums), (_, fixed) = (_joined(parts) for parts in zip(*gathered, strict=True))
    total = sums.sum() + fixed.sum()
    out_of_reach = sums.sum() * (1 - gain) < total * (1 - wanted / _AIM)
    if not len(rates) or (out_of_reach and sums.sum() < _WORTH_REFINING * total):
        return math.inf, math.inf
    passes = math.ceil(math.log(max(wanted, 1e-300)) / math.log(1 - _BOLDEST * (1 - gain)))
    removed = min(total * (1 - wanted ** (1 / passes)) / (1 - gain), _BOLDEST * sums.sum())
    tag_rate = float(rates[sums.cumsum().searchsorted(removed)])
    return tag_rate, tag_rate * min(_SEED_FACTOR, math.sqrt(rates[0] / tag_rate))


def _binned(arrays: list[Floats]) -> NDArray[np.int64]:
    values = np.concatenate([np.empty(0), *(array[array > np.finfo(np.float64).tiny] for array in arrays)])
    counts = np.bincount(values.view(np.int64) >> _DROPPED_BITS)
    return np.stack([np.flatnonzero(counts), counts[counts > 0]])


def _joined(parts: tuple[NDArray[np.int64], ...]) -> tuple[Floats, Floats]:
    """The lower edges of the bins, descending, and about the sum of the rates in each."""
    bins, counts = np.concatenate(parts, axis=1)
    bins, which = np.unique(bins, return_inverse=True)
    edges = (bins << _DROPPED_BITS).view(np.float64)
    return edges[::-1], (edges * np.bincount(which, counts))[::-1]
