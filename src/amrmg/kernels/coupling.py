"""Several unknowns that react with each other within a cell.

Arrays are *stacked*: unknown a starts at a*size, and entry (a, b) of a cell's matrix at (a*count + b)*size. The entries
with a = b count only `with_diagonal`; otherwise the stencils have them. Threads have a row of `scratch` each, whose
number is in the STAGE column of their tiles.
"""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Doubles, DoubleTable, Indices, Reals, RealTable, Table, kernel
from amrmg.kernels.simd import LANES, alternate, fma, load, select, splat, store, widen
from amrmg.kernels.sweeps import jacobi_step, row_gap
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
    """Invert each cell's matrix, whose rows are divided by their stencil's diagonal, by Gauss-Jordan elimination."""
    count = len(widths)
    size, zero = len(inverses) // (count * count), splat(0.0, couplings)
    for n in range(len(tiles)):
        block, stop, matrix = tiles[n, BLOCK], tiles[n, HIGH], tiles[n, STAGE] * scratch.shape[1]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                row, number = row_address(blocks, block, j, k), row_number(blocks, block, j, k)
                for i in range(0, stop, LANES):
                    for a in range(count):
                        inverse_diagonal = widen(load(stencils, rows[a, number] + i * widths[a]))
                        for b in range(count):
                            value = zero
                            if with_diagonal or a != b:
                                value = (
                                    load(couplings, (a * count + b) * size + row + i) * factors[b] * inverse_diagonal
                                )
                            store(scratch, matrix + (a * count + b) * LANES, value + (1.0 if a == b else 0.0), 0, LANES)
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
                                    store(
                                        scratch,
                                        at,
                                        fma(multiple, pivots, zero if b == p else load(scratch, at)),
                                        0,
                                        LANES,
                                    )
                    for entry in range(count * count):
                        store(inverses, entry * size + row + i, load(scratch, matrix + entry * LANES), 0, stop - i)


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
            first_j, stop_j, gap = tiles[n, LOW + 1], tiles[n, HIGH + 1], row_gap(stop)
            for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
                plane, plane_row = row_address(blocks, block, 0, k), row_number(blocks, block, 0, k)
                j = turn = first_j
                for _ in range(stop_j - first_j):
                    row, moves = plane + j * sy, alternate(parity + j + k)
                    # First what each unknown would be without the others.
                    for a in range(count):
                        start, width, i = rows[a, np.uint64(plane_row + j)], widths[a], 0
                        while i < stop:
                            cell = a * size + row + i
                            step = jacobi_step(stencils, start + i * width, 0, e, r, cell, sy, sz, dimension, width)
                            store(scratch, alone + a * longest + i, step + load(e, cell), 0, LANES)
                            i += LANES
                    for a in range(count):
                        i = 0
                        while i < stop:
                            cell, weights = a * size + row + i, a * count * size + row + i
                            here, value = load(e, cell), splat(0.0, e)
                            for b in range(count):
                                value = fma(
                                    load(inverses, weights + b * size), load(scratch, alone + b * longest + i), value
                                )
                            value = fma(omega, value - here, here)
                            store(out, cell, value if colour == EVERY_CELL else select(moves, value, here), 0, stop - i)
                            i += LANES
                    j += gap
                    if j >= stop_j:
                        j = turn = turn + 1
