"""Fourth-order differences, and the sixth-order transfers of point values that give them their neighbours."""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import AxisDoubles, Bytes, Doubles, DoubleTable, Indices, Reals, Table, inlined, kernel
from amrmg.kernels.simd import LANES
from amrmg.kernels.tables import EXTENT, ORIGIN, SLOT, START, STRIDE, UNCOVERED, row_address

NODES = 6
GHOSTS = 4


@inlined
def _at(array: Doubles, index: int) -> float:
    """An unsigned index needs no test for wrapping around, which lets loops vectorise."""
    return array[np.uint64(index)]


@inlined
def _weighted(weights: DoubleTable, row: int, count: int, values: Doubles, first: int, step: int) -> float:
    if count == 1:
        return _at(values, first)
    total = 0.0
    for node in range(NODES):
        total += weights[np.uint64(row), node] * _at(values, first + node * step)
    return total


@kernel("fourth order")
def sample_along(
    blocks: Table, axis: int, ratio: Indices, known: Bytes, weights: DoubleTable, values: Doubles, out: Doubles
) -> bool:
    """Interpolate to the middle of each run of `ratio` cells along one axis, and store that in the run's first cell.

    Earlier axes are done already. Row n of `weights` is for a middle that follows node n. Returns whether some line
    had too few `known` cells, and so got only the mean of two.
    """
    is_short, half = False, ratio[axis] // 2
    for block in range(len(blocks)):
        step = blocks[block, STRIDE + axis]
        reach_y = GHOSTS if axis < 1 and blocks[block, STRIDE + 1] else 0
        reach_z = GHOSTS if axis < 2 and blocks[block, STRIDE + 2] else 0
        for k in range(-reach_z, blocks[block, EXTENT + 2] + reach_z, ratio[2] if axis == 2 else 1):
            for j in range(-reach_y, blocks[block, EXTENT + 1] + reach_y, ratio[1] if axis >= 1 else 1):
                row = row_address(blocks, block, j, k)
                for cell in range(row, row + blocks[block, EXTENT], ratio[0]):
                    if not known[cell]:
                        continue
                    if not half:
                        out[cell] = values[cell]
                        continue
                    left, below, above = cell + (half - 1) * step, 2, 2
                    if not (known[left - 2 * step] and known[left + 3 * step]):
                        below = above = 0
                        while below < NODES - 2 and known[left - (below + 1) * step]:
                            below += 1
                        while above < NODES - 2 and known[left + (above + 2) * step]:
                            above += 1
                    if below + above < NODES - 2:
                        out[cell], is_short = (values[left] + values[left + step]) / 2, True
                    else:
                        before = min(below, max(2, NODES - 2 - above))
                        out[cell] = _weighted(weights, before, NODES, values, left - before * step, step)
    return is_short


@kernel("fourth order")
def take_firsts(blocks: Table, coarse: Table, ratio: Indices, values: Doubles, out: Doubles) -> None:
    """Give each coarse cell the value in its first child."""
    for block in range(len(blocks)):
        for k in range(coarse[block, EXTENT + 2]):
            for j in range(coarse[block, EXTENT + 1]):
                row, target = row_address(blocks, block, j * ratio[1], k * ratio[2]), row_address(coarse, block, j, k)
                for i in range(coarse[block, EXTENT]):
                    out[target + i] = values[row + i * ratio[0]]


@kernel("fourth order")
def interpolate_boxes(
    boxes: Table,
    coarse: Table,
    counts: Indices,
    firsts: Indices,
    weights: DoubleTable,
    values: Doubles,
    rows: Doubles,
    planes: Doubles,
    out: Doubles,
) -> None:
    """Fill each box from its row of `coarse`, axis by axis, with `counts` nodes from `firsts` on for every slot."""
    for box in range(len(boxes)):
        nx, ny, nz = boxes[box, EXTENT], boxes[box, EXTENT + 1], boxes[box, EXTENT + 2]
        x, y, z = boxes[box, SLOT], boxes[box, SLOT + 1], boxes[box, SLOT + 2]
        height, depth = firsts[y + ny - 1] + counts[1] - firsts[y], firsts[z + nz - 1] + counts[2] - firsts[z]
        for k in range(depth):
            for j in range(height):
                row = row_address(coarse, box, firsts[y] + j, firsts[z] + k)
                for i in range(nx):
                    rows[j * nx + i] = _weighted(weights, x + i, counts[0], values, row + firsts[x + i], 1)
            for j in range(ny):
                row, target = (firsts[y + j] - firsts[y]) * nx, (k * ny + j) * nx
                for i in range(nx):
                    planes[np.uint64(target + i)] = _weighted(weights, y + j, counts[1], rows, row + i, nx)
        for k in range(nz):
            for j in range(ny):
                row = ((firsts[z + k] - firsts[z]) * ny + j) * nx
                target = boxes[box, ORIGIN] + j * boxes[box, STRIDE + 1] + k * boxes[box, STRIDE + 2]
                for i in range(nx):
                    out[np.uint64(target + i)] = _weighted(weights, z + k, counts[2], planes, row + i, nx * ny)


