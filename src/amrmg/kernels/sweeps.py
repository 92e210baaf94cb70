"""The stages of a cycle on one level, run tile by tile in the order that a schedule gives.

They work on the correction equation A e = r. A cell's stencil is 1/diagonal, then the weight of each neighbour
(west, east, south, north, down, up) already divided by the diagonal; a wide stencil adds the second neighbours.
`rows` tells where each row's stencils start: first for its even cells, and in its second half for the odd ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from amrmg.kernels.compiled import Indices, Reals, Table, inlined, kernel
from amrmg.kernels.regions import copy_regions
from amrmg.kernels.simd import (
    LANES,
    alternate,
    below,
    each_twice,
    east_of,
    even_lanes,
    fma,
    larger_magnitude,
    load,
    odd_lanes,
    prefetch,
    select,
    splat,
    store,
    west_of,
)
from amrmg.kernels.tables import BLOCK, HIGH, LOW, SLOT, STAGE, START, STRIDE, row_address, row_number

RED, BLACK, RED_FROM_ZERO, PROLONG, RESTRICT, SHARE_GHOSTS = range(6)

# Settings of a level.
DIMENSION, WIDTH, RATIO, FOLLOWS_JUMPS, SLOTS = 0, 1, 2, 5, 6
# Rows of the transfer weights: a cell's share of its parent, and the pull of the parent's two neighbours.
SHARE, PULL_LOW, PULL_HIGH = range(3)
# Short rows outrun the processor's own prefetching, so stencils are asked for this many entries ahead.
_AHEAD = 2048


@inlined
def entry(stencil: Reals, at: int, to_odd: int) -> Any:
    """One entry of these cells' stencils. Those of the odd cells lie `to_odd` further on."""
    if to_odd:
        return select(alternate(1), load(stencil, at + to_odd), load(stencil, at))
    return load(stencil, at)


@inlined
def row_starts(rows: Indices, number: int) -> tuple[int, int]:
    """Of a row's stencils, and the way `to_odd` from there."""
    start = rows[np.uint64(number)]
    return start, rows[np.uint64(number + (len(rows) >> 1))] - start


@inlined
def balanced(
    stencil: Reals,
    at: int,
    to_odd: int,
    e: Reals,
    r: Reals,
    cell: int,
    west: Any,
    east: Any,
    sy: int,
    sz: int,
    dimension: int,
) -> Any:
    """The values that would satisfy these cells' equations, given their nearest neighbours."""
    value = fma(entry(stencil, at + LANES, to_odd), west, entry(stencil, at, to_odd) * load(r, cell))
    value = fma(entry(stencil, at + 2 * LANES, to_odd), east, value)
    if dimension > 1:
        across = entry(stencil, at + 3 * LANES, to_odd) * load(e, cell - sy)
        across = fma(entry(stencil, at + 4 * LANES, to_odd), load(e, cell + sy), across)
        if dimension > 2:
            value = fma(entry(stencil, at + 5 * LANES, to_odd), load(e, cell - sz), value)
            across = fma(entry(stencil, at + 6 * LANES, to_odd), load(e, cell + sz), across)
        value = value + across
    return value


@inlined
def jacobi_step(
    stencil: Reals, at: int, to_odd: int, e: Reals, r: Reals, cell: int, sy: int, sz: int, dimension: int, width: int
) -> Any:
    """The residual over the diagonal."""
    value = balanced(stencil, at, to_odd, e, r, cell, load(e, cell - 1), load(e, cell + 1), sy, sz, dimension)
    if width > 1 + 2 * dimension:
        for axis in range(dimension):
            reach = 2 * (1 if axis == 0 else sy if axis == 1 else sz)
            far = at + (1 + 2 * dimension + 2 * axis) * LANES
            value = fma(load(stencil, far), load(e, cell - reach), value)
            value = fma(load(stencil, far + LANES), load(e, cell + reach), value)
    return value - load(e, cell)


