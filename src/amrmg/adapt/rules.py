"""Tagging by the user's own rule."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from amrmg.adapt.problem import Fields
from amrmg.equations.terms import Term
from amrmg.fields.field import contents
from amrmg.fields.grid import Floats
from amrmg.fields.level_storage import LevelStorage
from amrmg.fields.storage import Storage
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import ON_LEVEL, UNCOVERED
from amrmg.operators.sampling import chunk_centres


def tags_by_rule(rule: Term, fields: Fields, storage: Storage) -> list[NDArray[np.bool_]]:
    """The uncovered cells where the rule is true, laid out by `storage`, which may be a coarser companion's."""
    tags = [layout.zeros(np.bool_) for layout in storage.layouts]
    sources = {name: contents(field) for name, field in fields.items()}
    for theirs, arrays in sources.values():
        for level, array in zip(theirs.levels, arrays, strict=True):
            level.share_ghosts(array)
    with storage.comm.together():
        for number, level in enumerate(next(iter(sources.values()))[0].levels):
            values = {name: (theirs.levels[number], arrays[number]) for name, (theirs, arrays) in sources.items()}
            target = storage.layouts[number]
            for block, box in level.layout.chunks():
                true = rule.at(chunk_centres(level.layout.grid, box), _given(rule, values, block, box)) != 0
                k, j, i = np.nonzero(true & (level.layout.view(level.flags, block, box) == UNCOVERED))
                cells = (np.column_stack([i, j, k]) + box[0]) // (level.layout.grid.shape // target.grid.shape)
                tags[number][target.address(np.full(len(cells), block), cells)] = True
    return tags


def _given(
    rule: Term, values: dict[str, tuple[LevelStorage, Doubles]], block: int, box: NDArray[np.int64]
) -> dict[str, Floats]:
    given = {name: level.layout.view(u, block, box) for name, (level, u) in values.items()}
    for gradient, (name, axis) in rule.scope.gradients.items():
        if gradient in rule.needs:
            given[gradient] = _derivative(*values[name], block, box, axis)
    return given


def _derivative(level: LevelStorage, u: Doubles, block: int, box: NDArray[np.int64], axis: int) -> Floats:
    """Central, or one-sided at the edge of the level."""
    layout, step = level.layout, np.eye(3, dtype=np.int64)[axis]
    known = [layout.view(level.flags, block, box + sign * step) & ON_LEVEL != 0 for sign in (-1, 1)]
    below, above = (
        np.where(is_known, layout.view(u, block, box + sign * step), layout.view(u, block, box))
        for sign, is_known in zip((-1, 1), known, strict=True)
    )
    return np.asarray((above - below) / (np.where(known[0] & known[1], 2, 1) * layout.grid.spacing[axis]))