@inlined
def _add_diffusion(line: Doubles, count: int, u: Doubles, k: Doubles, row: int, step: int, factor: float) -> None:
    """Four thirds of the three-point flux balance, less a third of the same over twice the distance."""
    if len(k) <= LANES:
        factor *= k[0] / 12
        for i in range(count):
            cell = row + i
            here = _at(u, cell)
            near = (_at(u, cell + step) - here) + (_at(u, cell - step) - here)
            far = (_at(u, cell + 2 * step) - here) + (_at(u, cell - 2 * step) - here)
            line[i] += factor * (16 * near - far)
        return
    factor /= 12
    for i in range(count):
        cell = row + i
        here, below, middle, above = _at(u, cell), _at(k, cell - step), _at(k, cell), _at(k, cell + step)
        lower = 9 * (below + middle) - (_at(k, cell - 2 * step) + above)
        upper = 9 * (above + middle) - (_at(k, cell + 2 * step) + below)
        near = upper * (_at(u, cell + step) - here) + lower * (_at(u, cell - step) - here)
        far = above * (_at(u, cell + 2 * step) - here) + below * (_at(u, cell - 2 * step) - here)
        line[i] += factor * (near - far)


@inlined
def _coefficient(values: Doubles, cell: int) -> float:
    return _at(values, cell if len(values) > LANES else 0)


@inlined
def _downstream_slope(u: Doubles, cell: int, step: int, is_last: bool) -> float:
    """Twelve times the change per `step`, by Brandt's (5.12). The last cell before a wall looks only upstream."""
    here = _at(u, cell)
    first, second, third = here - _at(u, cell - step), here - _at(u, cell - 2 * step), here - _at(u, cell - 3 * step)
    if is_last:
        return 48 * first - 36 * second + 16 * third - 3 * (here - _at(u, cell - 4 * step))
    return 3 * (_at(u, cell + step) - here) + 18 * first - 6 * second + third


@kernel("fourth order")
def residual(
    wide: Table,
    spacing: Doubles,
    walled: Indices,
    radial_power: int,
    inner_radius: float,
    diffusion: AxisDoubles,
    velocity: AxisDoubles,
    u: Doubles,
    line: Doubles,
    blocks: Table,
    flags: Bytes,
    reaction: Doubles,
    source: Doubles,
    out: Reals,
    scale: float,
) -> float:
    """out = scale*(source - A u) in uncovered cells, else zero. Returns the largest size before scaling.

    Arrays before `line` lie in the `wide` blocks, those after it in `blocks`. `walled` is the cell count along each
    axis, or 0 if it is periodic.
    """
    largest = 0.0
    for block in range(len(blocks)):
        count = blocks[block, EXTENT]
        for k in range(blocks[block, EXTENT + 2]):
            for j in range(blocks[block, EXTENT + 1]):
                row, target = row_address(wide, block, j, k), row_address(blocks, block, j, k)
                for i in range(count):
                    line[i] = _at(source, target + i) - _coefficient(reaction, target + i) * _at(u, row + i)
                for axis in range(len(spacing)):
                    step, speeds = wide[block, STRIDE + axis], velocity[axis]
                    _add_diffusion(line, count, u, diffusion[axis], row, step, 1 / spacing[axis] ** 2)
                    if len(speeds) <= LANES and speeds[0] == 0:
                        continue
                    factor = 1 / (12 * spacing[axis])
                    for i in range(count):
                        speed = _coefficient(speeds, row + i)
                        index = blocks[block, START + axis] + (i if axis == 0 else j if axis == 1 else k)
                        is_last = walled[axis] > 0 and index == (walled[axis] - 1 if speed > 0 else 0)
                        slope = _downstream_slope(u, row + i, step if speed > 0 else -step, is_last)
                        line[i] -= factor * abs(speed) * slope
                for i in range(count if radial_power else 0):
                    cell, radius = row + i, inner_radius + (blocks[block, START] + i + 0.5) * spacing[0]
                    slope = (8 * (u[cell + 1] - u[cell - 1]) - (u[cell + 2] - u[cell - 2])) / (12 * spacing[0])
                    line[i] += radial_power * _coefficient(diffusion[0], cell) * slope / radius
                for i in range(count):
                    value = line[i] if flags[np.uint64(target + i)] == UNCOVERED else 0.0
                    out[np.uint64(target + i)] = scale * value
                    if not abs(value) <= largest:
                        largest = np.inf if np.isnan(value) else abs(value)
    return largest
