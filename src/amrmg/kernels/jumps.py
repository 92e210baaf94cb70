"""Finding jumps of the diffusion near walls and coarse-fine faces, where no polynomial may reach across them.

A change between neighbours is the factor by which they differ.
"""

from __future__ import annotations

import math

import numpy as np

from amrmg.kernels.addresses import get
from amrmg.kernels.compiled import AxisDoubles, Bytes, Doubles, DoubleTable, Indices, Table, inlined, kernel
from amrmg.kernels.sides import ACROSS, ALONG, COARSE_CELL, INWARD
from amrmg.kernels.simd import LANES
from amrmg.kernels.tables import EXTENT

# A change by more than this is a jump wherever it is.
STEEP = 4.0
# A smaller one is a jump if it exceeds the fourth power of the others nearby by this factor.
_NOTICEABLE = math.exp(0.01)
_GENTLE = 1.01  # a line with no larger change has no jump
_TINY = float(np.finfo(np.float64).tiny)

SMOOTH, ROUGH, ON_EDGE = range(3)  # the last is a jump on the open face itself


@inlined
def _change(a: float, b: float) -> float:
    return max(max(a, b), _TINY) / max(min(a, b), _TINY)


@inlined
def _limit(usual: float) -> float:
    """The largest change that is no jump, next to the usual one."""
    return min(STEEP, (usual * usual) * (usual * usual) * _NOTICEABLE)


@inlined
def _runner_up(a: float, b: float, c: float, d: float) -> float:
    return max(min(max(a, b), max(c, d)), max(min(a, b), min(c, d)))


@kernel("jumps")
def mark_jumps(lines: DoubleTable, ratio: float, on_faces: bool, marks: Bytes) -> int:
    """A line has the diffusion beyond a face, unless that is a wall and `ratio` is 0, and then further and further in.

    Returns how many are marked, or -1 if a value is impossible. Where the diffusion is known `on_faces` only, a jump
    shows as two changes, to and from the mean on its own face; the first face beyond is `ratio` cells away.
    """
    found, last = 0, lines.shape[1] - 1
    for n in range(len(lines)):
        first, second, third, fourth = lines[n, 0], lines[n, 1], lines[n, 2], lines[n, last]
        if not (min(min(first, second), min(third, fourth)) >= 0 and first + second + third + fourth < np.inf):
            return -1
        a, b, c = _change(first, second), _change(second, third), _change(third, fourth)
        mark = SMOOTH
        if max(a, max(b, c)) <= _GENTLE:
            pass
        elif not on_faces:
            mark = int((max(a, b) if ratio else a) > _limit(_runner_up(a, b, c, 1.0)))
        elif not ratio:
            mark = int(a * b > STEEP)
        else:
            wide = c * c if ratio == 2 else (c * c) * (c * c) if ratio == 4 else c
            if a > _limit(wide) and b > _limit(c) and (first < second) == (second < third):
                mark = ON_EDGE
            else:
                mark = int(b * c > _limit(a if ratio == 2 else math.sqrt(a) if ratio == 4 else a * a))
        marks[n] = mark
        found += mark != SMOOTH
    return found


@kernel("jumps")
def mark_steep(sides: Indices, faces: Indices, steps: Indices, diffusion: AxisDoubles, marks: Bytes) -> None:
    """Add a mark where the diffusion on a face and on the next one inside differ steeply."""
    for n in range(len(faces)):
        values = diffusion[sides[n] >> 1]
        if len(values) > LANES:
            here, inner = get(values, faces[n]), get(values, faces[n] - steps[n])
            marks[n] |= (here > STEEP * inner) | (inner > STEEP * here)


@inlined
def _reachable(values: DoubleTable, n: int, step: int) -> int:
    """Bit p is set if no jump lies between cell p of a line of five and the middle one, which is entry 12."""
    a, b = _change(values[n, 12 - 2 * step], values[n, 12 - step]), _change(values[n, 12 - step], values[n, 12])
    c, d = _change(values[n, 12], values[n, 12 + step]), _change(values[n, 12 + step], values[n, 12 + 2 * step])
    limit = _limit(_runner_up(a, b, c, d))
    return 4 + (b <= limit) * (2 + (a <= limit)) + (c <= limit) * (8 + 16 * (d <= limit))


@kernel("jumps")
def keep_same_medium(values: DoubleTable, patterns: Indices) -> None:
    """Each row is a square of 5 x 5 cells. Clear the bits of those that a jump parts from the middle one."""
    for n in range(len(patterns)):
        along, across = _reachable(values, n, 1), _reachable(values, n, 5)
        least = most = values[n, 0]
        for cell in range(1, 25):
            least, most = min(least, values[n, cell]), max(most, values[n, cell])
        if along & across == 31 and most * most < STEEP * least * least:
            continue
        kept, middle = 0, max(values[n, 12], _TINY)
        for q in range(5):
            scale = max(values[n, 5 * q + 2], _TINY) / middle
            for p in range(5):
                # Off both axes, a cell must be near what the two axes predict for it.
                found, predicted = max(values[n, 5 * q + p], _TINY), max(values[n, 10 + p], _TINY) * scale
                near = (found < STEEP * predicted) & (predicted < STEEP * found)
                kept |= (along >> p & across >> q & near) << (5 * q + p)
        patterns[n] &= kept


@kernel("fields")
def gather_lines(
    firsts: Indices, steps: Indices, block: Indices, blocks: Table, axis: int, values: Doubles, lines: DoubleTable
) -> None:
    """Fill the last three columns with the values at `firsts` and further in. A block one cell thick ends sooner."""
    start = lines.shape[1] - 3
    for n in range(len(firsts)):
        at, step = firsts[n], steps[n]
        lines[n, start], lines[n, start + 1] = get(values, at), get(values, at - step)
        lines[n, start + 2] = get(values, at - step * min(blocks[block[n], EXTENT + axis], 2))


@kernel("fields")
def gather_squares(coarse_faces: Table, on_faces: bool, values: Doubles, squares: DoubleTable) -> None:
    """The 5 x 5 coarse cells around each face, or their far faces. A NaN gives way to the next value inwards."""
    for n in range(len(coarse_faces)):
        along, across = coarse_faces[n, ALONG], coarse_faces[n, ACROSS]
        corner = coarse_faces[n, COARSE_CELL] + on_faces * max(-coarse_faces[n, INWARD], 0) - 2 * (along + across)
        is_whole = True
        for q in range(5):
            for p in range(5):
                squares[n, 5 * q + p] = value = get(values, corner + p * along + q * across)
                is_whole &= value == value
        for turn in range(0 if is_whole else 40):
            step, line = (1, 5 * (turn % 5)) if turn < 20 else (5, turn % 5)
            outward, distance = 1 - 2 * (turn // 5 % 2), 1 + turn // 10 % 2
            cell = line + (2 + outward * distance) * step
            if squares[n, cell] != squares[n, cell]:
                squares[n, cell] = squares[n, cell - outward * step]
