"""Evaluating terms on the cells and faces of a level, a cache-sized chunk at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.term import NOTHING, Term
from amrmg.fields.grid import Floats, Grid
from amrmg.fields.layout import Layout
from amrmg.geometry.boxes import Indices
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.faces import harmonic_faces
from amrmg.kernels.simd import pad
from amrmg.rough.averages import Arguments
from amrmg.rough.means import average_jumps

Given = Mapping[str, Doubles]

# How far to either side of a face, in cell widths, a term that may jump is evaluated.
_NUDGE = 1e-5
_SHAPES = ((1, 1, -1), (1, -1, 1), (-1, 1, 1))


def face_key(name: str, axis: int) -> str:
    """What one component of a FaceField is called among a level's given arrays."""
    return f"{name}, axis {axis}"


def face_axis_of(key: str) -> int | None:
    """The reverse of `face_key`; None for an array of cells."""
    name, _, axis = key.rpartition(", axis ")
    return int(axis) if name else None


def chunk_centres(grid: Grid, box: NDArray[np.int64]) -> list[Floats]:
    """Coordinates that broadcast to [k, j, i]."""
    return [
        grid.centres(axis, np.arange(box[0, axis], box[1, axis])).reshape(_SHAPES[axis])
        for axis in range(grid.dimension)
    ]


def _views(term: Term, layout: Layout, given: Given, block: int, box: NDArray[np.int64]) -> dict[str, Floats]:
    return {name: layout.view(given[name], block, box) for name in term.needs & given.keys()}


def cell_values(term: Term, layout: Layout, given: Given = NOTHING) -> Iterator[tuple[int, NDArray[np.int64], Floats]]:
    """`given` holds, in this layout, the fields and unknowns that the term may need."""
    for block, box in layout.chunks():
        yield block, box, term.at(chunk_centres(layout.grid, box), _views(term, layout, given, block, box))


def sample_cells(term: Term, layout: Layout, array: Doubles, given: Given = NOTHING) -> None:
    """Values at cell centres, or means over the cells in which the term jumps."""
    for block, box, values in cell_values(term, layout, given):
        layout.view(array, block, box)[...] = values
    average_jumps(term, layout, None, array, fields_for(term, given, None))


def fields_for(term: Term, given: Given, face_axis: int | None) -> Arguments:
    def arguments(at: Indices, steps: Indices, side: int | None) -> dict[str, Floats]:
        values = {}
        for name in term.needs:
            if face_axis is not None and face_key(name, face_axis) in given:
                values[name] = given[face_key(name, face_axis)].take(at)
            elif name in given and face_axis is None:
                values[name] = given[name].take(at)
            elif name in given:
                pair = given[name].take(at - steps), given[name].take(at)
                values[name] = (pair[0] + pair[1]) / 2 if side is None else pair[side]
        return values

    return arguments


def harmonic_mean(a: Floats, b: Floats) -> Floats:
    total = a + b
    return np.where(a == b, a, 2 * a * (b / np.where(total > 0, total, 1.0)))


def nudged(grid: Grid, axis: int, index: Indices) -> tuple[Floats, Floats]:
    """Coordinates just below and just above these faces, but never outside the domain."""
    below, above = grid.position(axis, index - 1, 1 - _NUDGE), grid.position(axis, index, _NUDGE)
    if grid.is_periodic(axis):
        return below, above
    return np.where(index == 0, above, below), np.where(index == grid.shape[axis], below, above)


def _sample_fields(term: Term, layout: Layout, axis: int, array: Doubles, given: Given, *, harmonic: bool) -> bool:
    """The short way for a formula in fields alone, on whole arrays. False if it does not apply, or finds a fault."""
    if term.needs != term.form.variables:
        return False
    on_faces = {name: given[face_key(name, axis)] for name in term.needs if face_key(name, axis) in given}
    if on_faces.keys() == term.needs:
        array[:] = term.form.evaluate(on_faces)
        least = array.min()
        return bool((least >= 0 if term.non_negative else least > -np.inf) and array.max() < np.inf)
    if harmonic and term.may_jump and term.needs <= given.keys():
        cells = term.form.evaluate({name: given[name] for name in term.needs})
        return not harmonic_faces(layout.blocks, axis, cells if cells.flags.writeable else pad(cells), array)
    return False


def sample_faces(term: Term, layout: Layout, axis: int, array: Doubles, given: Given, *, harmonic: bool) -> None:
    """Values at face centres. With `harmonic`, a jump on a face gives the harmonic mean of its two sides."""
    if _sample_fields(term, layout, axis, array, given, harmonic=harmonic):
        return
    array.fill(0)  # the short way may have left NaN between the blocks
    grid = layout.grid
    on_faces = {name: given[face_key(name, axis)] for name in term.needs if face_key(name, axis) in given}
    for block, box in layout.chunks(axis):
        points, index = chunk_centres(grid, box), np.arange(box[0, axis], box[1, axis]).reshape(_SHAPES[axis])
        cells = [_views(term, layout, given, block, box - shift * (np.arange(3) == axis)) for shift in (1, 0)]
        for side in cells:
            side.update(_views(term, layout, on_faces, block, box))
        if harmonic and term.may_jump:
            sides = zip(nudged(grid, axis, index), cells, strict=True)
            values = harmonic_mean(*(term.at([*points[:axis], side, *points[axis + 1 :]], own) for side, own in sides))
        else:
            points[axis] = grid.faces(axis, index)
            values = term.at(points, {name: (cells[0][name] + cells[1][name]) / 2 for name in cells[0]})
        layout.view(array, block, box)[...] = values
