"""The order in which a level's cells go through a sequence of stages, so that each is read from memory once.

Stage s can run wherever the stages before it are done one cell further out. Inside a block, all stages therefore
follow each other in a wave, in tiles that fit the cache. Along sides that touch another block (or another thread's
share), stage s leaves a shell s + 1 cells thick, which is done stage by stage with a ghost exchange in between.
Every cell sees the same neighbour values as in plain sweeps, so the result has the same bits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Vector, count_off
from amrmg.kernels.compiled import Table
from amrmg.kernels.sweeps import RESTRICT, SHARE_GHOSTS
from amrmg.kernels.tables import BLOCK, EXTENT, HIGH, LOW, STAGE
from amrmg.spaces.pairing import interior
from amrmg.spaces.space import Space

# A shell across x wastes most of each vector and cache line, which only long rows make up for.
_LONG_ROW = 256
_LEAST_CORE = 0.5


@cache
def cache_bytes() -> int:
    """The size of a core's second-level cache."""
    try:
        return 1024 * int(Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text().strip().rstrip("K"))
    except (OSError, ValueError):
        return 512 * 1024


@dataclass(frozen=True)
class Phase:
    """Tiles per thread to run before messages leave, and while they travel."""

    before: list[Table]
    during: list[Table]
    exchanges: bool


def _nonempty(tiles: Table) -> Table:
    return tiles[(tiles[:, HIGH:STAGE] > tiles[:, LOW:HIGH]).all(axis=1)]


