"""Several unknowns that react with each other within a cell.

Arrays are *stacked*: unknown a starts at a*size, and entry (a, b) of a cell's matrix at (a*count + b)*size.
"""

from __future__ import annotations

from amrmg.kernels.compiled import Doubles, Indices, Table, kernel
from amrmg.kernels.simd import LANES, alternate, fma, load, select, splat, store
from amrmg.kernels.sweeps import jacobi_step
from amrmg.kernels.tables import BLOCK, HIGH, LOW, START, STRIDE, row_address, row_number

EVERY_CELL = -1


@kernel("coupling")
def subtract_coupled(
    count: int, couplings: Doubles, factors: Doubles, values: Doubles, source: Doubles, out: Doubles
) -> None:
    """out[a] = source[a] - the sum over b other than a of couplings[a, b]*factors[b]*values[b]."""
    size = len(values) // count
    for a in range(count):
        for i in range(0, size, LANES):
            total = load(source, a * size + i)
            for b in range(count):
                if b != a:
                    total = fma(
                        load(couplings, (a * count + b) * size + i) * -factors[b], load(values, b * size + i), total
                    )
            store(out, a * size + i, total, 0, LANES)


@kernel("coupling")
def invert_cells(
    tiles: Table,
    blocks: Table,
    rows: Table,
    widths: Indices,
    stencils: Doubles,
    couplings: Doubles,
    factors: Doubles,
    inverses: Doubles,
) -> None:
    """Invert each cell's matrix, whose rows are divided by their diagonal, by Gauss-Jordan elimination."""
    count = len(widths)
    size = len(inverses) // (count * count)
    for n in range(len(tiles)):
        block, stop = tiles[n, BLOCK], tiles[n, HIGH]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                number = row_number(blocks, block, j, k)
                for i in range(0, stop, LANES):
                    cell, lanes = row_address(blocks, block, j, k) + i, stop - i
                    for a in range(count):
                        inverse_diagonal = load(stencils, rows[a, number] + i * widths[a])
                        for b in range(count):
                            at = (a * count + b) * size + cell
                            store(
                                inverses,
                                at,
                                splat(1.0, stencils) if a == b else load(couplings, at) * factors[b] * inverse_diagonal,
                                0,
                                lanes,
                            )
                    for p in range(count):
                        pivot_row = p * count * size + cell
                        inverse = 1.0 / load(inverses, pivot_row + p * size)
                        store(inverses, pivot_row + p * size, splat(1.0, stencils), 0, lanes)
                        for b in range(count):
                            store(
                                inverses, pivot_row + b * size, load(inverses, pivot_row + b * size) * inverse, 0, lanes
                            )
                        for a in range(count):
                            if a != p:
                                row = a * count * size + cell
                                multiple = 0.0 - load(inverses, row + p * size)
                                store(inverses, row + p * size, splat(0.0, stencils), 0, lanes)
                                for b in range(count):
                                    value = fma(
                                        multiple, load(inverses, pivot_row + b * size), load(inverses, row + b * size)
                                    )
                                    store(inverses, row + b * size, value, 0, lanes)


@kernel("coupling")
def relax_cells(
    tiles: Table,
    blocks: Table,
    rows: Table,
    dimension: int,
    widths: Indices,
    stencils: Doubles,
    inverses: Doubles,
    e: Doubles,
    r: Doubles,
    out: Doubles,
    omega: float,
    colour: int,
) -> None:
    """Solve for all unknowns of a cell at once, given its neighbours.

    New values of one `colour` replace those in e. With EVERY_CELL, they go to the second half of `out` instead.
    """
    count = len(widths)
    size = len(e) // count
    for n in range(len(tiles)):
        block, stop = tiles[n, BLOCK], tiles[n, HIGH]
        sy, sz = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2]
        parity = colour + blocks[block, START] + blocks[block, START + 1] + blocks[block, START + 2]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                row, number = row_address(blocks, block, j, k), row_number(blocks, block, j, k)
                # First what each unknown would be without the others, kept in `out`.
                for a in range(count):
                    start, width = rows[a, number], widths[a]
                    for i in range(0, stop, LANES):
                        cell = a * size + row + i
                        alone = jacobi_step(
                            stencils, start + i * width, 0, e, r, cell, sy, sz, dimension, width
                        ) + load(e, cell)
                        store(out, cell, alone, 0, stop - i)
                moves = alternate(parity + j + k)
                for a in range(count):
                    for i in range(0, stop, LANES):
                        cell = a * size + row + i
                        here, value = load(e, cell), splat(0.0, e)
                        for b in range(count):
                            value = fma(
                                load(inverses, (a * count + b) * size + row + i), load(out, b * size + row + i), value
                            )
                        value = fma(omega, value - here, here)
                        if colour == EVERY_CELL:
                            store(out, count * size + cell, value, 0, stop - i)
                        else:
                            store(e, cell, select(moves, value, here), 0, stop - i)
