"""Running a user's function over all of this rank's data, with one call for each block."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.fields.checks import checked_ghosts, checked_levels, on_mesh
from amrmg.fields.faces import FaceField, face_views
from amrmg.fields.field import Field, cell_views, parts_of
from amrmg.geometry.boxes import Boxes, extents, grow
from amrmg.geometry.domain import refuse_nodes
from amrmg.geometry.search import periodic_images
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.layout import Layout
from amrmg.spaces.storage import storage_of

T = TypeVar("T")


class Block(NamedTuple):
    """A box of cells that this rank stores as one, made of one or more patches. A Numba function can take it too.

    `start` is the index of its first cell on its level, and `origin` the domain's lower corner. So the centre of its
    cell i lies at `origin + (start + i + 0.5)*spacing`, with the same bits however the level is cut up.
    """

    level: int
    start: tuple[int, ...]
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    ghosts: int

    @property
    def inside(self) -> tuple[slice, ...]:
        """Takes the block's own cells from an array that has its `ghosts`."""
        return tuple(slice(self.ghosts, self.ghosts + size) for size in self.shape)

    def centres(self, ghosts: int = 0) -> tuple[Floats, ...]:
        """One array of coordinates for each axis, which broadcast to [i, j, k]."""
        return self._points([np.arange(-ghosts, size + ghosts) + 0.5 for size in self.shape])

    def faces(self, axis: int) -> tuple[Floats, ...]:
        """The same for the centres of the faces across an axis."""
        return self._points(
            [np.arange(size + 1.0) if each == axis else np.arange(size) + 0.5 for each, size in enumerate(self.shape)]
        )

    def _points(self, offsets: Sequence[Any]) -> tuple[Floats, ...]:
        axes = enumerate(zip(self.origin, self.start, offsets, self.spacing, strict=True))
        return tuple(
            (origin + (start + along) * spacing).reshape(-1, *(1,) * (len(offsets) - 1 - axis))
            for axis, (origin, start, along, spacing) in axes
        )


def blocks_of(layout: Layout, level: int, ghosts: int) -> list[Block]:
    """This rank's."""
    return _blocks_over(layout.own_boxes, layout.grid, level, ghosts)


def _blocks_over(boxes: Boxes, grid: Grid, level: int, ghosts: int) -> list[Block]:
    starts, shapes = boxes[:, 0, : grid.dimension].tolist(), extents(boxes)[:, : grid.dimension].tolist()
    spacing, origin = tuple(grid.spacing[: grid.dimension].tolist()), grid.domain.lower
    return [
        Block(level, tuple(start), tuple(shape), spacing, origin, ghosts)
        for start, shape in zip(starts, shapes, strict=True)
    ]


def blocks_with_values(field: Field, level: int, reach: int = 0) -> list[tuple[Block, Floats]]:
    """This rank's, with `reach` ghosts as cells. Those past a periodic side make blocks at their images."""
    layout = parts_of(field)[0].layouts[level]
    grid, views = layout.grid, cell_views(field, level, reach)
    if not reach:
        return list(zip(blocks_of(layout, level, 0), views, strict=True))
    images, origins, _ = periodic_images(grow(layout.own_boxes, reach * grid.used), grid.period)
    pieces = np.where(grid.period > 0, images.clip(0, grid.period), images)
    spans = (pieces - images[:, :1])[:, :, : grid.dimension].tolist()
    values = [views[origin][tuple(map(slice, *span))] for origin, span in zip(origins, spans, strict=True)]
    return list(zip(_blocks_over(pieces, grid, level, 0), values, strict=True))


def read_only(values: Floats) -> Floats:
    view = values.view()
    view.flags.writeable = False
    return view


def for_each_block(
    function: Callable[..., T], *arguments: Any, level: int | None = None, ghosts: int | Sequence[int] | None = None
) -> list[T]:
    """Call `function(block, *arguments)` for each of this rank's blocks, on one `level` or all. Returns the results.

    A Field among the arguments becomes its array with `ghosts` all round: one number, or one for each Field; by default
    all that it has. `block.ghosts` are those of the first. A FaceField becomes one array for each axis.
    Collective: an error on any rank is raised on all.
    """
    fields = [each for each in arguments if isinstance(each, Field | FaceField)]
    if not fields:
        raise InputError("for_each_block needs a Field or a FaceField among its arguments, to tell it the mesh")
    mesh: Hierarchy = fields[0].mesh
    with mesh.comm.together():
        refuse_nodes(mesh.domain, "for_each_block")
        if not callable(function):
            raise InputError(f"for_each_block takes the function first, not {reprlib.repr(function)}")
        widths, results = _widths(arguments, ghosts, mesh), []
        storage = storage_of(mesh, max(fields[0].ghosts, 1) if isinstance(fields[0], Field) else 1)
        for number in checked_levels(level, mesh):
            blocks = blocks_of(storage.layouts[number], number, next(iter(widths.values()), 0))
            columns = [
                cell_views(each, number, widths[place])
                if isinstance(each, Field)
                else face_views(each, number)
                if isinstance(each, FaceField)
                else [each] * len(blocks)
                for place, each in enumerate(arguments)
            ]
            results += [function(*row) for row in zip(blocks, *columns, strict=True)]
    return results


def _widths(arguments: Sequence[Any], ghosts: Any, mesh: Hierarchy) -> dict[int, int]:
    """By the place of each Field among the arguments."""
    for place, each in enumerate(arguments):
        if isinstance(each, Field | FaceField):
            on_mesh(f"argument {place + 1} after the function", each, type(each), mesh)
    fields = {place: each for place, each in enumerate(arguments) if isinstance(each, Field)}
    wanted = ghosts if validation.is_list(ghosts) else [ghosts] * len(fields)
    if len(wanted) != len(fields):
        raise InputError(f"ghosts must be one number, or one for each of the {len(fields)} Fields, not {ghosts}")
    return {
        place: checked_ghosts(width, field.ghosts) for (place, field), width in zip(fields.items(), wanted, strict=True)
    }
