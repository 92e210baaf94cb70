"""A mesh's companion: the same patches on the same ranks, with cells finer or coarser along every axis."""

from __future__ import annotations

from dataclasses import replace

from amrmg.fields.field import Field, contents
from amrmg.geometry.boxes import vector
from amrmg.kernels.comparing import measure_hidden, sample_centres, spread_cells
from amrmg.mesh.hierarchy import Hierarchy, from_layouts
from amrmg.mesh.layout import LevelLayout
from amrmg.mesh.settings import MeshSettings
from amrmg.operators.fourth_order.point_values import point_values_of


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
    return means, points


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
    return heights


def spread_over(fine: Hierarchy, field: Field) -> Field:
    """A coarser companion's field, constant in each of its cells."""
    result = Field(fine)
    factor = fine.domain.cells[0] // field.mesh.domain.cells[0]
    (ours, targets), (theirs, sources) = contents(result), contents(field)
    for layout, coarse, source, target in zip(ours.layouts, theirs.layouts, sources, targets, strict=True):
        spread_cells(layout.blocks, coarse.blocks, factor, source, target)
    return result
