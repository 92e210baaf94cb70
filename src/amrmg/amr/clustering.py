"""Berger and Rigoutsos's clustering: few boxes that cover a set of tiles and little else."""

from __future__ import annotations

import numpy as np

from amrmg.amr.tiles import Tiles
from amrmg.geometry.boxes import Boxes


def cluster(tiles: Tiles, fill: float) -> Boxes:
    """Disjoint boxes on the lattice that cover all the distinct `tiles`, each with at least `fill` of it tagged."""
    boxes = []
    pending = [np.ascontiguousarray(tiles.T)] if len(tiles) else []
    while pending:
        points = pending.pop()
        low, high = points.min(axis=1), points.max(axis=1) + 1
        if points.shape[1] >= fill * (high - low).prod(dtype=np.float64):
            boxes.append((low, high))
            continue
        axis, cut = _best_cut(points - low[:, None], (high - low).tolist())
        below = points[axis] < low[axis] + cut
        pending += [points[:, ~below], points[:, below]]
    return np.array(boxes, dtype=np.int64).reshape(-1, 2, 3)


def _best_cut(points: Tiles, sides: list[int]) -> tuple[int, int]:
    """At a hole of a signature if there is one, else at its sharpest inflection, else across the middle."""
    longest_first = sorted((axis for axis in range(3) if sides[axis] > 1), key=lambda axis: (-sides[axis], -axis))
    signatures = {}
    for axis in longest_first:
        # Two small clusters on a deep level may be millions of tiles apart, too many for a histogram.
        if sides[axis] > points.shape[1]:
            planes = np.unique(points[axis])
        else:
            signatures[axis] = np.bincount(points[axis])
            planes = signatures[axis].nonzero()[0]
        if len(planes) < sides[axis]:
            after_holes = planes[1:][np.diff(planes) > 1]
            return axis, int(after_holes[abs(2 * after_holes - sides[axis]).argmin()])
    best, choice = 0.0, (longest_first[0], sides[longest_first[0]] // 2)
    for axis, signature in signatures.items():
        if sides[axis] < 4:
            continue
        curvature = signature[2:] - 2 * signature[1:-1] + signature[:-2]
        cuts = np.arange(2, sides[axis] - 1)
        # Central cuts are preferred, since ragged signatures would otherwise be peeled a slice at a time.
        strength = (
            abs(curvature[1:] - curvature[:-1])
            * (curvature[1:] * curvature[:-1] < 0)
            * np.minimum(cuts, sides[axis] - cuts)
        )
        if strength.max() > best:
            best, choice = float(strength.max()), (axis, int(cuts[strength.argmax()]))
    return choice
