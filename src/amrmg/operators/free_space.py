"""The potential in free space, for unit diffusion, of charges on the walls of a box or a cylinder, on those walls.

Each wall is a uniform grid of faces. Its arrays are indexed by its other axes, in their order.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import product

import numpy as np
from scipy import fft, special

from amrmg.geometry.side import Side, sides_across
from amrmg.parallel.communicator import Communicator
from amrmg.spaces.grid import Floats

OnWalls = dict[Side, Floats]

_FEW_FACES = 16
_ROWS_AT_ONCE = 32  # of a kernel between two walls; ranks take such pieces in turn
_NEAR = 3  # faces on either side, over which a singular kernel is integrated with care


def box_potentials(charges: Mapping[Side, Floats], shape: list[int], spacing: Floats, comm: Communicator) -> OnWalls:
    """By Fourier transforms along the axes that two walls share. Collective, with the same data on all ranks.

    Walls that meet have next to no charge at their edge, so they see each other well enough on faces twice as wide.
    """
    fewer, wider = _halved(shape, spacing)
    pooled = {side: _pooled(each, np.delete(fewer, side.axis).tolist()) for side, each in charges.items()}
    pieces = [partial(_between_parallel, charges, shape, spacing, axis) for axis in range(3)]
    for axis in range(3):
        rows = range(0, fewer[(axis + 1) % 3], _ROWS_AT_ONCE)
        pieces += [partial(_around_edges, pooled, fewer, wider, axis, first) for first in rows]
    by_rank = comm.allgather([piece() for piece in pieces[comm.rank :: comm.size]])
    found = [by_rank[number % comm.size][number // comm.size] for number in range(len(pieces))]  # in one order
    totals = {}
    for side in charges:
        around = np.sum([each[side] for each in found[3:] if side in each], axis=0)
        totals[side] = (found[side.axis][side] + _spread(around, charges[side].shape)) / (4 * np.pi)
    return totals


def _halved(shape: list[int], spacing: Floats) -> tuple[list[int], Floats]:
    fewer = [count if count <= _FEW_FACES else max(-(-count // 2), _FEW_FACES) for count in shape]
    return fewer, spacing * np.divide(shape, fewer)


def _pooled(charges: Floats, shape: list[int]) -> Floats:
    """On fewer faces, each taking its share of those that it overlaps."""
    for count in shape:
        so_far = np.concatenate([np.zeros_like(charges[:1]), charges.cumsum(axis=0)])
        charges = np.diff(_between(so_far, np.linspace(0, len(charges), count + 1)), axis=0).T
    return charges


def _spread(potentials: Floats, shape: tuple[int, ...]) -> Floats:
    for count in shape:
        potentials = _between(potentials, (np.arange(count) + 0.5) * (len(potentials) / count) - 0.5).T
    return potentials


def _between(rows: Floats, places: Floats) -> Floats:
    """Linearly, and also beyond the ends."""
    below = places.astype(np.int64).clip(0, max(len(rows) - 2, 0))
    above = np.minimum(below + 1, len(rows) - 1)
    return np.asarray(rows[below] + (places - below)[:, None] * (rows[above] - rows[below]))


def _rectangle_means(counts: list[int], widths: Floats, height: float) -> Floats:
    """The mean of 1/distance over each face of a grid, from a point this high above the centre of the first."""
    x, y = np.meshgrid(
        *((np.arange(count + 1) - 0.5) * width for count, width in zip(counts, widths, strict=True)),
        indexing="ij",
        sparse=True,
    )
    corners = x * np.arcsinh(y / np.hypot(x, height)) + y * np.arcsinh(x / np.hypot(y, height))
    if height:
        corners -= height * np.arctan(x * y / (height * np.sqrt(x * x + y * y + height * height)))
    return np.asarray(np.diff(np.diff(corners, axis=0), axis=1) / widths.prod())


def _between_parallel(charges: Mapping[Side, Floats], shape: list[int], spacing: Floats, axis: int) -> OnWalls:
    others, sides = [each for each in range(3) if each != axis], sides_across(axis)
    halves = [fft.next_fast_len(shape[each], real=True) for each in others]
    sizes, spectra = [2 * half for half in halves], []
    for height in (0.0, shape[axis] * spacing[axis]):
        even = fft.dctn(_rectangle_means([half + 1 for half in halves], spacing[others], height), 1)
        spectra.append(np.concatenate([even, even[-2:0:-1]]))
    (own, opposite), waves = spectra, [fft.rfft2(charges[side], sizes) for side in sides]
    return {
        side: fft.irfft2(own * waves[side.upper] + opposite * waves[1 - side.upper], sizes)[
            : shape[others[0]], : shape[others[1]]
        ]
        for side in sides
    }


def _around_edges(
    charges: Mapping[Side, Floats], shape: list[int], spacing: Floats, shared: int, first: int
) -> OnWalls:
    """Between the walls that meet in the four edges along the `shared` axis, for some distances from those edges."""
    a, b = (shared + 1) % 3, (shared + 2) % 3
    half, width = fft.next_fast_len(shape[shared], real=True), spacing[shared]
    rows = slice(first, min(first + _ROWS_AT_ONCE, shape[a]))
    squares = np.add.outer(
        ((np.arange(rows.start, rows.stop) + 0.5) * spacing[a]) ** 2, ((np.arange(shape[b]) + 0.5) * spacing[b]) ** 2
    )
    kernel = np.add.outer((np.arange(half + 1) * width) ** 2, squares)
    np.reciprocal(np.sqrt(kernel, out=kernel), out=kernel)
    ends = (np.arange(min(_NEAR, half) + 1) - 0.5) * width  # a long, thin face is no point
    kernel[: len(ends) - 1] = np.diff(np.arcsinh(np.divide.outer(ends, np.sqrt(squares))), axis=0) / width
    kernel = fft.dct(kernel, 1, axis=0, overwrite_x=True)
    found: OnWalls = {}
    for source, target, matrices in ((a, b, kernel), (b, a, kernel.swapaxes(1, 2))):
        # A wall across `source` runs along `target`, and is counted from the edge that it has with the target wall.
        pairs = list(product(sides_across(source), sides_across(target)))
        taken, given = (slice(None), rows) if source == a else (rows, slice(None))
        lines = [_from_edge(charges[wall], shared < target, other.upper)[:, taken] for wall, other in pairs]
        waves = fft.rfft(np.stack(lines, axis=-1), 2 * half, axis=0)
        values = fft.irfft((matrices @ waves.view(np.float64)).view(np.complex128), 2 * half, axis=0)[: shape[shared]]
        for number, (wall, other) in enumerate(pairs):
            total = found.setdefault(other, np.zeros_like(charges[other]))
            _from_edge(total, shared < source, wall.upper)[:, given] += values[..., number]
    return found


def _from_edge(values: Floats, is_shared_first: bool, is_upper: int) -> Floats:
    """A view indexed along the edge, and then away from it."""
    return (values if is_shared_first else values.T)[:, :: -1 if is_upper else 1]


def _ring(r: Floats | float, ring_r: Floats | float, dz: Floats | float) -> Floats:
    """The potential of a unit charge on a ring."""
    farthest = (r + ring_r) ** 2 + dz * dz
    return np.asarray(special.ellipkm1(((r - ring_r) ** 2 + dz * dz) / farthest) / (2 * np.pi**2 * np.sqrt(farthest)))


def _face_points() -> tuple[Floats, Floats]:
    """Offsets from a face's centre in its widths, crowded there for a logarithm's sake, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes = (nodes + 1) / 2
    return np.concatenate([-(nodes**4), nodes**4]) / 2, np.tile(weights * nodes**3, 2)


