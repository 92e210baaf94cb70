"""Shapes that several tests make together, and which may be far smaller than what each test cuts off."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from amrmg.expressions import Expression
from amrmg.expressions.operations import COMPARISONS
from amrmg.expressions.signs import sign_arguments
from amrmg.expressions.traversal import operands_first
from amrmg.rough.frame import Frame, Mask, Pieces, holds_zero
from amrmg.spaces.grid import Floats


def boxes_met(frame: Frame, level_sets: Sequence[Expression], boxes: Pieces) -> dict[Expression, Mask]:
    """For each level set, the boxes that it may cut or touch. Among many shapes, each is near only a few."""
    intervals = frame.bounds(level_sets, boxes.low - frame.margin[:, None], boxes.high + frame.margin[:, None])
    return dict(zip(level_sets, map(holds_zero, intervals), strict=True))


def have_corners(frame: Frame, near: Mapping[Expression, Mask], boxes: Pieces, axes: Sequence[int]) -> Mask:
    """The boxes that meet level sets or walls which are not all parallel."""
    domain, margin = frame.grid.domain, frame.margin[:, None]
    low, high = boxes.low - margin, boxes.high + margin
    met: dict[Hashable, Mask] = {
        axis: (low[axis] < domain.lower[axis]) | (high[axis] > domain.upper[axis]) for axis in axes
    }
    for level_set, is_near in near.items():
        if span := frame.axes_of(level_set).intersection(axes):
            slopes = tuple(frame.slope(level_set, axis) for axis in axes)
            family = min(span) if len(span) == 1 else frozenset([slopes, tuple(-slope for slope in slopes)])
            met[family] = is_near | met.get(family, False)
    return np.asarray(sum(met.values()) > 1)


def may_jump(frame: Frame, forms: Sequence[Expression], low: Floats, high: Floats) -> Mask:
    """Whether a test may change within each box, with no other test to overrule it."""
    nodes = _jumping_nodes(tuple(forms))
    intervals = dict(zip(nodes, frame.bounds(nodes, *frame.inset(low, high)), strict=True))
    jumps: dict[Expression, Mask] = {}
    for node, (least, most) in intervals.items():
        inherited = [jumps[each] for each in node.operands if each.has_jumps]
        is_own = node.operation in COMPARISONS or bool(sign_arguments(node.operation, node.operands))
        found = np.full(low.shape[1], is_own)
        if node.operation == "where":
            test = node.operands[0]
            found = found | (holds_zero(intervals[test]) if test.has_jumps else True)
        for each in inherited:
            found = found | each
        jumps[node] = found & (least < most)
    return np.asarray(np.any([jumps[form] for form in forms if form.has_jumps], axis=0))


@lru_cache(maxsize=4096)
def may_break(level_set: Expression) -> bool:
    """Whether it may itself jump, where its slope gives no sign of that."""
    return level_set.has_jumps or any(node.operation == "atan2" for node in operands_first([level_set]))


@lru_cache(maxsize=256)
def _jumping_nodes(forms: tuple[Expression, ...]) -> list[Expression]:
    return [node for node in operands_first(forms) if node.has_jumps]
