"""Free space around the domain, by James's method.

With the walls at zero, what leaves through them acts as a charge that screens the source. So outside, and on the walls,
that charge has the potential of the source itself.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from amrmg.equations.terms import Terms
from amrmg.geometry.side import Side
from amrmg.operators.books import wall_faces, walls_of
from amrmg.operators.composite import CompositeOperator
from amrmg.spaces.grid import Floats

# The sums cost about as much as a solve on a whole level, so that level may have only so many times the mesh's cells.
_MOST_WORK, _TRIFLING_CELLS = 4, 1 << 21
_SHARE_OF_ERROR = 1e-2


def set_potentials(operator: CompositeOperator, terms: Terms) -> list[str]:
    """Fill the walls' tables from the operator's u, which is the solution between walls at zero. Collective.

    Returns a warning if the tables are coarser than the mesh at a wall.
    """
    from amrmg.operators.free_space import box_potentials, cylinder_potentials  # SciPy is slow to load

    level, finest = _level_of_tables(operator)
    grid = operator.levels[level].layout.grid
    for each in operator.levels:
        each.storage.share_ghosts(each.u)
    diffusion = terms.diffusion[0].form.constant or 1.0
    charges = {side: _charges(operator, side, level) / diffusion for side in walls_of(grid.domain)}
    if grid.dimension == 3:
        found = box_potentials(charges, grid.shape.tolist(), grid.spacing, operator.comm)
    else:
        found = cylinder_potentials(charges, grid.shape.tolist(), grid.spacing)
    _hold_walls(operator, terms, found)
    if level == finest:
        return []
    bend = max(abs(np.diff(each, 2, axis)).max(initial=0) for each in found.values() for axis in range(each.ndim))
    return [
        f"equation.{terms.name}: level {finest} reaches an open wall, but the potential there could be summed only on "
        f"level {level}. That may leave an error of {bend:.1g} or more, which no estimate includes; move the wall "
        "further from the source"
    ]


def sufficient_rtol(operator: CompositeOperator) -> float:
    """For the solve between walls at zero: far below the error of the finest cells."""
    return _SHARE_OF_ERROR / float(operator.storage.layouts[-1].grid.shape.max()) ** 2


def clear_potentials(operator: CompositeOperator, terms: Terms) -> None:
    _hold_walls(operator, terms, {})


def _hold_walls(operator: CompositeOperator, terms: Terms, potentials: Mapping[Side, Floats]) -> None:
    for side, wall in terms.walls.items():
        if wall.table:
            wall.table.values = potentials.get(side)
    with operator.comm.together():
        for level in operator.levels:
            level.sides.set_wall_data(terms.walls)


def _level_of_tables(operator: CompositeOperator) -> tuple[int, int]:
    """The finest that reaches a wall as far as the work allows, and the finest of all that do."""
    layouts, reaching = operator.storage.layouts, [0]
    most = max(_MOST_WORK * sum(layout.all_cells for layout in layouts), _TRIFLING_CELLS)
    for number, layout in enumerate(layouts):
        grid = layout.grid
        is_at_wall = np.array([layout.boxes[:, 0] == 0, layout.boxes[:, 1] == grid.shape])[..., : grid.dimension]
        is_at_wall[0, :, 0] &= not grid.domain.radial_power
        reaching += [number] * bool(is_at_wall.any())
    return max(number for number in reaching if layouts[number].grid.shape.prod(dtype=float) <= most), reaching[-1]


def _charges(operator: CompositeOperator, side: Side, level: int) -> Floats:
    """On the faces of this level's whole grid, on every rank."""
    grids = [each.layout.grid for each in operator.levels]
    axes = [axis for axis in range(grids[0].dimension) if axis != side.axis]
    own = [wall_faces(each, side) if side in each.sides.wall_spans else None for each in operator.levels]
    shape, total = grids[level].shape[axes], np.zeros(grids[level].shape[axes])
    for grid, parts in zip(grids, zip(*operator.comm.allgather(own), strict=True), strict=True):
        if not any(parts):
            continue
        cells, gains = (np.concatenate(column) for column in zip(*filter(None, parts), strict=True))
        if (grid.shape >= grids[level].shape).all() and grid is not grids[level]:
            order = np.lexsort(cells.T)  # so that their sums do not depend on the ranks
            np.subtract.at(total, tuple((cells[order][:, axes] // (grid.shape[axes] // shape)).T), gains[order])
            continue
        coarse = np.zeros(grid.shape[axes])
        coarse[tuple(cells[:, axes].T)] = -gains
        for place, axis in enumerate(axes):
            count = shape[place] // grid.shape[axis]
            sizes = np.broadcast_to(grids[level].measures(axis, np.arange(shape[place]))[2], shape[place]).reshape(
                -1, count
            )
            shares = (sizes / sizes.sum(axis=1, keepdims=True)).reshape(-1, *(1,) * (len(axes) - 1 - place))
            coarse = coarse.repeat(count, axis=place) * shares
        total += coarse
    return total
