"""The regions into which blocked faces cut a composite grid: its connected components."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Indices
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.sides import COARSE_CELL, FACES
from amrmg.operators.level import LevelOperator
from amrmg.spaces.activity import Mask
from amrmg.spaces.chunks import box_chunks

STEPS = np.eye(3, dtype=np.int64)


def components(count: int, pairs: NDArray[np.int64]) -> tuple[int, Indices]:
    """The connected components of `count` nodes that these two rows join, numbered by their first nodes."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    found, labels = connected_components(coo_array((np.ones(pairs.shape[1]), pairs), (count, count)), directed=False)
    return int(found), labels.astype(np.int64)


def fill_all_ghosts(levels: Sequence[LevelOperator], arrays: Sequence[Doubles]) -> None:
    """Copy neighbours into the ghosts, and the coarse cells beyond open faces too. Collective."""
    for number, (level, array) in enumerate(zip(levels, arrays, strict=True)):
        level.storage.share_ghosts(array)
        if number and (interface := level.interface):
            sides, table, footprint = level.sides, interface.coarse_faces, interface.transfer.footprint.zeros()
            interface.shared.rim_from_coarse.run(arrays[number - 1], footprint)
            array[(sides.cells + sides.steps)[sides.open]] = footprint[table[:, COARSE_CELL]].repeat(table[:, FACES])


def _number_runs(level: LevelOperator, cells: Mask, passable: Mask, count: int) -> tuple[Doubles, int]:
    """Cells that are joined along x get one number, from count + 1 up."""
    numbers = level.layout.zeros()
    for chunk in box_chunks(level.layout):
        chosen = chunk.read(cells)
        starts = chosen.copy()
        starts[..., 1:] &= ~(chosen[..., :-1] & chunk.read(passable)[..., 1:])
        chunk.write(numbers, (count + starts.cumsum().reshape(starts.shape)) * chosen)
        count += int(starts.sum())
    return numbers, count


def _joined(
    levels: Sequence[LevelOperator], numbers: Sequence[Doubles], passable: Sequence[Sequence[Mask]]
) -> NDArray[np.int64]:
    """The pairs of different numbers, other than 0, on the two sides of a passable face."""
    pairs = [np.empty((2, 0))]
    for level, array, masks in zip(levels, numbers, passable, strict=True):
        for axis, mask in enumerate(masks):
            for chunk in box_chunks(level.layout, axis):
                below, above = chunk.read(array, axis, -1), chunk.read(array)
                joins = chunk.read(mask) & (below != above) & (below > 0) & (above > 0)
                found = np.array([below[joins], above[joins]])
                pairs.append(found[:, np.diff(found, prepend=0).any(axis=0)])
    return np.concatenate(pairs, axis=1).astype(np.int64)


def find_regions(
    levels: Sequence[LevelOperator], cells: Sequence[Mask], passable: Sequence[Sequence[Mask]]
) -> tuple[int, list[Indices]]:
    """The count of regions among these uncovered `cells`, and each cell's region from 1; others get 0. Collective.

    Each rank first joins what it can by itself, so only the pieces that meet at the edges of blocks are gathered.
    """
    comm, numbers, runs = levels[0].layout.comm, [], 0
    for level, chosen, masks in zip(levels, cells, passable, strict=True):
        array, runs = _number_runs(level, chosen, masks[0], runs)
        numbers.append(array)
    pieces, piece_of_run = components(runs + 1, _joined(levels, numbers, passable))
    counts = comm.allgather(pieces - 1)
    piece_of_run[1:] += sum(counts[: comm.rank])
    for array in numbers:
        array[:] = piece_of_run[array.astype(np.int64)]
    fill_all_ghosts(levels, numbers)
    pairs = np.concatenate(comm.allgather(np.unique(_joined(levels, numbers, passable), axis=1)), axis=1)
    regions, region_of_piece = components(sum(counts) + 1, pairs)
    return regions - 1, [
        region_of_piece[array.astype(np.int64)] * chosen for array, chosen in zip(numbers, cells, strict=True)
    ]
