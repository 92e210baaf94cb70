"""Looking over a coefficient each time it changes: its range, and where it jumps."""

from __future__ import annotations

import math

import numpy as np

from amrmg.kernels.compiled import Doubles, DoubleTable, Indices, Table, inlined, kernel
from amrmg.kernels.simd import LANES, below, load, select, splat, store
from amrmg.kernels.tables import EXTENT, row_address

_TINY = float(np.finfo(np.float64).tiny)


@kernel()
def widen_range(blocks: Table, face_axis: int, values: Doubles, least: Doubles, most: Doubles) -> None:
    """Lane by lane, over the cells, or over the faces normal to `face_axis` unless it is -1."""
    low, high = load(least, 0), load(most, 0)
    for block in range(len(blocks)):
        width = blocks[block, EXTENT] + (face_axis == 0)
        for k in range(blocks[block, EXTENT + 2] + (face_axis == 2)):
            for j in range(blocks[block, EXTENT + 1] + (face_axis == 1)):
                row = row_address(blocks, block, j, k)
                first = splat(values[row], values)
                for i in range(0, width, LANES):
                    here = select(below(width - i), load(values, row + i), first)
                    low, high = select(low > here, here, low), select(here > high, here, high)
    store(least, 0, low, 0, LANES)
    store(most, 0, high, 0, LANES)


@inlined
def _factor(a: float, b: float) -> float:
    return max(a, b, _TINY) / max(min(a, b), _TINY)


@inlined
def _reachable(values: DoubleTable, n: int, step: int, steep: float, noticeable: float) -> int:
    """Bit p is set if no jump lies between cell p of a line of five and the middle one, which is entry 12."""
    a, b = _factor(values[n, 12 - 2 * step], values[n, 12 - step]), _factor(values[n, 12 - step], values[n, 12])
    c, d = _factor(values[n, 12], values[n, 12 + step]), _factor(values[n, 12 + step], values[n, 12 + 2 * step])
    if max(a, b, c, d) <= noticeable:
        return 31
    runner_up = max(min(max(a, b), max(c, d)), min(a, b), min(c, d))
    limit = min(steep, math.pow(runner_up, steep) * noticeable)
    return 4 + (b <= limit) * (2 + (a <= limit)) + (c <= limit) * (8 + 16 * (d <= limit))


@kernel()
def keep_same_medium(values: DoubleTable, steep: float, noticeable: float, patterns: Indices) -> None:
    """Each row is a square of 5 x 5 cells. Clear the bits of those that a jump parts from the middle one."""
    for n in range(len(patterns)):
        along, across = _reachable(values, n, 1, steep, noticeable), _reachable(values, n, 5, steep, noticeable)
        kept, middle = 0, max(values[n, 12], _TINY)
        for q in range(5):
            scale = max(values[n, 5 * q + 2], _TINY) / middle
            for p in range(5):
                # Off both axes, a cell must be near what the two axes predict for it.
                found, predicted = max(values[n, 5 * q + p], _TINY), max(values[n, 10 + p], _TINY) * scale
                near = (found < steep * predicted) & (predicted < steep * found)
                kept |= (along >> p & across >> q & near) << (5 * q + p)
        patterns[n] &= kept
