"""The layouts and transfers of a whole hierarchy, built once per mesh and shared by its fields and solvers."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from amrmg.geometry.algebra import merge
from amrmg.geometry.boxes import Boxes, Indices, coarsen, no_boxes
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.parallel.communicator import Communicator
from amrmg.spaces.grid import Grid
from amrmg.spaces.layout import Layout
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.space import Derived, Space
from amrmg.spaces.transfer import Transfer

Components = Sequence[Sequence[Doubles]]  # [level][component]

_MOST_LEFT_CELLS = 1 << 18  # on a rank; more would hold memory, and the time that they save hardly counts


def _leave_base(comm: Communicator, ghosts: int, spaces: Mapping[int, Space]) -> None:
    """A host builds a new mesh at every regrid, but seldom a new level 0. So that of a mesh that has gone is kept."""
    if 0 in spaces and spaces[0].layout.cells <= _MOST_LEFT_CELLS:
        comm.kept["level 0", ghosts] = spaces[0]


def _take_left_base(comm: Communicator, grid: Grid, blocks: Boxes, owners: Indices, ghosts: int) -> Space | None:
    space: Space | None = comm.kept.pop(("level 0", ghosts), None)
    if space is None or space.layout.grid.domain != grid.domain:
        return None
    return space if np.array_equal(space.layout.boxes, blocks) and np.array_equal(space.layout.owners, owners) else None


_BLOCKS: WeakKeyDictionary[Hierarchy, list[tuple[Grid, Boxes, Indices, Indices]]] = WeakKeyDictionary()


def _blocks_of(mesh: Hierarchy) -> list[tuple[Grid, Boxes, Indices, Indices]]:
    """Each level's grid and what `merge` makes of its patches, for any width of ghosts."""
    if mesh not in _BLOCKS:
        _BLOCKS[mesh] = [
            (
                Grid(mesh.domain, np.array(level.shape), np.array(level.spacing), np.ones(3)),
                *merge(level.boxes, level.owners),
            )
            for level in mesh.levels
        ]
    return _BLOCKS[mesh]


class Storage:
    first = 0  # the level of the first layout
    below: Transfer | None = None  # leads from there to the level under it

    def __init__(self, mesh: Hierarchy, ghosts: int, kept: Mapping[int, Space]) -> None:
        """`kept` has the spaces of the levels that an earlier mesh had too."""
        self.mesh, self.comm, self.ghosts = weakref.ref(mesh), mesh.comm, ghosts
        self.ratios = [level.ratio for level in mesh.levels]
        self.layouts: list[Layout] = []
        self.block_of_patch = []
        self.spaces = dict(kept)  # by level, as far as they have been needed
        self._derived: dict[Hashable, Any] = {}
        for level, (grid, blocks, owners, block_of_patch) in zip(mesh.levels, _blocks_of(mesh), strict=True):
            if (
                level.index == 0
                and 0 not in kept
                and (space := _take_left_base(self.comm, grid, blocks, owners, ghosts))
            ):
                self.spaces[0] = space
            known = self.spaces.get(level.index)
            self.layouts.append(known.layout if known else Layout(mesh.comm, grid, blocks, owners, ghosts))
            self.block_of_patch.append(block_of_patch)
        self.leaving_base = weakref.finalize(self, _leave_base, self.comm, ghosts, self.spaces)
        self.leaving_base.atexit = False

    def space(self, number: int) -> Space:
        if self.first + number not in self.spaces:
            self.spaces[self.first + number] = Space(self.layouts[number])
        return self.spaces[self.first + number]

    def derived(self, key: Hashable, build: Callable[[], Derived]) -> Derived:
        """As `Space.derived`, for what depends on several levels."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    @property
    def whole(self) -> Storage:
        """The same with no cell inactive."""
        return self

    @cached_property
    def levels(self) -> list[LevelStorage]:
        covered = [
            coarsen(layout.boxes, ratio) for layout, ratio in zip(self.layouts[1:], self.ratios[1:], strict=True)
        ]
        return [
            LevelStorage(self.space(number), boxes, self.ratios[-1])
            for number, boxes in enumerate([*covered, no_boxes()])
        ]

    @cached_property
    def transfers(self) -> list[Transfer]:
        """Number n joins level n + 1 to level n."""
        return [
            self.space(number).transfer_to(self.layouts[number - 1], self.ratios[number])
            for number in range(1, len(self.layouts))
        ]

    def average_down_each(self, arrays: Components, first: int = 0, face_axis: int | None = None) -> None:
        """As `average_down`, for all components, and no further than onto level `first`."""
        for number in reversed(range(first, len(self.transfers))):
            self.transfers[number].restrict_each(arrays[number + 1], arrays[number], face_axis)

    def average_down(self, arrays: Sequence[Reals], face_axis: int | None = None) -> None:
        """Give covered cells, or covered faces across an axis, the means of the finer ones."""
        for number in reversed(range(len(self.transfers))):
            self.transfers[number].restrict(arrays[number + 1], arrays[number], face_axis)


class LevelRange(Storage):
    """The levels `first` to `last` of a storage, as if no finer ones existed."""

    def __init__(self, whole: Storage, first: int, last: int) -> None:
        self.mesh, self.comm, self.ghosts, self.spaces = whole.mesh, whole.comm, whole.ghosts, whole.spaces
        self.first = first
        self.ratios, self.layouts = whole.ratios[first : last + 1], whole.layouts[first : last + 1]
        self.block_of_patch = whole.block_of_patch[first : last + 1]
        self.transfers = whole.transfers[first:last]
        self.below = whole.transfers[first - 1] if first else None


# Both by mesh and width of ghosts.
_KNOWN: WeakKeyDictionary[Hierarchy, dict[int, Storage]] = WeakKeyDictionary()
_KEPT: WeakKeyDictionary[Hierarchy, dict[int, dict[int, Space]]] = WeakKeyDictionary()


def storage_of(mesh: Hierarchy, ghosts: int = 1) -> Storage:
    by_ghosts = _KNOWN.setdefault(mesh, {})
    if ghosts not in by_ghosts:
        by_ghosts[ghosts] = Storage(mesh, ghosts, _KEPT.get(mesh, {}).pop(ghosts, {}))
    return by_ghosts[ghosts]


def widest_ghosts(mesh: Hierarchy) -> int:
    """Of all fields that this rank has made on the mesh."""
    return max(_KNOWN.get(mesh, ()), default=1)


def keep_spaces(old: Hierarchy, new: Hierarchy) -> None:
    """Hand the spaces of the levels that a regrid left alone on to the new mesh."""
    unchanged = [
        was.index
        for was, now in zip(old.levels, new.levels, strict=False)
        if np.array_equal(was.boxes, now.boxes) and np.array_equal(was.owners, now.owners)
    ]
    for storage in _KNOWN.get(old, {}).values():
        storage.leaving_base.detach()  # a space that is still in use must not serve an unrelated mesh too
    _KEPT[new] = {
        ghosts: {level: storage.spaces[level] for level in unchanged if level in storage.spaces}
        for ghosts, storage in _KNOWN.get(old, {}).items()
    }
