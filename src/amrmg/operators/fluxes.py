"""The diffusive flux through every face. The ghosts are the operator's own, so these are the fluxes it balances."""

from __future__ import annotations

from collections.abc import Sequence

from amrmg.fields.faces import FaceField, face_arrays
from amrmg.fields.level_copies import copy_level
from amrmg.geometry.side import sides_across
from amrmg.kernels.faces import diffusive_fluxes
from amrmg.operators.composite import CompositeOperator
from amrmg.parallel.compilation import load_kernels
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import is_uniform
from amrmg.spaces.storage import storage_of


def write_fluxes(operator: CompositeOperator, out: FaceField, others: Sequence[Sequence[Floats]] = ()) -> None:
    """For the operator's u and its closed coefficients. A face under finer ones gets their mean. Collective.

    `others` are added, by axis and level.
    """
    storage, levels, whole = operator.storage, operator.levels, storage_of(out.mesh)
    load_kernels(operator.comm, ["fluxes"])
    for number, level in enumerate(levels):
        level.gather(levels[number - 1].u if number else None)
        level.sides.fill(level.u)
    for axis, targets in enumerate(face_arrays(out, storage)):
        arrays = targets if storage.ghosts == whole.ghosts else [layout.zeros() for layout in storage.layouts]
        for level, array in zip(levels, arrays, strict=True):
            layout, diffusion = level.layout, level.diffusion[axis]
            spread, factor = int(not is_uniform(diffusion)), -1 / layout.grid.spacing[axis]
            diffusive_fluxes(layout.blocks, axis, diffusion, spread, level.u, factor, array)
            for side in level.sides.influx_spans.keys() & sides_across(axis):
                span = level.sides.influx_spans[side]
                array[level.sides.faces[span]] = -side.outward * level.sides.outside[span]
        for array, more in zip(arrays, others[axis] if others else (), strict=False):
            array += more
        storage.average_down(arrays, axis)
        for number, (layout, array, target) in enumerate(zip(storage.layouts, arrays, targets, strict=True)):
            copy_level(layout, array, whole.layouts[storage.first + number], target, axis)
