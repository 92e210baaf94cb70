"""Taking in the Fields that terms refer to: their cells or faces, their values on walls, and those beyond patches."""

from __future__ import annotations

from collections.abc import Sequence

from amrmg.fields.faces import FaceField, average_faces_down, face_arrays, face_key
from amrmg.fields.field import Field, contents, copy_values
from amrmg.fields.level_copies import copy_level
from amrmg.kernels.compiled import Doubles
from amrmg.operators.level import LevelOperator
from amrmg.spaces.storage import Storage, storage_of


def _kept(levels: Sequence[LevelOperator], key: str) -> list[Doubles]:
    for level in levels:
        if key not in level.given:
            level.given[key] = level.layout.zeros()
    return [level.given[key] for level in levels]


def take_cells(name: str, field: Field, storage: Storage, levels: Sequence[LevelOperator], *, diffuses: bool) -> None:
    """A field that `diffuses` is also fetched from beyond the open faces, where a jump may lie."""
    arrays = _kept(levels, name)
    copy_values(field, storage, arrays)
    storage.average_down(arrays)
    for number, (level, array) in enumerate(zip(levels, arrays, strict=True)):
        level.extend(array, storage.levels[number])
        for side in level.sides.wall_spans:
            level.sides.on_walls[side][name] = level.at_wall(side, array)
        if diffuses:
            level.sides.jumps.given = level.given
        if level.interface and diffuses:
            coarse = arrays[number - 1] if number else _below(field, contents(field)[1], storage, None)
            level.interface.fetch(name, coarse, None)


def take_faces(
    name: str, field: FaceField, storage: Storage, levels: Sequence[LevelOperator], *, diffuses: bool
) -> None:
    whole = storage_of(field.mesh)
    by_axis = [_kept(levels, face_key(name, axis)) for axis in range(levels[0].dimension)]
    for axis, (sources, arrays) in enumerate(zip(face_arrays(field, storage), by_axis, strict=True)):
        for number, (source, level) in enumerate(zip(sources, levels, strict=True)):
            copy_level(whole.layouts[storage.first + number], source, level.layout, arrays[number], axis)
    average_faces_down(storage, by_axis)
    for number, level in enumerate(levels):
        sides = level.sides
        for side, span in sides.wall_spans.items():
            sides.on_walls[side][name] = by_axis[side.axis][number].take(sides.faces[span])
        if diffuses:
            sides.jumps.given = level.given
        if level.interface and diffuses:
            for axis, arrays in enumerate(by_axis):
                coarse = arrays[number - 1] if number else _below(field, face_arrays(field, whole)[axis], storage, axis)
                level.interface.fetch(face_key(name, axis), coarse, axis)


def _below(field: Field | FaceField, arrays: Sequence[Doubles], storage: Storage, face_axis: int | None) -> Doubles:
    """The field on the level under a range of levels."""
    assert storage.below
    number, layout = storage.first - 1, storage.below.coarse
    values = layout.zeros()
    copy_level(field._storage.layouts[number], arrays[number], layout, values, face_axis)
    return values
