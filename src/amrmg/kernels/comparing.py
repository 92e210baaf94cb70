"""Comparing solutions on two meshes whose blocks differ only by a common factor."""

from __future__ import annotations

from amrmg.kernels.compiled import Bytes, Doubles, Table, inlined, kernel
from amrmg.kernels.tables import EXTENT, ON_LEVEL, SHADED, STRIDE, UNCOVERED, row_address


@inlined
def _between_points(flags: Bytes, cell: int, step: int) -> bool:
    """Whether both neighbours hold point values of this level; a covered cell holds a mean."""
    below, above = flags[cell - step], flags[cell + step]
    return bool((below & ON_LEVEL != 0) & (above & ON_LEVEL != 0) & ((below | above) & SHADED == 0))


@inlined
def _bend(flags: Bytes, u: Doubles, cell: int, step: int) -> float:
    """The second difference halfway between a cell and the next, from the side that has no kink."""
    has_low, has_high = _between_points(flags, cell, step), _between_points(flags, cell + step, step)
    rise = u[cell + step] - u[cell]
    low = rise - (u[cell] - u[cell - step]) if has_low else 0.0
    high = u[cell + 2 * step] - u[cell + step] - rise if has_high else 0.0
    if not (has_low and has_high):
        return float(low + high)
    if abs(low - high) > 0.1 * abs(rise) and max(abs(low), abs(high)) > 8 * min(abs(low), abs(high)):
        return float(low if abs(low) < abs(high) else high)
    return float(low + high) / 2


@kernel("estimate")
def sample_centres(
    blocks: Table, coarse: Table, dimension: int, factor: int, flags: Bytes, u: Doubles, means: Doubles, points: Doubles
) -> None:
    """At each coarse centre, the mean of the fine cells that touch it, and the value there to fourth order."""
    corners, middle = 1 << dimension, factor // 2 - 1
    for block in range(len(blocks)):
        along_y, along_z = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2]
        for k in range(coarse[block, EXTENT + 2]):
            for j in range(coarse[block, EXTENT + 1]):
                row = row_address(blocks, block, j * factor + middle, k * factor + middle) + middle
                target = row_address(coarse, block, j, k)
                for i in range(coarse[block, EXTENT]):
                    total = bends = 0.0
                    for corner in range(corners):
                        cell = row + i * factor + (corner & 1) + (corner >> 1 & 1) * along_y + (corner >> 2) * along_z
                        total += u[cell]
                        for axis in range(dimension):
                            if not (corner >> axis & 1 or flags[cell] & SHADED):
                                bends += _bend(flags, u, cell, blocks[block, STRIDE + axis])
                    means[target + i] = total / corners
                    points[target + i] = (total - bends / 4) / corners


@kernel("estimate")
def spread_cells(blocks: Table, coarse: Table, factor: int, values: Doubles, fine: Doubles) -> None:
    """Give each fine cell the value of the coarse one that holds it."""
    for block in range(len(blocks)):
        for k in range(blocks[block, EXTENT + 2]):
            for j in range(blocks[block, EXTENT + 1]):
                row, source = row_address(blocks, block, j, k), row_address(coarse, block, j // factor, k // factor)
                for i in range(coarse[block, EXTENT]):
                    for child in range(factor):
                        fine[row + i * factor + child] = values[source + i]


@kernel("estimate")
def measure_roughness(
    blocks: Table, scales: Doubles, flags: Bytes, values: Doubles, out: Doubles, inner: Bytes
) -> None:
    """The scaled sum of the second differences, and whether a cell has one along every axis with a scale."""
    for block in range(len(blocks)):
        for k in range(blocks[block, EXTENT + 2]):
            for j in range(blocks[block, EXTENT + 1]):
                row = row_address(blocks, block, j, k)
                for cell in range(row, row + blocks[block, EXTENT]):
                    if flags[cell] != UNCOVERED:
                        continue
                    total, complete = 0.0, 1
                    for axis in range(3):
                        step = blocks[block, STRIDE + axis]
                        if scales[axis]:
                            if _between_points(flags, cell, step):
                                total += scales[axis] * (values[cell - step] - 2 * values[cell] + values[cell + step])
                            else:
                                complete = 0
                    out[cell], inner[cell] = total, complete


@kernel("estimate")
def measure_hidden(
    blocks: Table, coarse: Table, dimension: int, factor: int, flags: Bytes, u: Doubles, points: Doubles, out: Doubles
) -> None:
    """The range of the fine values in each coarse cell, where it far exceeds the steps between the coarse `points`."""
    rows, planes = factor if dimension > 1 else 1, factor if dimension > 2 else 1
    for block in range(len(blocks)):
        for k in range(coarse[block, EXTENT + 2]):
            for j in range(coarse[block, EXTENT + 1]):
                for i in range(coarse[block, EXTENT]):
                    cell = row_address(coarse, block, j, k) + i
                    least = most = points[cell]
                    for child in range(rows * planes):
                        row = row_address(blocks, block, j * rows + child % rows, k * planes + child // rows)
                        for fine in range(row + i * factor, row + (i + 1) * factor):
                            least, most = min(least, u[fine]), max(most, u[fine])
                    steps = 0.0
                    for side in range(2 * dimension):
                        beside = cell + coarse[block, STRIDE + (side >> 1)] * (2 * (side & 1) - 1)
                        if flags[beside] & ON_LEVEL:
                            steps += abs(points[beside] - points[cell])
                    out[cell] = most - least if flags[cell] == UNCOVERED and most - least > 4 * steps else 0.0
