"""Brandt's exchange-rate test between two ways to spend work: finer cells at second order, or fourth order.

At order p in d dimensions, lowering the error by a factor takes that factor to the power d/p in cells. An `excess` is
the estimated error on the present mesh over the tolerance.
"""

from __future__ import annotations

# The work per cell at fourth order over that at second. A timing would make the mesh differ from run to run.
_WORK = 4.0
# Fourth order must show this gain on the present mesh. Without it the solution is singular or not yet resolved, and
# its error would not fall at the rate that is counted on.
_LEAST_GAIN = 3.0


def _cells(excess: float, order: int, dimension: int) -> float:
    return float(max(excess, 1.0) ** (dimension / order))


def may_be_worth_raising(excess: float, dimension: int) -> bool:
    """Whether fourth order would pay if it met the tolerance at once, which is worth a trial."""
    return is_worth_raising(excess, 0.0, dimension)


def is_worth_raising(excess: float, raised_excess: float, dimension: int) -> bool:
    is_smooth = _LEAST_GAIN * raised_excess <= excess
    return is_smooth and _WORK * _cells(raised_excess, 4, dimension) < _cells(excess, 2, dimension)
