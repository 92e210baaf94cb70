"""The columns of the integer tables that kernels read, and the meaning of their flags."""

from __future__ import annotations

from amrmg.kernels.compiled import Table, inlined
from amrmg.kernels.simd import LANES

# Blocks: one row per block of this rank. Names followed by two unnamed columns hold x, y and z.
ORIGIN = 0  # address of the block's first cell
STRIDE = 1
EXTENT = 4
START = 7  # index of the first cell on its level
SLOT = 10  # where the first cell is in arrays that hold one value per index along an axis
FIRST_ROW = 13  # number of the block's first x-row among all rows
BLOCK_COLUMNS = 14

# Tiles: a box of cells, counted from the first cell of its block, and for sweeps the stage to run on it.
BLOCK = 0
LOW = 1
HIGH = 4
STAGE = 7
TILE_COLUMNS = 8

# Regions: a box to copy, as address, y stride and z stride on either side, then its extent.
SOURCE = 0
TARGET = 3
COUNT = 6
ADDS = 9
REGION_COLUMNS = 10

# Flags of a stored cell.
UNCOVERED = 1  # a cell of this block that no finer level covers
COVERED = 2  # a cell of this block under a finer level
SHARED = 4  # a ghost that mirrors a cell of the same level
SHADED = 8  # a cell or ghost under a finer level
OWN = UNCOVERED | COVERED
ON_LEVEL = OWN | SHARED


@inlined
def row_address(blocks: Table, block: int, j: int, k: int) -> int:
    return int(blocks[block, ORIGIN] + j * blocks[block, STRIDE + 1] + k * blocks[block, STRIDE + 2])


@inlined
def row_number(blocks: Table, block: int, j: int, k: int) -> int:
    return int(blocks[block, FIRST_ROW] + j + k * blocks[block, EXTENT + 1])


@inlined
def stencil_address(row_start: int, i: int, width: int) -> int:
    """Where a cell's first stencil entry is; the next ones follow at intervals of LANES."""
    return row_start + (i & -LANES) * width + (i & (LANES - 1))
