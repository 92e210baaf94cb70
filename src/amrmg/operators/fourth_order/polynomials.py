"""Weights of the polynomial through equally spaced values."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from amrmg.spaces.grid import Floats


def value_weights(count: int, points: ArrayLike) -> Floats:
    """[point, node]: for the value at each point, given those at 0, 1 ... count - 1."""
    at = np.asarray(points, dtype=np.float64)
    weights = np.ones((len(at), count))
    for node in range(count):
        others = [other for other in range(count) if other != node]
        for other in others:
            weights[:, node] *= at - other
        weights[:, node] /= math.prod(node - other for other in others)
    return weights


def slope_weights(count: int, point: float) -> Floats:
    """For the derivative at a point that is no node."""
    inverse = 1 / (point - np.arange(count))
    return np.asarray(value_weights(count, [point])[0] * (inverse.sum() - inverse))


def combined(weights: Floats, values: Floats) -> Floats:
    """The weighted sum of the rows. Unlike a matrix product, it rounds each column alike however many there are."""
    total = weights[0] * values[0]
    for weight, row in zip(weights[1:], values[1:], strict=True):
        total += weight * row
    return np.asarray(total)
