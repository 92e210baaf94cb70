"""Tagging by the user's own rule."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from amrmg.adapt.problem import Fields
from amrmg.equations.terms import Term
from amrmg.fields.field import contents
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import ON_LEVEL, UNCOVERED
from amrmg.spaces.chunks import BoxChunk, box_chunks
from amrmg.spaces.grid import Floats
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.storage import Storage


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
            for chunk in box_chunks(level.layout):
                true = rule.at(chunk.points, _given(rule, values, chunk)) != 0
                k, j, i = np.nonzero(true & (chunk.read(level.flags) == UNCOVERED))
                cells = (np.column_stack([i, j, k]) + chunk.box[0]) // (level.layout.grid.shape // target.grid.shape)
                tags[number][target.address(np.full(len(cells), chunk.block), cells)] = True
    return tags


def _given(rule: Term, values: dict[str, tuple[LevelStorage, Doubles]], chunk: BoxChunk) -> dict[str, Floats]:
    given = {name: chunk.within(level.layout).read(u) for name, (level, u) in values.items()}
    for gradient, (name, axis) in rule.scope.gradients.items():
        if gradient in rule.needs:
            level, u = values[name]
            given[gradient] = _derivative(level, u, chunk.within(level.layout), axis)
    return given


def _derivative(level: LevelStorage, u: Doubles, chunk: BoxChunk, axis: int) -> Floats:
    """Central, or one-sided at the edge of the level."""
    known = {shift: chunk.read(level.flags, axis, shift) & ON_LEVEL != 0 for shift in (-1, 1)}
    below, above = (np.where(known[shift], chunk.read(u, axis, shift), chunk.read(u)) for shift in known)
    return np.asarray((above - below) / (np.where(known[-1] & known[1], 2, 1) * level.layout.grid.spacing[axis]))