class Scheduler:
    def __init__(self, space: Space, shares: Sequence[Table], ratio: Vector, cell_bytes: int) -> None:
        self.layout, self.shares, self.ratio, self.cell_bytes = space.layout, shares, ratio, cell_bytes
        layout, neighbours = self.layout, space.neighbours
        pair, side, _ = neighbours.meetings(space.ghost_slabs, interior)
        own = layout.owners[neighbours.first[pair]] == layout.comm.rank
        block, side = layout.local(neighbours.first[pair[own]]), side[own]
        self.joined = np.zeros((len(layout.mine), 2, 3), dtype=bool)
        axis, upper = np.divmod(side, 2)
        self.joined[block, upper, axis] = True
        self.sends = np.zeros(len(layout.mine), dtype=bool)
        self.sends[block[layout.owners[neighbours.second[pair[own]]] != layout.comm.rank]] = True
        self._known: dict[tuple[int, ...], list[Phase]] = {}

    def phases(self, stages: tuple[int, ...]) -> list[Phase]:
        if stages not in self._known:
            self._known[stages] = self._phases(stages)
        return self._known[stages]

    def _phases(self, stages: Sequence[int]) -> list[Phase]:
        split = [self._split(pieces, stages) for pieces in self.shares]
        phases = []
        for number in range(1 if self._is_one_phase else len(stages)):
            before, during = ([tiles for parts in split if len(tiles := parts[number][when])] for when in (0, 1))
            phases.append(Phase(before, during, number < len(stages) - 1))
        if len(self.shares) > 1 or self.sends.any() or len(phases) == 1:
            return phases
        # With no message and no other thread to wait for, one call does it all.
        sharing = np.array([[0] * STAGE + [SHARE_GHOSTS]])
        tiles = np.concatenate([tiles for phase in phases for tiles in (*phase.during, sharing)][:-1])
        return [Phase([], [tiles], False)]

    def _split(self, pieces: Table, stages: Sequence[int]) -> list[tuple[Table, Table]]:
        """For each stage, one thread's tiles that other ranks wait for, and the rest."""
        if self.layout.size * self.cell_bytes <= cache_bytes() // 2:
            return self._stage_by_stage(pieces, stages)
        block = pieces[:, BLOCK]
        joined = self.joined[block]
        joined[:, 0] |= pieces[:, LOW:HIGH] > 0
        joined[:, 1] |= pieces[:, HIGH:STAGE] < self.layout.blocks[block, EXTENT : EXTENT + 3]
        cores = np.stack([self._core(pieces, joined, number + 1, stage) for number, stage in enumerate(stages)])
        sides, last_core = (
            pieces[:, HIGH:STAGE] - pieces[:, LOW:HIGH],
            cores[-1, :, HIGH:STAGE] - cores[-1, :, LOW:HIGH],
        )
        fused = np.maximum(last_core, 0).prod(axis=1) >= _LEAST_CORE * sides.prod(axis=1)
        fused &= ~joined[:, :, 0].any(axis=1) | (sides[:, 0] >= _LONG_ROW)
        parts = []
        for number, stage in enumerate(stages):
            tiles = np.concatenate([pieces[~fused], _shell(pieces[fused], cores[number, fused])])
            tiles[:, STAGE] = stage
            urgent = self.sends[tiles[:, BLOCK]]
            rest = [tiles[~urgent], self._wave(pieces[fused], cores[:, fused])] if number == 0 else [tiles[~urgent]]
            parts.append((tiles[urgent], np.concatenate(rest)))
        return parts

    def _stage_by_stage(self, pieces: Table, stages: Sequence[int]) -> list[tuple[Table, Table]]:
        """For a level that stays in the cache whatever the order."""
        tiles, urgent = np.tile(pieces, (len(stages), 1, 1)), self.sends[pieces[:, BLOCK]]
        tiles[:, :, STAGE] = np.array(stages)[:, None]
        if self._is_one_phase:
            return [(pieces[:0], tiles.reshape(-1, pieces.shape[1]))]
        return [(each[urgent], each[~urgent]) for each in tiles]

    @property
    def _is_one_phase(self) -> bool:
        return not self.joined.any() and len(self.shares) == 1

    def _core(self, pieces: Table, joined: NDArray[np.bool_], margin: int, stage: int) -> Table:
        whole = self.ratio if stage == RESTRICT else 1  # a coarse cell is summed in one go
        core = pieces.copy()
        core[:, LOW:HIGH] += joined[:, 0] * (-(-margin // whole) * whole)
        core[:, HIGH:STAGE] = np.where(
            joined[:, 1], (pieces[:, HIGH:STAGE] - margin) // whole * whole, pieces[:, HIGH:STAGE]
        )
        core[:, STAGE] = stage
        return core

    def _wave(self, pieces: Table, cores: NDArray[np.int64]) -> Table:
        """Strips in y, planes in z within a strip, and stages within a plane, each one row and plane behind."""
        count = len(cores)
        sides = pieces[:, HIGH:STAGE] - pieces[:, LOW:HIGH]
        budget = cache_bytes() // 2 // self.cell_bytes
        height = np.maximum(budget // (sides[:, 0] * np.minimum(sides[:, 2], count + 2)), 2 * count)
        depth = np.where(sides.prod(axis=1) <= budget, sides[:, 2] + count, 1)
        strips, planes = -(-(sides[:, 1] + count) // height), -(-(sides[:, 2] + count - 1) // depth)
        piece, serial = count_off(strips * planes * count)
        step, lag = np.divmod(serial, count)
        tiles = cores[lag, piece]
        for axis, place, size in zip(
            (1, 2), np.divmod(step, planes[piece]), (height[piece], depth[piece]), strict=True
        ):
            low, high = tiles[:, LOW + axis].copy(), tiles[:, HIGH + axis].copy()
            whole = np.where(tiles[:, STAGE] == RESTRICT, self.ratio[axis], 1)
            for column, edge in ((LOW, place), (HIGH, place + 1)):
                position = pieces[piece, LOW + axis] + edge * size - lag
                tiles[:, column + axis] = np.where(position >= high, high, np.maximum(position // whole * whole, low))
        return _nonempty(tiles)


def _shell(outer: Table, inner: Table) -> Table:
    """The tiles that make up `outer` without `inner`."""
    slabs, rest = [], outer.copy()
    for axis in (2, 1, 0):
        below, above = rest.copy(), rest.copy()
        below[:, HIGH + axis] = rest[:, LOW + axis] = inner[:, LOW + axis]
        above[:, LOW + axis] = rest[:, HIGH + axis] = inner[:, HIGH + axis]
        slabs += [below, above]
    return _nonempty(np.concatenate(slabs))
