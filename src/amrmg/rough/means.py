"""The means of a term over the cells and faces in which it jumps. All others keep their point values."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from amrmg.equations.term import Term
from amrmg.geometry.boxes import Boxes, Indices
from amrmg.kernels.compiled import Doubles
from amrmg.rough.averages import Arguments, batches, checked_means, evaluator, jump_sets, reused, varying_axes
from amrmg.rough.background import background_bend
from amrmg.rough.frame import Frame, Mask, Pieces
from amrmg.rough.quadrature import Rule, arithmetic_rule
from amrmg.rough.search import as_boxes, corners
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout


def average_jumps(term: Term, layout: Layout, face_axis: int | None, out: Doubles, arguments: Arguments) -> None:
    """Replace the values in `out` by arithmetic means over cells, or over the faces normal to `face_axis`."""
    if not (sets := jump_sets(term)):
        return
    grid, frame = layout.grid, Frame(layout.grid, term.scope.scalars)
    axes = [axis for axis in range(grid.dimension) if axis != face_axis]
    if not (sets := tuple(each for each in sets if frame.axes_of(each).intersection(axes))):
        return
    varying = varying_axes(frame, term)

    def may_hold(boxes: Boxes) -> Mask:
        return frame.may_be_cut(sets, *corners(grid, boxes, face_axis))

    def build() -> Iterator[tuple[Indices, Indices, Floats, Rule]]:
        for index, addresses, steps in batches(layout, face_axis, may_hold):
            boxes = Pieces.whole(*corners(grid, as_boxes(index), face_axis))
            yield addresses, steps, boxes.centres, arithmetic_rule(frame, sets, boxes, axes, varying, [term.form])

    for addresses, steps, centres, rule in reused(layout, face_axis, [term], build):
        given = arguments(addresses, steps, None)
        evaluate = evaluator(term, given)
        if not (jumps := rule.jumps(evaluate)).any():
            continue
        means = checked_means(term, rule, evaluate(rule.points, rule.box), jumps)
        if varying:
            means -= rule.means(background_bend(term, rule, centres, given))
        out[addresses[jumps]] = np.maximum(means[jumps], 0) if term.non_negative else means[jumps]
