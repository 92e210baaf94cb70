"""Several unknowns that react with each other within a cell.

Arrays are *stacked*: unknown a starts at a*size, and entry (a, b) of a cell's matrix at (a*count + b)*size. The entries
with a = b count only `with_diagonal`; otherwise the stencils have them. Threads have a row of `scratch` each, whose
number is in the STAGE column of their tiles.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from amrmg.kernels.compiled import Doubles, DoubleTable, Indices, Reals, RealTable, Table, inlined, kernel
from amrmg.kernels.simd import LANES, alternate, east_of, fma, load, select, splat, store, west_of, widen
from amrmg.kernels.sweeps import balanced, jacobi_step
from amrmg.kernels.tables import BLOCK, HIGH, LOW, STAGE, START, STRIDE, row_address, row_number

EVERY_CELL = -1


@kernel("coupling")
def subtract_coupled(
    couplings: Doubles, factors: Doubles, with_diagonal: bool, values: Reals, source: Reals, out: Reals
) -> None:
    """out[a] = source[a] - the sum over b of couplings[a, b]*factors[b]*values[b]."""
    count = len(factors)
    size = len(values) // count
    for i in range(0, size, LANES):
        for a in range(count):
            total = widen(load(source, a * size + i))
            for b in range(count):
                if with_diagonal or b != a:
                    coupling = load(couplings, (a * count + b) * size + i) * -factors[b]
                    total = fma(coupling, widen(load(values, b * size + i)), total)
            store(out, a * size + i, total, 0, LANES)


@inlined
def _entry(
    couplings: Doubles,
    factors: Doubles,
    with_diagonal: bool,
    size: int,
    a: int,
    b: int,
    cell: int,
    inverse_diagonal: Any,
) -> Any:
    if a == b and not with_diagonal:
        return splat(1.0, couplings)
    value = load(couplings, (a * len(factors) + b) * size + cell) * factors[b] * inverse_diagonal
    return value + 1.0 if a == b else value


@inlined
def _eliminate(scratch: DoubleTable, matrix: int, count: int) -> None:
    """Invert in place, by Gauss and Jordan."""
    zero = splat(0.0, scratch)
    for p in range(count):
        pivot_row = matrix + p * count * LANES
        inverse = 1.0 / load(scratch, pivot_row + p * LANES)
        for b in range(count):
            at = pivot_row + b * LANES
            store(scratch, at, inverse if b == p else load(scratch, at) * inverse, 0, LANES)
        for a in range(count):
            if a != p:
                own_row = matrix + a * count * LANES
                multiple = zero - load(scratch, own_row + p * LANES)
                for b in range(count):
                    at, pivots = own_row + b * LANES, load(scratch, pivot_row + b * LANES)
                    store(scratch, at, fma(multiple, pivots, zero if b == p else load(scratch, at)), 0, LANES)


@kernel("coupling")
def invert_cells(
    tiles: Table,
    blocks: Table,
    rows: Table,
    widths: Indices,
    stencils: Reals,
    couplings: Doubles,
    factors: Doubles,
    with_diagonal: bool,
    scratch: DoubleTable,
    inverses: Reals,
) -> None:
    """Invert each cell's matrix, whose rows are divided by their stencil's diagonal."""
    count = len(widths)
    size = len(inverses) // (count * count)
    for n in range(len(tiles)):
        block, stop, matrix = tiles[n, BLOCK], tiles[n, HIGH], tiles[n, STAGE] * scratch.shape[1]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                row, number = row_address(blocks, block, j, k), row_number(blocks, block, j, k)
                for i in range(0, stop, LANES):
                    if count == 2:
                        first = widen(load(stencils, rows[0, number] + i * widths[0]))
                        second = widen(load(stencils, rows[1, number] + i * widths[1]))
                        p = _entry(couplings, factors, with_diagonal, size, 0, 0, row + i, first)
                        q = _entry(couplings, factors, with_diagonal, size, 0, 1, row + i, first)
                        s = _entry(couplings, factors, with_diagonal, size, 1, 0, row + i, second)
                        t = _entry(couplings, factors, with_diagonal, size, 1, 1, row + i, second)
                        inverse = 1.0 / (p * t - q * s)
                        store(inverses, row + i, t * inverse, 0, stop - i)
                        store(inverses, size + row + i, q * (0.0 - inverse), 0, stop - i)
                        store(inverses, 2 * size + row + i, s * (0.0 - inverse), 0, stop - i)
                        store(inverses, 3 * size + row + i, p * inverse, 0, stop - i)
                        continue
                    for a in range(count):
                        inverse_diagonal = widen(load(stencils, rows[a, number] + i * widths[a]))
                        for b in range(count):
                            value = _entry(couplings, factors, with_diagonal, size, a, b, row + i, inverse_diagonal)
                            store(scratch, matrix + (a * count + b) * LANES, value, 0, LANES)
                    _eliminate(scratch, matrix, count)
                    for entry in range(count * count):
                        store(inverses, entry * size + row + i, load(scratch, matrix + entry * LANES), 0, stop - i)


@inlined
def _relax_pair(
    stencils: Reals,
    starts: tuple[int, int],
    inverses: Reals,
    e: Reals,
    r: Reals,
    row: int,
    stop: int,
    strides: tuple[int, int],
    dimension: int,
    moves: Any,
    omega: float,
) -> None:
    """One row of two unknowns, which is common enough to keep them in registers."""
    size, width, (sy, sz), i = len(e) >> 1, 1 + 2 * dimension, strides, 0
    first, second = load(e, row), load(e, size + row)
    first_before, second_before = load(e, row - LANES), load(e, size + row - LANES)
    while i < stop:
        cell = row + i
        first_after, second_after = load(e, cell + LANES), load(e, size + cell + LANES)
        west, east = west_of(first_before, first), east_of(first, first_after)
        a = balanced(stencils, starts[0] + i * width, 0, e, r, cell, west, east, sy, sz, dimension)
        west, east = west_of(second_before, second), east_of(second, second_after)
        b = balanced(stencils, starts[1] + i * width, 0, e, r, size + cell, west, east, sy, sz, dimension)
        value = fma(load(inverses, size + cell), b, load(inverses, cell) * a)
        store(e, cell, select(moves, fma(omega, value - first, first), first), 0, stop - i)
        value = fma(load(inverses, 3 * size + cell), b, load(inverses, 2 * size + cell) * a)
        store(e, size + cell, select(moves, fma(omega, value - second, second), second), 0, stop - i)
        first_before, first, second_before, second, i = first, first_after, second, second_after, i + LANES


@kernel("coupling")
def relax_cells(
    tiles: Table,
    blocks: Table,
    rows: Table,
    dimension: int,
    widths: Indices,
    stencils: Reals,
    inverses: Reals,
    e: Reals,
    r: Reals,
    scratch: RealTable,
    out: Reals,
    omega: float,
    colour: int,
    passes: int,
) -> None:
    """Solve for all unknowns of a cell at once, given its neighbours.

    The new values of one `colour`, or of EVERY_CELL, go to `out`. Each further pass takes the other colour.
    """
    count = len(widths)
    size, longest = len(e) // count, scratch.shape[1] // count
    for done in range(passes):
        for n in range(len(tiles)):
            block, stop, alone = tiles[n, BLOCK], tiles[n, HIGH], tiles[n, STAGE] * scratch.shape[1]
            sy, sz = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2]
            parity = colour + done + blocks[block, START] + blocks[block, START + 1] + blocks[block, START + 2]
            for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
                plane, plane_row = row_address(blocks, block, 0, k), row_number(blocks, block, 0, k)
                for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                    row, number, moves = plane + j * sy, np.uint64(plane_row + j), alternate(parity + j + k)
                    if count == 2 and colour != EVERY_CELL:
                        starts = rows[0, number], rows[1, number]
                        _relax_pair(stencils, starts, inverses, e, r, row, stop, (sy, sz), dimension, moves, omega)
                        continue
                    # First what each unknown would be without the others.
                    for a in range(count):
                        start, width = rows[a, number], widths[a]
                        for i in range(0, stop, LANES):
                            cell = a * size + row + i
                            step = jacobi_step(stencils, start + i * width, 0, e, r, cell, sy, sz, dimension, width)
                            store(scratch, alone + a * longest + i, step + load(e, cell), 0, LANES)
                    for a in range(count):
                        for i in range(0, stop, LANES):
                            cell, weights = a * size + row + i, a * count * size + row + i
                            here, value = load(e, cell), splat(0.0, e)
                            for b in range(count):
                                value = fma(
                                    load(inverses, weights + b * size), load(scratch, alone + b * longest + i), value
                                )
                            value = fma(omega, value - here, here)
                            store(out, cell, value if colour == EVERY_CELL else select(moves, value, here), 0, stop - i)
