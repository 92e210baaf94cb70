"""Finding the cells that have no equation, from an operator's own coefficients, and making it leave them out."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.term import Term
from amrmg.geometry.boxes import Indices
from amrmg.geometry.side import Side
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.sides import ACROSS, ALONG, COARSE_CELL, FIRST_FACE
from amrmg.kernels.tables import UNCOVERED
from amrmg.operators.blocked_upwind import BlockedUpwind
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.holes.regions import STEPS, fill_all_ghosts, find_regions
from amrmg.operators.level import LevelOperator
from amrmg.operators.side_table import TANGENTS
from amrmg.operators.tangential import OFFSETS, REACH
from amrmg.spaces.activity import NO_REGION, ActiveStorage, Mask
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.layout import Layout
from amrmg.spaces.reductions import is_uniform

# Where two holes meet at a sharp angle, the staircase seals off pockets of a few cells.
LARGEST_SLIVER = 8
_SLIVER_SHARE = 0.01


def nonzero(layout: Layout, coefficient: Doubles) -> Mask:
    return np.full(layout.size, coefficient[0] != 0) if is_uniform(coefficient) else coefficient != 0


def beside_faces(layout: Layout, lower: Sequence[Mask], upper: Sequence[Mask]) -> Mask:
    """The cells that have a `lower` face or an `upper` face among these, which are given by axis."""
    found = np.zeros(layout.size, np.bool_)
    for block, box in enumerate(layout.own_boxes):
        cells = layout.view(found, block, box)
        for axis, (below, above) in enumerate(zip(lower, upper, strict=True)):
            cells |= layout.view(below, block, box) | layout.view(above, block, box + STEPS[axis])
    return found


@dataclass
class Couplings:
    """Where one level's terms are not zero. The lists hold the faces normal to each axis.

    A cell is `anchored` if its equation uses the value of the unknown itself, and not only differences.
    """

    level: LevelOperator
    anchored: Mask
    diffuses: list[Mask]
    forward: list[Mask] = field(default_factory=list)  # flow towards higher indices
    backward: list[Mask] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._walled = np.zeros_like(self.anchored)

    @classmethod
    def of(cls, level: LevelOperator) -> Couplings:
        layout, axes = level.layout, range(level.dimension)
        found = cls(level, nonzero(layout, level.reaction), [nonzero(layout, level.diffusion[axis]) for axis in axes])
        for axis in axes:
            speed = level.convection.velocity[axis] if level.convection else np.zeros(1)
            found.forward.append(nonzero(layout, np.maximum(speed, 0)))
            found.backward.append(nonzero(layout, np.minimum(speed, 0)))
        return found

    def close_walls(self, following: Collection[int] = ()) -> None:
        """Let walls anchor the cells that they hold, and then count as blocked. Some have data `following` u."""
        sides, grid = self.level.sides, self.level.layout.grid
        for side, span in sides.wall_spans.items():
            axis, faces = side.axis, sides.faces[span]
            reaches = self.diffuses[axis][faces] | (self.backward if side.upper else self.forward)[axis][faces]
            self._walled[sides.cells[span][reaches & ((sides.robin[side][0] != 0) | (side in following))]] = True
            for masks in (self.diffuses, self.forward, self.backward):
                masks[axis][faces] = False
        self.anchored |= self._walled
        for axis in np.flatnonzero(grid.period == 1).tolist():
            for masks in (self.diffuses, self.forward, self.backward):
                masks[axis].fill(False)

    def drop_grazing_anchors(self, at_centres: Mask) -> None:
        """Follows `close_walls`. A cell on the rim of a hole has a share of the terms outside, but no face to there."""
        passable = self.passable
        self.anchored &= at_centres | self._walled | beside_faces(self.level.layout, passable, passable)

    def anchor_open_faces(self) -> None:
        """For a lowest level around which the values are given."""
        sides, passable = self.level.sides, self.passable
        for side, span in sides.open_spans.items():
            self.anchored[sides.cells[span][passable[side.axis][sides.faces[span]]]] = True

    @property
    def passable(self) -> list[Mask]:
        return [a | b | c for a, b, c in zip(self.diffuses, self.forward, self.backward, strict=True)]

    def with_equation(self, *, needs_inflow: bool) -> Mask:
        """Uncovered cells only."""
        lower = upper = self.passable
        if needs_inflow:
            lower = [a | b for a, b in zip(self.diffuses, self.forward, strict=True)]
            upper = [a | b for a, b in zip(self.diffuses, self.backward, strict=True)]
        return (beside_faces(self.level.layout, lower, upper) | self.anchored) & (self.level.storage.flags == UNCOVERED)


@dataclass(frozen=True)
class Holes:
    """What blocked faces make of one operator. The lists have an entry per level."""

    storage: ActiveStorage
    regions: int
    floats_with_flow: bool  # whether anything flows within a floating region
    slivers: int  # the cells that were made inactive because their floating region is tiny
    blocked_inside: list[Mask]  # for each side face, whether the next face inwards is blocked
    reachable: list[Indices | None]  # for each coarse face, the cells of its pattern that no blocked face cuts off
    upwinds: Sequence[BlockedUpwind | None]

    @property
    def floating(self) -> int:
        return self.storage.floating.count if self.storage.floating else 0

    def floating_place(self) -> str:
        """In words, a cell that lies in a floating region. Collective."""
        assert self.storage.floating
        return self.storage.floating.place(np.ones(self.floating))

    def warnings(self, name: str) -> list[str]:
        if not self.slivers:
            return []
        return [
            f"equation.{name}: zero diffusion seals off pockets of at most {LARGEST_SLIVER} cells, which nothing "
            "ties to the rest of the solution; they are left out as inactive"
        ]


def leave_out(holes: Holes | None, operator: CompositeOperator, diffusion: Sequence[Term] | None) -> None:
    """Make the operator pass over inactive cells, or with no `holes` use all. Its closures must then be derived anew.

    Without the `diffusion`, interpolation changes only when the coefficients are next set.
    """
    operator.storage = holes.storage if holes else operator.storage.whole
    for number, (level, storage) in enumerate(zip(operator.levels, operator.storage.levels, strict=True)):
        level.storage, level.has_holes = storage, holes is not None
        level.sides.blocked_inside = holes.blocked_inside[number] if holes else None
        if level.convection:
            level.convection.storage = storage
            level.convection.blocked = holes.upwinds[number] if holes else None
        if level.interface:
            level.interface.reachable = holes.reachable[number] if holes else None
            if diffusion:
                level.interface.choose_stencils(diffusion)


def find_holes(
    operator: CompositeOperator, couplings: Sequence[Couplings], *, may_stop_flow: bool, drops_slivers: bool
) -> Holes:
    """For an operator that uses all its cells, and couplings whose walls are closed. Collective.

    A cell that flow only leaves has no equation either. If `may_stop_flow`, it is inactive and that flow is stopped.
    """
    levels, comm = operator.levels, operator.comm
    active = [each.with_equation(needs_inflow=may_stop_flow) for each in couplings]
    while may_stop_flow and _stop_outflow(operator, couplings, active):
        active = [each.with_equation(needs_inflow=True) for each in couplings]
    passable = [each.passable for each in couplings]
    count, regions = find_regions(levels, active, passable)

    def cells_among(masks: Sequence[Mask]) -> Indices:
        counted = [np.bincount(own[mask], minlength=count + 1) for own, mask in zip(regions, masks, strict=True)]
        return np.asarray(comm.sum(np.sum(counted, axis=0)), dtype=np.int64) * (np.arange(count + 1) > 0)

    flows = [[a | b for a, b in zip(each.forward, each.backward, strict=True)] for each in couplings]
    flowing = cells_among([beside_faces(level.layout, own, own) for level, own in zip(levels, flows, strict=True)])
    sizes = cells_among(active)
    floats = (sizes > 0) & (cells_among([each.anchored for each in couplings]) == 0)
    is_sliver = floats & (sizes <= min(LARGEST_SLIVER, _SLIVER_SHARE * sizes.max()) * drops_slivers)
    floats &= ~is_sliver
    label_of = np.where((sizes == 0) | is_sliver, NO_REGION, floats.cumsum() * floats).astype(np.int32)
    labels = [label_of[own] for own in regions]
    for own, level in zip(labels, levels, strict=True):
        own[level.storage.flags != UNCOVERED] = 0
    openings = [_openings(*pair, floats=bool(floats.any())) for pair in zip(levels, passable, strict=True)]
    return Holes(
        ActiveStorage(operator.storage, labels, int(floats.sum())),
        regions=count - int(is_sliver.sum()),
        floats_with_flow=bool(flowing[floats].any()),
        slivers=int(sizes[is_sliver].sum()),
        blocked_inside=[_blocked_inside(level, masks) for level, masks in zip(levels, passable, strict=True)],
        reachable=[None, *map(_reachable, levels[1:], openings)],
        upwinds=_upwinds(levels, openings),
    )


def _stop_outflow(operator: CompositeOperator, couplings: Sequence[Couplings], active: Sequence[Mask]) -> bool:
    """Zero the velocity on the faces of inactive cells, which gives what leaves them the value that it meets."""
    levels, stopped = operator.levels, False
    marks = [level.layout.zeros() for level in levels]
    for array, level, cells in zip(marks, levels, active, strict=True):
        array[(level.storage.flags == UNCOVERED) & ~cells] = 1
    fill_all_ghosts(levels, marks)
    for level, array, each in zip(levels, marks, couplings, strict=True):
        assert level.convection
        layout = level.layout
        for axis, speed in enumerate(level.convection.velocity[: level.dimension]):
            faces = np.zeros(layout.size, np.bool_)
            for chunk in box_chunks(layout, axis):
                chunk.write(faces, chunk.read(array, axis, -1) + chunk.read(array) > 0)
            faces &= each.forward[axis] | each.backward[axis]
            if faces.any() and not is_uniform(speed):
                speed[faces], each.forward[axis][faces], each.backward[axis][faces], stopped = 0, False, False, True
    if not operator.comm.max(stopped):
        return False
    for number, transfer in reversed(list(enumerate(operator.storage.transfers))):
        levels[number].take_coefficients(levels[number + 1], transfer)
        now = Couplings.of(levels[number])
        for ours, theirs in zip(
            couplings[number].forward + couplings[number].backward, now.forward + now.backward, strict=True
        ):
            ours &= theirs
    return True


def _blocked_inside(level: LevelOperator, passable: Sequence[Mask]) -> Mask:
    sides = level.sides
    blocked = np.zeros(len(sides.cells), np.bool_)
    for side, span in (*sides.open_spans.items(), *sides.wall_spans.items()):
        blocked[span] = ~passable[side.axis][sides.faces[span] - sides.steps[span]]
    return blocked


def _openings(level: LevelOperator, passable: Sequence[Mask], *, floats: bool) -> Doubles:
    """Bit s is set if a cell's side s is passable; a covered cell may hide a wall, and has none.

    A diffusion that is zero all along one axis is no obstacle, unless each line `floats` by a constant of its own.
    """
    layout = level.layout
    bits = layout.zeros()
    for block, box in enumerate(layout.own_boxes):
        cells = layout.view(bits, block, box)
        for side in Side:
            axis, upper = side.axis, side.upper
            is_free = axis >= level.dimension or (is_uniform(level.diffusion[axis]) and not floats)
            cells += 2**side * (is_free or layout.view(passable[axis], block, box + upper * STEPS[axis]))
    bits[level.storage.flags != UNCOVERED] = 0
    return bits


def _upwinds(levels: Sequence[LevelOperator], openings: Sequence[Doubles]) -> Sequence[BlockedUpwind | None]:
    if not levels[0].convection:
        return [None] * len(levels)
    fill_all_ghosts(levels, openings)
    found = []
    for number, (level, bits) in enumerate(zip(levels, openings, strict=True)):
        sides = level.sides
        beyond = bits[(sides.cells + sides.steps)[sides.open]].astype(np.int64) >> sides.side[sides.open] & 1 == 0
        found.append(BlockedUpwind(sides, level.storage.flags, bits, beyond & (number > 0)))
    return found


def _reachable(fine: LevelOperator, openings: Doubles) -> NDArray[np.int64]:
    """Patterns as in `tangential`, of the coarse cells to which a path leads straight outwards from the middle one."""
    assert fine.interface
    table, footprint = fine.interface.coarse_faces, fine.interface.transfer.footprint.zeros()
    fine.interface.shared.rim_from_coarse.run(openings, footprint)
    bits = footprint[table[:, [COARSE_CELL]] + table[:, [ALONG, ACROSS]] @ OFFSETS.T].astype(np.int64)
    tangents = np.array(TANGENTS)[fine.sides.side[table[:, FIRST_FACE]] // 2]
    reached = np.zeros(bits.shape, np.bool_)
    reached[:, len(OFFSETS) // 2] = True
    for entry in np.argsort(abs(OFFSETS).sum(axis=1)):
        for way, (offset, stride) in enumerate(zip(OFFSETS[entry], (1, 2 * REACH + 1), strict=True)):
            if offset:
                nearer = entry - np.sign(offset) * stride
                reached[:, entry] |= reached[:, nearer] & (
                    bits[:, nearer] >> 2 * tangents[:, way] + (offset > 0) & 1 > 0
                )
    return np.asarray(reached @ (1 << np.arange(len(OFFSETS))))
