"""What all means over cut cells share: finding those cells, evaluating a term in them, and keeping their rules."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions import Expression
from amrmg.expressions.level_sets import level_sets
from amrmg.geometry.boxes import Boxes, Indices
from amrmg.kernels.tables import STRIDE
from amrmg.rough.frame import Frame, Mask
from amrmg.rough.quadrature import Evaluate, Rule
from amrmg.rough.search import search
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout

# From addresses and their strides across the face, the fields and unknowns that a term needs. A side may be named,
# for the fields of the cell below (0) or above (1) a face.
Arguments = Callable[[Indices, Indices, int | None], Mapping[str, Floats]]
Built = TypeVar("Built")

_BATCH = 1 << 11
_MOST_KEPT = 256


def jump_sets(term: Term) -> tuple[Expression, ...]:
    """The level sets at which a term may jump in space, whatever the unknowns and fields are."""
    if not term.form.has_jumps:
        return ()
    return level_sets(term.form, frozenset(term.axes), frozenset(term.scope.scalars))


def varying_axes(frame: Frame, *terms: Term) -> frozenset[int]:
    """The axes along which any of the terms changes between its jumps."""
    return frozenset(
        axis
        for axis in range(len(frame.axes))
        for term in terms
        if term.needs != term.form.variables or frame.slope(term.form, axis).constant != 0
    )


def evaluator(term: Term, given: Mapping[str, Floats]) -> Evaluate:
    """`given` has one value per box for whatever else the term needs."""

    def evaluate(points: Floats, box: Indices) -> Floats:
        values = term.unchecked(list(points), {name: array[box] for name, array in given.items()})
        return np.broadcast_to(values, box.shape)

    return evaluate


def stand_ins(term: Term, count: int) -> dict[str, Floats]:
    """Values for the unknowns and fields, where only the place or the ratio of a jump is wanted."""
    return dict.fromkeys(term.needs - term.scope.scalars.keys() - set(term.axes), np.ones(count))


def _follows_iterate(term: Term) -> bool:
    """Whether it needs the unknowns, or arrays made from them, such as their values beside a face."""
    return not term.needs <= {*term.axes, *term.scope.scalars, *term.scope.fields}


_kept: WeakKeyDictionary[Any, dict[Hashable, tuple[list[float], list[Any]]]] = WeakKeyDictionary()


def reused(owner: Any, key: Hashable, terms: Sequence[Term], build: Callable[[], Iterable[Built]]) -> Iterable[Built]:
    """Terms that are evaluated again and again keep their rules with `owner`, for as long as their jumps stay put."""
    if not any(_follows_iterate(term) or term.follows_scalars for term in terms):
        return build()
    moving = {name for term in terms for each in jump_sets(term) for name in each.variables}
    state = [value for name, value in terms[0].scope.scalars.items() if name in moving]
    kept, key = _kept.setdefault(owner, {}), (key, *(term.form for term in terms))
    if key not in kept or kept[key][0] != state:
        if len(kept) >= _MOST_KEPT:  # a host may change its formulas without end
            kept.clear()
        kept[key] = state, list(build())
    return kept[key][1]


def batches(layout: Layout, face_axis: int | None, may_hold: Callable[[Boxes], Mask]) -> Iterator[tuple[Indices, ...]]:
    """This rank's cells, or faces, that `may_hold` a jump: their indices, addresses and strides across the face."""
    boxes = layout.own_boxes.copy()
    if face_axis is not None:
        boxes[:, 1, face_axis] += 1
    index, block = search(boxes, layout.grid.dimension, may_hold)
    for start in range(0, len(block), _BATCH):
        part = slice(start, start + _BATCH)
        yield (
            index[part],
            layout.address(block[part], index[part]),
            layout.blocks[block[part], STRIDE + (face_axis or 0)],
        )


def checked_means(term: Term, rule: Rule, values: Floats, jumps: Mask) -> Floats:
    """An iterate may make a term negative or undefined in passing; data that are so are refused."""
    if not _follows_iterate(term):
        term.checked(np.where(jumps[rule.box], values, 0.0), list(rule.points))
    return rule.means(values if rule.lines is None else np.maximum(values, 0))