def _within_disc(r: Floats, width: float) -> Floats:
    """[target, source]. The mean over a face is its centre's value plus a 24th of the second difference."""
    rings, (offsets, weights) = np.concatenate([r[:1], r, r[-1:] + width]), _face_points()
    with np.errstate(invalid="ignore"):
        points = _ring(r[:, None], rings, 0.0) * rings
        points[:, 0] *= -1  # the ring across the axis
        matrix = points[:, 1:-1] + np.diff(points, 2) / 24
    for step in range(-_NEAR, _NEAR + 1):
        targets = np.arange(max(-step, 0), len(r) - max(step, 0))
        near = r[targets + step, None] + offsets * width
        matrix[targets, targets + step] = (_ring(r[targets, None], near, 0.0) * near * weights).sum(axis=1)
    return np.asarray(matrix / r)


def cylinder_potentials(charges: Mapping[Side, Floats], shape: list[int], spacing: Floats) -> OnWalls:
    """In axisymmetric coordinates, from the axis out. As in a box, different walls see each other on wider faces."""
    radius, length = shape[0] * spacing[0], shape[1] * spacing[1]
    (offsets, weights), mantle, discs = _face_points(), Side.X_UPPER, sides_across(1)
    along = (_ring(radius, radius, (np.arange(shape[1])[:, None] + offsets) * spacing[1]) * weights).sum(axis=1)
    within = _within_disc((np.arange(shape[0]) + 0.5) * spacing[0], spacing[0])
    found = {side: _times(within, charges[side]) for side in discs}
    found[mantle] = np.convolve(np.concatenate([along[:0:-1], along]), charges[mantle], "valid")

    fewer, wider = _halved(shape, spacing)
    r, z = ((np.arange(fewer[axis]) + 0.5) * wider[axis] for axis in range(2))
    pooled = {side: _pooled(each[:, None], [fewer[1 - side.axis]])[0] for side, each in charges.items()}
    across, rim = _ring(r[:, None], r, length), _ring(r[:, None], radius, z)
    for side, other in (discs, discs[::-1]):
        order = slice(None, None, -1 if side.upper else 1)
        on_disc = _times(across, pooled[other]) + _times(rim, pooled[mantle][order])
        for wall, values in ((side, on_disc), (mantle, _times(rim.T, pooled[side])[order])):
            found[wall] += _spread(values[:, None], found[wall].shape)[0]
    return found


def _times(matrix: Floats, vector: Floats) -> Floats:
    """Without BLAS, whose sums depend on its threads."""
    return np.asarray(np.einsum("ij,j", matrix, vector))
