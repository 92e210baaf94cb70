"""Point values to sixth order in every cell that a wide stencil reaches: under finer levels and beyond coarser ones.

Covered cells are interpolated from the finer level's own cells, and then ghosts from the coarser level and its ghosts.
Each value depends on global indices alone, so it is the same in every block that stores it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from amrmg.errors import InputError
from amrmg.geometry.algebra import subtract
from amrmg.geometry.boxes import Boxes, Indices, Vector, coarsen, count_off, extents, grow, intersect, no_boxes, whole
from amrmg.geometry.search import periodic_overlaps
from amrmg.kernels import fourth_order as kernels
from amrmg.kernels.compiled import Bytes, Doubles
from amrmg.kernels.fourth_order import GHOSTS, NODES
from amrmg.kernels.regions import flag_regions
from amrmg.kernels.tables import EXTENT, ORIGIN, SLOT
from amrmg.operators.fourth_order.polynomials import value_weights
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import Pairing, grown, interior, regions_in
from amrmg.spaces.space import Space
from amrmg.spaces.storage import Storage

_FOOTPRINT_GHOSTS = NODES - 1
_MIDDLES = value_weights(NODES, np.arange(NODES - 1) + 0.5)
_MOST_PASSES = 60
_SETTLED = 4 * float(np.finfo(np.float64).eps)


class UnsuitedError(InputError):
    """The mesh or the equation rules out fourth order, but not second."""


class WideLevel:
    """The blocks of a level with ghosts all round. `reach` is each block with those of them inside the domain."""

    def __init__(self, narrow: Layout) -> None:
        self.narrow, grid = narrow, narrow.grid
        self.layout = layout = Layout(narrow.comm, grid, narrow.boxes, narrow.owners, GHOSTS)
        self.exchange = Space(layout).exchange(corners=True)
        inside = grow(whole(grid.shape), GHOSTS * (grid.period > 0))
        self.reach = Layout(narrow.comm, grid, intersect(grow(layout.boxes, layout.ghosts), inside), layout.owners, 0)
        self.widen = Pairing(layout, narrow).plan(interior)

    @cached_property
    def beyond(self) -> tuple[Boxes, Indices]:
        """The ghosts that no block of this level holds, as boxes and their blocks."""
        layout, reach = self.layout, self.reach.own_boxes
        _, other, shift = periodic_overlaps(reach, layout.boxes, layout.grid.period)
        images = np.unique(layout.boxes[other] + shift[:, None], axis=0) if len(other) else no_boxes()
        return subtract(reach, images)

    @cached_property
    def in_domain(self) -> Bytes:
        flags: Bytes = self.layout.zeros(np.uint8)
        flag_regions(regions_in(self.layout, np.arange(len(self.layout.mine)), self.reach.own_boxes), flags, 0, 1)
        return flags

    @cached_property
    def on_level(self) -> Bytes:
        flags = self.in_domain.copy()
        boxes, block = self.beyond
        flag_regions(regions_in(self.layout, block, boxes), flags, 0, 0)
        return flags

    def sample(self, values: Doubles, ratio: Vector, coarse: Layout, out: Doubles, *, with_ghosts: bool) -> bool:
        """Interpolate to the centres of the same blocks made coarser, and tell whether any was too thin for that."""
        blocks, known, is_thin = self.layout.blocks, self.in_domain if with_ghosts else self.on_level, False
        for axis in range(self.layout.grid.dimension):
            source, values = values, np.empty_like(values)
            is_thin |= kernels.sample_along(blocks, axis, ratio, known, _MIDDLES, source, values)
        kernels.take_firsts(blocks, coarse.blocks, ratio, values, out)
        return is_thin


class _Link:
    """Between a level and the next coarser one."""

    def __init__(self, fine: WideLevel, coarse: WideLevel, ratio: Vector) -> None:
        self.fine, self.ratio, layout = fine, np.array(ratio), fine.layout
        grid = coarse.layout.grid
        self.footprint = Layout(layout.comm, grid, coarsen(layout.boxes, ratio), layout.owners, _FOOTPRINT_GHOSTS)
        pairing = Pairing(self.footprint, coarse.layout)
        self._to_coarse = pairing.plan(interior, to_far=True)
        self._from_coarse = pairing.plan(grown(self.footprint.ghosts), grown(coarse.layout.ghosts))
        self.scratch = self.footprint.zeros()
        self.scratch.fill(np.nan)
        self.is_thin = False

        boxes, block = fine.beyond
        sides = extents(boxes)
        self._boxes, self._under = layout.blocks[block], self.footprint.blocks[block]
        self._boxes[:, ORIGIN] = layout.address(block, boxes[:, 0])
        self._boxes[:, EXTENT : EXTENT + 3] = sides
        self._boxes[:, SLOT : SLOT + 3] = (sides.T.cumsum() - sides.T.ravel()).reshape(3, -1).T
        self._counts = np.where(self.ratio > 1, NODES, 1)
        firsts, weights = [], []
        for axis in range(3):
            box, offset = count_off(sides[:, axis])
            centre = (boxes[box, 0, axis] + offset + 0.5) / ratio[axis] - 0.5
            first = np.floor(centre).astype(np.int64)
            if ratio[axis] > 1:
                first -= NODES // 2 - 1
                first = first if grid.is_periodic(axis) else first.clip(0, grid.shape[axis] - NODES)
            firsts.append(first - self.footprint.own_boxes[block[box], 0, axis])
            weights.append(value_weights(NODES, centre - first))
        self._tables = np.concatenate(firsts), np.concatenate(weights)
        widest = sides + NODES * grid.used * (0, 1, 1)
        self._work = [np.empty(widest[:, :axes].prod(axis=1).max(initial=0)) for axes in (2, 3)]

    def fill_covered(self, fine: Doubles, coarse: Doubles, *, with_ghosts: bool) -> bool:
        is_thin = self.fine.sample(fine, self.ratio, self.footprint, self.scratch, with_ghosts=with_ghosts)
        self._to_coarse.run(self.scratch, coarse)
        return is_thin

    def fill_ghosts(self, coarse: Doubles, fine: Doubles) -> None:
        self._from_coarse.run(coarse, self.scratch)
        (firsts, weights), (rows, planes) = self._tables, self._work
        kernels.interpolate_boxes(
            self._boxes, self._under, self._counts, firsts, weights, self.scratch, rows, planes, fine
        )


class PointValues:
    def __init__(self, storage: Storage) -> None:
        self.comm, domain = storage.comm, storage.layouts[0].grid.domain
        for axis, cells, periodic in zip(domain.axes, domain.cells, domain.periodic, strict=True):
            if cells < NODES and not periodic:
                raise UnsuitedError(f"solver.order = 4 needs at least {NODES} cells along {axis}, not {cells}")
        self.levels = [WideLevel(layout) for layout in storage.layouts]
        self._links = [_Link(*step) for step in zip(self.levels[1:], self.levels, storage.ratios[1:], strict=False)]
        # A trial with zeros finds the thin levels, and leaves NaN wherever a coarser level does not reach far enough.
        trial = self.zeros()
        for link, is_thin in zip(self._links, self._one_pass(trial, again=False), strict=True):
            link.is_thin = bool(self.comm.max(is_thin))
        if self.comm.max(any(np.isnan(array).any() for array in trial[1:])):
            raise UnsuitedError("solver.order = 4 needs a coarser cell around each patch, on the next coarser level")

    def zeros(self) -> list[Doubles]:
        return [level.layout.zeros() for level in self.levels]

    def _one_pass(self, wide: Sequence[Doubles], *, again: bool) -> list[bool]:
        thin = []
        for number in reversed(range(len(self.levels))):
            self.levels[number].exchange.run(wide[number], wide[number])
            if number:
                link = self._links[number - 1]
                thin.append(link.fill_covered(wide[number], wide[number - 1], with_ghosts=again and link.is_thin))
        for link, coarse, fine in zip(self._links, wide, wide[1:], strict=False):
            link.fill_ghosts(coarse, fine)
        return thin[::-1]

    def fill(self, narrow: Sequence[Doubles], wide: Sequence[Doubles]) -> None:
        """From the uncovered cells of arrays in the storage's layouts, set all that lies inside the domain."""
        for level, source, target in zip(self.levels, narrow, wide, strict=True):
            level.widen.run(source, target)
        self._one_pass(wide, again=False)
        # Under a patch too thin for the stencil, covered cells need the ghosts, which need them: iterate.
        thin = [(link.fine.in_domain > 0, wide[n + 1]) for n, link in enumerate(self._links) if link.is_thin]
        last = np.inf
        for _ in range(_MOST_PASSES if thin else 0):
            before = np.concatenate([array[inside] for inside, array in thin])
            self._one_pass(wide, again=True)
            after = np.concatenate([array[inside] for inside, array in thin])
            sizes = (np.nan_to_num(abs(each), nan=np.inf).max(initial=0) for each in (after - before, after))
            change, size = self.comm.maxima(list(sizes))
            if not change > _SETTLED * size or last <= change < _SETTLED**0.75 * size:
                break
            last = change


_KNOWN: WeakKeyDictionary[Storage, PointValues] = WeakKeyDictionary()


def point_values_of(storage: Storage) -> PointValues:
    if storage not in _KNOWN:
        _KNOWN[storage] = PointValues(storage)
    return _KNOWN[storage]
