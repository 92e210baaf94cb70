"""Weights for interpolating the coarse solution along a coarse-fine face.

A *pattern* says which coarse cells of the 5 x 5 around the middle one may be used: bit 5*(q + 2) + (p + 2) is set
for the cell p steps along the first tangential axis and q along the second. Each direction takes the parabola
through the nearest three usable cells, and the nearest cells off both axes give the mixed term.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from amrmg.kernels.simd import LANES

REACH = 2
OFFSETS = np.array([(p, q) for q in range(-REACH, REACH + 1) for p in range(-REACH, REACH + 1)])


def _lagrange(nodes: tuple[int, ...], node: int, points: NDArray[np.float64] | int) -> NDArray[np.float64]:
    """The weight of `node` in the polynomial through `nodes` and 0."""
    weight = np.ones_like(points, dtype=np.float64)
    for other in (0, *nodes):
        if other != node:
            weight = weight * (points - other) / (node - other)
    return weight


def _nearest_nodes(usable: list[int]) -> tuple[int, ...]:
    choices = combinations(usable, min(len(usable), 2))
    return min(choices, key=lambda nodes: (sum(map(abs, nodes)), -abs(sum(nodes))))


@lru_cache(maxsize=4096)
def interpolation_terms(pattern: int, ratios: tuple[int, int]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Offsets (p, q), and for each the weight of that cell's difference to the middle one at every fine face."""
    usable = {(p, q) for bit, (p, q) in enumerate(OFFSETS.tolist()) if pattern >> bit & 1}
    second, first = np.array(list(product(*((np.arange(n) + 0.5) / n - 0.5 for n in ratios[::-1])))).T
    steps = [step for step in range(-REACH, REACH + 1) if step]
    along = _nearest_nodes([p for p in steps if (p, 0) in usable]) if ratios[0] > 1 else ()
    across = _nearest_nodes([q for q in steps if (0, q) in usable]) if ratios[1] > 1 else ()
    weights = {(p, 0): _lagrange(along, p, first) for p in along} | {
        (0, q): _lagrange(across, q, second) for q in across
    }
    corners = sorted((p, q) for p, q in usable if p and q and along and across)
    nearest = min((abs(p * q) for p, q in corners), default=0)
    corners = [(p, q) for p, q in corners if abs(p * q) == nearest]
    for p, q in corners:
        # What the two parabolas leave unexplained at this corner is the mixed term.
        mixed = weights[p, q] = first * second / (p * q * len(corners))
        for node in along:
            weights[node, 0] = weights[node, 0] - mixed * _lagrange(along, node, p)
        for node in across:
            weights[0, node] = weights[0, node] - mixed * _lagrange(across, node, q)
    table = np.zeros((len(weights), LANES))
    for row, weight in zip(table, weights.values(), strict=True):
        row[: len(weight)] = weight
    return np.array(list(weights), dtype=np.int64).reshape(-1, 2), table
