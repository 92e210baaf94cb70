"""A host code's own boxes and owners, and the patches that stand for them."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.algebra import subtract, wrap
from amrmg.geometry.box import Box
from amrmg.geometry.boxes import Boxes, Indices, Vector, coarsen, grow, intersect, nonempty, refine, vector, whole
from amrmg.geometry.domain import Domain
from amrmg.geometry.search import overlaps
from amrmg.mesh.layout import BASE_ALIGNMENT, LevelLayout, count_cells


@dataclass(frozen=True, eq=False)
class HostLevel:
    """The boxes of one level in the order, and on the ranks, in which the caller keeps its arrays."""

    boxes: Boxes
    owners: Indices


def as_box(box: Boxes, dimension: int) -> Box:
    return Box(box[0, :dimension].tolist(), (box[1, :dimension] - 1).tolist())


def read_levels(domain: Domain, boxes: Any, owners: Any, ranks: int) -> list[HostLevel]:
    if not validation.is_list(boxes) or not len(boxes):
        raise InputError(f"boxes must hold a list of boxes for each level, not {reprlib.repr(boxes)}")
    if not validation.is_list(owners) or len(owners) != len(boxes):
        raise InputError(f"owners must hold a list of ranks for each of the {len(boxes)} levels of boxes")
    levels = []
    for number, (some, their_owners) in enumerate(zip(boxes, owners, strict=True)):
        table = _read_boxes(f"boxes[{number}]", some, domain.dimension)
        if not validation.is_list(their_owners) or len(their_owners) != len(table):
            raise InputError(f"owners[{number}] must list one rank for each of the level's {len(table)} boxes")
        if not (set(map(type, their_owners)) == {int} and min(their_owners) >= 0):
            their_owners = [validation.integer(f"owners[{number}]", owner) for owner in their_owners]
        found = np.array(their_owners)
        if found.max() >= ranks:
            raise InputError(f"owners[{number}] names rank {found.max()}, but the communicator's last is {ranks - 1}")
        levels.append(HostLevel(table, found))
    return levels


def _read_boxes(name: str, given: Any, dimension: int) -> Boxes:
    form = f"{name} must list one or more boxes, each a Box or a pair (lo, hi) of {dimension} whole numbers each"
    try:
        listed = given if isinstance(given, np.ndarray) and given.dtype != object else None
        corners = np.array(
            [(box.lo, box.hi) if isinstance(box, Box) else box for box in given] if listed is None else listed
        )
    except (TypeError, ValueError):
        raise InputError(form) from None
    if corners.shape[1:] != (2, dimension) or not len(corners) or corners.dtype.kind not in "iu":
        raise InputError(form)
    boxes = np.zeros((len(corners), 2, 3), dtype=np.int64)
    boxes[:, :, :dimension] = corners
    boxes[:, 1] += 1
    if not nonempty(boxes).all():
        raise InputError(f"{name}[{nonempty(boxes).argmin()}] is empty: its hi is below its lo")
    return boxes


def patches_for(domain: Domain, ratio: Vector, levels: Sequence[HostLevel]) -> list[LevelLayout]:
    """Patches over exactly the host's cells. Cuts move down to multiples of the ratio, and parents add more."""
    layouts: list[LevelLayout] = []
    for number, level in enumerate(levels):
        shape = vector(domain.cells) * ratio**number
        _require_disjoint_and_inside(number, level.boxes, shape, domain.dimension)
        step = ratio if number else BASE_ALIGNMENT
        snapped = np.where(level.boxes == shape, level.boxes, level.boxes // step * step)
        boxes, owners = snapped[nonempty(snapped)], level.owners[nonempty(snapped)]
        if number == 0:
            _require_covered(whole(shape), level.boxes, domain, "level 0 must cover the domain, but lacks")
            layouts.append(LevelLayout(boxes, owners, np.full(len(boxes), -1)))
            continue
        under = coarsen(level.boxes, ratio)
        if (level.boxes % ratio).any():
            rule = f"level {number} must cover whole cells of level {number - 1}, but lacks"
            _require_covered(refine(under, ratio), level.boxes, domain, rule)
        if number > 1:
            around = wrap(grow(under, 1), shape // ratio, vector(domain.periodic, 0))
            rule = f"level {number - 1} must reach one cell beyond level {number}, but lacks"
            _require_covered(around, layouts[-1].boxes, domain, rule)
        refined_parents = refine(layouts[-1].boxes, ratio)
        box, parents = overlaps(boxes, refined_parents)
        layouts.append(LevelLayout(intersect(boxes[box], refined_parents[parents]), owners[box], parents))
    return layouts


def _require_disjoint_and_inside(number: int, boxes: Boxes, shape: Vector, dimension: int) -> None:
    outside = ((boxes[:, 0] < 0) | (boxes[:, 1] > shape)).any(axis=1)
    if outside.any():
        raise InputError(
            f"boxes[{number}][{outside.argmax()}] is {as_box(boxes[outside.argmax()], dimension)}, "
            f"which leaves the level's grid, {as_box(whole(shape)[0], dimension)}"
        )
    first, second = overlaps(boxes, boxes)
    if (first != second).any():
        pair = (first != second).argmax()
        raise InputError(f"boxes[{number}][{first[pair]}] and boxes[{number}][{second[pair]}] overlap")


def _require_covered(wanted: Boxes, disjoint: Boxes, domain: Domain, rule: str) -> None:
    first, second = overlaps(wanted, disjoint)
    if count_cells(intersect(wanted[first], disjoint[second])) < count_cells(wanted):
        missing = subtract(wanted, disjoint)[0]
        raise InputError(f"{rule} the cells of {as_box(missing[0], domain.dimension)}")
