"""Copies between boxes of cells."""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Bytes, Reals, Table, kernel
from amrmg.kernels.simd import LANES, load, store
from amrmg.kernels.tables import ADDS, COUNT, SOURCE, TARGET


@kernel()
def copy_regions(regions: Table, source: Reals, target: Reals) -> None:
    """Copy or add each region, in order."""
    for n in range(len(regions)):
        width, height, adds = regions[n, COUNT], regions[n, COUNT + 1], regions[n, ADDS]
        read_step, write_step = regions[n, SOURCE + 1], regions[n, TARGET + 1]
        for k in range(regions[n, COUNT + 2]):
            read = regions[n, SOURCE] + k * regions[n, SOURCE + 2]
            write = regions[n, TARGET] + k * regions[n, TARGET + 2]
            for _ in range(height):
                if width == 1:
                    to, origin = np.uint64(write), np.uint64(read)
                    target[to] = source[origin] + target[to] if adds else source[origin]
                else:
                    for i in range(0, width, LANES):
                        values = load(source, read + i)
                        if adds:
                            values = values + load(target, write + i)
                        store(target, write + i, values, 0, width - i)
                read += read_step
                write += write_step


@kernel()
def flag_regions(regions: Table, flags: Bytes, keep: int, raised: int) -> None:
    """On the target side of each region, keep only the bits in `keep` and set those in `raised`."""
    for n in range(len(regions)):
        for k in range(regions[n, COUNT + 2]):
            for j in range(regions[n, COUNT + 1]):
                row = regions[n, TARGET] + j * regions[n, TARGET + 1] + k * regions[n, TARGET + 2]
                for cell in range(row, row + regions[n, COUNT]):
                    flags[cell] = flags[cell] & keep | raised