@inlined
def _relax(
    tiles: Table,
    n: int,
    blocks: Table,
    rows: Indices,
    settings: Indices,
    stencil: Reals,
    e: Reals,
    r: Reals,
    omega: float,
) -> None:
    block, stage = tiles[n, BLOCK], tiles[n, STAGE]
    dimension, width = settings[DIMENSION], settings[WIDTH]
    sy, sz = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2]
    low, high = tiles[n, LOW], tiles[n, HIGH]
    first = low & -LANES
    colour = blocks[block, START] + blocks[block, START + 1] + blocks[block, START + 2] + (stage == BLACK)
    is_paired = rows[0] != rows[len(rows) >> 1]
    for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
        plane, plane_row = row_address(blocks, block, 0, k), row_number(blocks, block, 0, k)
        for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
            parity = (colour + j + k) & 1
            row, start = plane + j * sy, rows[np.uint64(plane_row + j + parity * (len(rows) >> 1))]
            moves = alternate(parity)
            if stage == RED_FROM_ZERO:
                for i in range(first, high, LANES):
                    value = load(stencil, start + i * width) * load(r, row + i) * omega
                    store(e, row + i, select(moves, value, 0.0), low - i, high - i)
                continue
            # Neighbours along the row come from registers: loading them would wait for the store just made.
            before, here, i = splat(e[np.uint64(row + first - 1)], e), load(e, row + first), first
            while i < high:
                if is_paired:  # the two rows that share these stencils ask for half of the later ones each
                    for line in range(4):
                        prefetch(stencil, start + i * width + _AHEAD + (3 * (j & 1) + line) * LANES)
                    prefetch(e, row + i + 2 * sz)
                    prefetch(r, row + i + sz)
                after = load(e, row + i + LANES)
                west, east = west_of(before, here), east_of(here, after)
                value = balanced(stencil, start + i * width, 0, e, r, row + i, west, east, sy, sz, dimension)
                store(e, row + i, select(moves, fma(omega, value - here, here), here), low - i, high - i)
                before, here, i = here, after, i + LANES


@inlined
def _restrict(
    tiles: Table,
    n: int,
    blocks: Table,
    parents: Table,
    rows: Indices,
    settings: Indices,
    stencil: Reals,
    weights: Reals,
    e: Reals,
    r: Reals,
    footprint: Reals,
) -> None:
    block, dimension, width = tiles[n, BLOCK], settings[DIMENSION], settings[WIDTH]
    sy, sz = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2]
    low, high = tiles[n, LOW], tiles[n, HIGH]
    halvings, ry, rz = settings[RATIO] >> 1, settings[RATIO + 1], settings[RATIO + 2]
    slot_x, slot_y, slot_z = blocks[block, SLOT], blocks[block, SLOT + 1], blocks[block, SLOT + 2]
    stop = (high + settings[RATIO] - 1) >> halvings
    for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
        plane, plane_row = row_address(blocks, block, 0, k), row_number(blocks, block, 0, k)
        for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
            row, (start, to_odd) = plane + j * sy, row_starts(rows, plane_row + j)
            parent = row_address(parents, block, j >> (ry >> 1), k >> (rz >> 1))
            share = weights[slot_y + j] * weights[slot_z + k]
            opens = (j & (ry - 1)) == 0 and (k & (rz - 1)) == 0
            for i in range(low & -LANES, high, LANES):
                at, coarse = start + i * width, i >> halvings
                step = jacobi_step(stencil, at, to_odd, e, r, row + i, sy, sz, dimension, width)
                if to_odd:
                    for line in range(7):
                        prefetch(stencil, at + _AHEAD + line * LANES)
                residual = step / entry(stencil, at, to_odd)
                total = select(below(high - i), residual * (load(weights, slot_x + i) * share), 0.0)
                for _ in range(halvings):
                    total = even_lanes(total, total) + odd_lanes(total, total)
                if not opens:
                    total = total + load(footprint, parent + coarse)
                store(
                    footprint, parent + coarse, total, (low >> halvings) - coarse, min(stop - coarse, LANES >> halvings)
                )


