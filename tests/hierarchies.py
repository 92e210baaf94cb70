"""Small random meshes that between them have every awkward feature."""

from __future__ import annotations

from typing import Any

import numpy as np

from amrmg.mesh.refinement import Refinement

_CELL_RANGE = {1: (4, 40), 2: (4, 20), 3: (4, 10)}
# Wanted cells on the finest level, along one axis of one region; this keeps 3D meshes small.
_WIDEST_REGION = {1: 48, 2: 20, 3: 8}


def random_hierarchy_arguments(seed: int, dimension: int | None = None) -> dict[str, Any]:
    """Keyword arguments for `Hierarchy`, with at least 4 cells per axis and always an explicit `max_box`."""
    rng = np.random.default_rng(seed)
    dimension = dimension or 1 + seed % 3
    cells = rng.integers(*_CELL_RANGE[dimension], dimension, endpoint=True)
    spacing = rng.uniform(0.8, 1.25, dimension) / cells.max()
    lower = rng.uniform(-1, 1, dimension).round(2)
    periodic = (rng.random(dimension) < 0.5) & (rng.random() < 0.5)
    ratio = int(rng.choice([2, 2, 4]))
    finest = int(rng.choice([0, 1, 2, 3], p=[0.05, 0.35, 0.35, 0.25]))
    if dimension == 3 and ratio == 4:
        finest = min(finest, 2)

    refine = []
    for level in range(1, finest + 1):
        if level < finest and rng.random() < 0.4:
            continue
        coarse_cells = cells * ratio ** (level - 1)
        widest = np.clip(coarse_cells // 2, 1, _WIDEST_REGION[dimension] // ratio)
        for start, stop in _random_shape(rng, coarse_cells, widest, periodic):
            corners = (lower + np.array([start, stop]) * spacing / ratio ** (level - 1)).tolist()
            refine.append(Refinement(level, *corners))
    return {
        "lower": tuple(lower.tolist()),
        "upper": tuple((lower + cells * spacing).tolist()),
        "cells": tuple(cells.tolist()),
        "periodic": tuple(periodic.tolist()),
        "refine": tuple(refine),
        "ratio": ratio,
        "max_box": int(rng.choice([4, 6, 8, 8, 13, 16, 64])),
        "partitioner": str(rng.choice(["metis", "curve"])),
    }


def _random_shape(rng, cells, widest, periodic):
    """The (start, stop) of each box of a block, an L, a staircase or a scatter of near misses."""
    size = rng.integers(1, widest, endpoint=True)
    start = rng.integers(0, cells - size, endpoint=True)
    # Against a wall, one cell short of it, or across a periodic edge.
    at_edge = np.where(periodic, cells - (size + 1) // 2, rng.integers(0, 2, len(cells)))
    start = np.where(rng.random(len(cells)) < 0.3, at_edge, start)

    kind = rng.choice(["block", "ell", "staircase", "scatter"])
    if kind == "block":
        boxes = [(start, start + size)]
    elif kind == "ell":
        arms = np.eye(len(cells), dtype=int)[rng.permutation(len(cells))[:2]]
        boxes = [(start, start + size * (1 + arm)) for arm in arms]
    elif kind == "staircase":
        step = rng.integers(1, size, endpoint=True) * rng.choice([-1, 1], len(cells))
        boxes = [(start + stair * step, start + stair * step + size) for stair in range(3)]
    else:
        offsets = [0, *rng.integers(-size - 3, size + 3, (3, len(cells)), endpoint=True)]
        boxes = [(start + offset, start + offset + size) for offset in offsets]
    return [(start, stop) for start, stop in boxes if (stop > 0).all() and (start < cells).all()]
