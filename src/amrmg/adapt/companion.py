"""A mesh's companion: the same patches on the same ranks, with cells finer or coarser along every axis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from amrmg.fields.field import Field, contents, wrap
from amrmg.geometry.boxes import vector
from amrmg.kernels.comparing import measure_hidden, sample_centres, spread_cells
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import OWN
from amrmg.mesh.hierarchy import Hierarchy, from_layouts
from amrmg.mesh.layout import LevelLayout
from amrmg.mesh.settings import MeshSettings
from amrmg.operators.fourth_order.point_values import point_values_of
from amrmg.spaces.activity import INACTIVE, NO_REGION, ActiveStorage, has_inactive, with_activity_of
from amrmg.spaces.storage import Storage, storage_of


def companion(mesh: Hierarchy, *, finer: int = 1, coarser: int = 1) -> Hierarchy:
    """Only a mesh that was built `halvable` can be made coarser, and only by 2."""
    up, down = (vector([factor] * mesh.domain.dimension) for factor in (finer, coarser))
    domain = replace(mesh.domain, cells=tuple(size * finer // coarser for size in mesh.domain.cells))
    layouts = [LevelLayout(level.boxes * up // down, level.owners, level.parents) for level in mesh.levels]
    return from_layouts(MeshSettings(domain, mesh.ratio, mesh.max_box, mesh.partitioner), layouts, mesh.comm)


def sampled_on(coarse: Hierarchy, field: Field) -> tuple[Field, Field]:
    """A finer companion's field at the coarse centres: to second order, which is smoother, and to fourth."""
    means, points = Field(coarse), Field(coarse)
    storage, arrays = contents(field)
    factor = field.mesh.domain.cells[0] // coarse.domain.cells[0]
    for number, level in enumerate(storage.levels):
        level.share_ghosts(arrays[number])
        tables = level.layout.blocks, contents(means)[0].layouts[number].blocks
        targets = contents(means)[1][number], contents(points)[1][number]
        sample_centres(*tables, coarse.domain.dimension, factor, level.flags, arrays[number], *targets)
    if has_inactive(storage):
        points = wrap(coarse, _active_at_centres(storage, storage_of(coarse), factor), contents(points)[1])
    return means, points


def _active_at_centres(fine: Storage, coarse: Storage, factor: int) -> ActiveStorage:
    """A coarse cell counts as active if any fine cell that touches its centre is."""
    labels = []
    for level, layout in zip(fine.levels, coarse.layouts, strict=True):
        shares, dimension = layout.zeros(), layout.grid.dimension
        values = level.flags, pad(level.flags & OWN != 0), shares, layout.zeros()
        sample_centres(level.layout.blocks, layout.blocks, dimension, factor, *values)
        labels.append(np.where(shares == 0, NO_REGION, 0).astype(np.int32))
    return ActiveStorage(coarse, labels, 0)


def active_in_both(field: Field, other: Field) -> Storage:
    """The storage, with one ghost, of the cells that are active in two fields of one mesh. Collective."""
    whole = storage_of(field.mesh)
    first, second = (with_activity_of(contents(each)[0], whole) for each in (field, other))
    if not isinstance(first, ActiveStorage) or not isinstance(second, ActiveStorage):
        return first if isinstance(first, ActiveStorage) else second
    labels = [
        np.where(theirs == NO_REGION, theirs, ours) for ours, theirs in zip(first.labels, second.labels, strict=True)
    ]
    return ActiveStorage(whole, labels, first.floating.count if first.floating else 0)


def sampled_closely(coarse: Hierarchy, field: Field) -> Field:
    """A finer companion's field at the coarse centres, to sixth order. Collective."""
    result, (storage, arrays) = Field(coarse), contents(field)
    factor = vector([field.mesh.domain.cells[0] // coarse.domain.cells[0]] * coarse.domain.dimension)
    points = point_values_of(storage)
    wide = points.zeros()
    points.fill(arrays, wide)
    ours, targets = contents(result)
    for level, values, layout, target in zip(points.levels, wide, ours.layouts, targets, strict=True):
        level.sample(values, factor, layout, target, with_ghosts=True)
    return result


def hidden_between(points: Field, field: Field) -> Field:
    """The heights of features of a finer companion's field that its samples at `points` give no hint of. Collective."""
    heights = Field(points.mesh)
    factor = field.mesh.domain.cells[0] // points.mesh.domain.cells[0]
    (storage, samples), (fine, arrays) = contents(points), contents(field)
    for number, level in enumerate(storage.levels):
        level.share_ghosts(samples[number])
        geometry = fine.layouts[number].blocks, level.layout.blocks, points.mesh.domain.dimension, factor
        measure_hidden(*geometry, level.flags, arrays[number], samples[number], contents(heights)[1][number])
    if has_inactive(fine):  # a coarse cell that holds the rim of a hole may hold values from both its sides
        for level, layout, array in zip(fine.levels, storage.layouts, contents(heights)[1], strict=True):
            for block, box in enumerate(layout.own_boxes):
                k, j, i = np.nonzero(level.layout.view(level.flags, block, level.layout.own_boxes[block]) & INACTIVE)
                layout.view(array, block, box)[k // factor, j // factor, i // factor] = 0
    return heights


def spread_over(fine: Hierarchy, field: Field) -> Field:
    """A coarser companion's field, constant in each of its cells."""
    result = Field(fine)
    factor = fine.domain.cells[0] // field.mesh.domain.cells[0]
    (ours, targets), (theirs, sources) = contents(result), contents(field)
    for layout, coarse, source, target in zip(ours.layouts, theirs.layouts, sources, targets, strict=True):
        spread_cells(layout.blocks, coarse.blocks, factor, source, target)
    return result