@inlined
def _prolong(
    tiles: Table,
    n: int,
    blocks: Table,
    parents: Table,
    rows: Indices,
    settings: Indices,
    stencil: Reals,
    weights: Reals,
    e: Reals,
    footprint: Reals,
) -> None:
    """Add the parent's value and, along each axis, a part of its difference to the nearer neighbour."""
    block, dimension, width = tiles[n, BLOCK], settings[DIMENSION], settings[WIDTH]
    low, high = tiles[n, LOW], tiles[n, HIGH]
    halvings, ry, rz = settings[RATIO] >> 1, settings[RATIO + 1], settings[RATIO + 2]
    to_low, to_high = PULL_LOW * settings[SLOTS], PULL_HIGH * settings[SLOTS]
    slot_x, follows_jumps = blocks[block, SLOT], settings[FOLLOWS_JUMPS]
    for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
        upper_z = 2 * (k & (rz - 1)) >= rz
        pull_z = weights[(to_high if upper_z else to_low) + blocks[block, SLOT + 2] + k]
        step_z = parents[block, STRIDE + 2] * (1 if upper_z else -1)
        for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
            upper_y = 2 * (j & (ry - 1)) >= ry
            pull_y = weights[(to_high if upper_y else to_low) + blocks[block, SLOT + 1] + j]
            step_y = parents[block, STRIDE + 1] * (1 if upper_y else -1)
            row, start = row_address(blocks, block, j, k), rows[row_number(blocks, block, j, k)]
            parent = row_address(parents, block, j >> (ry >> 1), k >> (rz >> 1))
            for i in range(low & -LANES, high, LANES):
                at = parent + (i >> halvings)
                centre, west, east = load(footprint, at), load(footprint, at - 1), load(footprint, at + 1)
                along_y, along_z = load(footprint, at + step_y), load(footprint, at + step_z)
                for _ in range(halvings):
                    centre, west, east = each_twice(centre, centre), each_twice(west, west), each_twice(east, east)
                    along_y, along_z = each_twice(along_y, along_y), each_twice(along_z, along_z)
                west, east, along_y, along_z = west - centre, east - centre, along_y - centre, along_z - centre
                if follows_jumps:
                    # A difference counts as much as the cell is coupled that way, next to its strongest coupling.
                    at = start + i * width
                    strongest = splat(1e-30, e)
                    for side in range(1, 1 + 2 * dimension):
                        strongest = larger_magnitude(strongest, load(stencil, at + side * LANES))
                    unit = 1.0 / strongest
                    west = west * (load(stencil, at + LANES) * unit)
                    east = east * (load(stencil, at + 2 * LANES) * unit)
                    if dimension > 1:
                        along_y = along_y * (load(stencil, at + (3 + upper_y) * LANES) * unit)
                    if dimension > 2:
                        along_z = along_z * (load(stencil, at + (5 + upper_z) * LANES) * unit)
                value = fma(load(weights, to_low + slot_x + i), west, centre)
                value = fma(load(weights, to_high + slot_x + i), east, value)
                value = fma(pull_z, along_z, fma(pull_y, along_y, value))
                store(e, row + i, load(e, row + i) + value, low - i, high - i)


@kernel("cycle")
def run_stages(
    tiles: Table,
    blocks: Table,
    parents: Table,
    rows: Indices,
    settings: Indices,
    stencil: Reals,
    weights: Reals,
    e: Reals,
    r: Reals,
    footprint: Reals,
    omega: float,
    ghost_copies: Table,
) -> None:
    """`parents` lays out `footprint`, the coarse cells under and around each block.

    A tile that is to SHARE_GHOSTS makes the `ghost_copies`, which serves where no other rank takes part.
    """
    for n in range(len(tiles)):
        if tiles[n, STAGE] == PROLONG:
            _prolong(tiles, n, blocks, parents, rows, settings, stencil, weights, e, footprint)
        elif tiles[n, STAGE] == SHARE_GHOSTS:
            copy_regions(ghost_copies, e, e)
        elif tiles[n, STAGE] == RESTRICT:
            _restrict(tiles, n, blocks, parents, rows, settings, stencil, weights, e, r, footprint)
        else:
            _relax(tiles, n, blocks, rows, settings, stencil, e, r, omega)


@kernel("residual")
def stencil_residual(
    tiles: Table,
    blocks: Table,
    rows: Indices,
    settings: Indices,
    stencil: Reals,
    e: Reals,
    r: Reals,
    out: Reals,
    scaled: bool,
) -> None:
    """out = r - A e, over the diagonal if `scaled`."""
    dimension, width = settings[DIMENSION], settings[WIDTH]
    for n in range(len(tiles)):
        block, high = tiles[n, BLOCK], tiles[n, HIGH]
        sy, sz = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                row, (start, to_odd) = (
                    row_address(blocks, block, j, k),
                    row_starts(rows, row_number(blocks, block, j, k)),
                )
                for i in range(0, high, LANES):
                    at = start + i * width
                    value = jacobi_step(stencil, at, to_odd, e, r, row + i, sy, sz, dimension, width)
                    store(out, row + i, value if scaled else value / entry(stencil, at, to_odd), 0, high - i)
