"""Fields that are terms of an equation, on a mesh with more levels or finer cells than their own.

A Field is constant in each of its cells. A FaceField is constant over each of its faces, and between two faces linear:
in the resistance if it is a diffusion. The equation is then the same on every mesh.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from amrmg.equations.terms import Terms
from amrmg.errors import InputError
from amrmg.fields.faces import FaceField, average_faces_down, face_arrays
from amrmg.fields.field import Field, contents
from amrmg.geometry.boxes import coarsen
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import Pairing, grown, interior, with_last_face
from amrmg.spaces.storage import storage_of


def resample_fields(system: Sequence[Terms], mesh: Hierarchy) -> None:
    """Put the Fields that these equations refer to on the mesh. Collective."""
    fields = system[0].scope.fields
    for name, field in fields.items():
        diffuses = any(name in term.needs for terms in system for term in terms.diffusion)
        fields[name] = resampled(field, mesh, diffuses=diffuses)


def resampled(field: Field | FaceField, mesh: Hierarchy, *, diffuses: bool) -> Any:
    """Level 0 of `mesh` has the field's own cells, or whole parts of them. Collective."""
    if field.mesh is mesh:
        return field
    own, new = field.mesh.domain, mesh.domain
    has_same_box = (own.lower, own.upper, own.periodic) == (new.lower, new.upper, new.periodic)
    if not has_same_box or np.any(np.mod(new.cells, own.cells)) or (field.mesh.ratio != mesh.ratio).any():
        raise InputError("a Field in an equation must live on the mesh that the equation is solved on")
    return _cells_on(field, mesh) if isinstance(field, Field) else _faces_on(field, mesh, diffuses)


def _cells_on(field: Field, mesh: Hierarchy) -> Field:
    (storage, arrays), result = contents(field), Field(mesh)
    sources = [pad(array) for array in arrays]
    storage.average_down(sources)
    for target, out, source, values in _pairs(storage_of(mesh).layouts, contents(result)[1], storage.layouts, sources):
        _spread(source, values, target, out, None, False)
    return result


def _faces_on(field: FaceField, mesh: Hierarchy, diffuses: bool) -> FaceField:
    old, new, result = storage_of(field.mesh), storage_of(mesh), FaceField(mesh)
    sources = [[pad(array) for array in arrays] for arrays in face_arrays(field, old)]
    average_faces_down(old, sources)
    for axis, outs in enumerate(face_arrays(result, new)):
        for target, out, source, values in _pairs(new.layouts, outs, old.layouts, sources[axis]):
            _spread(source, values, target, out, axis, diffuses)
    return result


def _pairs(
    targets: Sequence[Layout], outs: Sequence[Doubles], sources: Sequence[Layout], values: Sequence[Doubles]
) -> Iterator[tuple[Layout, Doubles, Layout, Doubles]]:
    """Each target level with every source level that is no finer, from the coarsest up."""
    for (target, out), (source, array) in product(zip(targets, outs, strict=True), zip(sources, values, strict=True)):
        if not (target.grid.shape % source.grid.shape).any():
            yield target, out, source, array


def _spread(
    source: Layout, values: Doubles, target: Layout, out: Doubles, face_axis: int | None, harmonic: bool
) -> None:
    """Set the target's cells, or faces, wherever the source level has any."""
    factor = target.grid.shape // source.grid.shape
    footprint = Layout(target.comm, source.grid, coarsen(target.boxes, factor), target.owners)
    fetched, is_known = footprint.zeros(), footprint.zeros()
    plan = Pairing(footprint, source).plan(
        grown(footprint.ghosts), interior if face_axis is None else with_last_face(face_axis)
    )
    plan.run(values, fetched)
    plan.run(pad(np.ones(source.size)), is_known)
    for chunk in box_chunks(target, face_axis):
        block, parents = chunk.block, [chunk.index(axis).ravel() // factor[axis] for axis in range(3)]
        lower, known = (_taken(footprint, array, block, parents) for array in (fetched, is_known))
        if face_axis is not None:
            steps = chunk.index(face_axis).ravel() % factor[face_axis]
            parents[face_axis] = parents[face_axis] + (steps > 0)
            upper, also_known = (_taken(footprint, array, block, parents) for array in (fetched, is_known))
            share = (steps / factor[face_axis]).reshape((-1,) + (1,) * face_axis)
            lower, known = _between(lower, upper, share, harmonic), known * also_known
        np.copyto(chunk.read(out), lower, where=known > 0)


def _taken(layout: Layout, array: Doubles, block: int, indices: Sequence[Any]) -> Floats:
    """At these rising indices along each axis, as [k, j, i]."""
    box = np.array([[along[0] for along in indices], [along[-1] + 1 for along in indices]])
    return layout.view(array, block, box)[np.ix_(*(along - along[0] for along in indices[::-1]))]


def _between(lower: Floats, upper: Floats, share: Floats, harmonic: bool) -> Floats:
    if not harmonic:
        return lower + share * (upper - lower)
    with np.errstate(all="ignore"):
        mean = np.where(lower == upper, lower, 1 / ((1 - share) / lower + share / upper))
    # A blocked face stays a face: it blocks nothing between itself and the next.
    return np.where((lower == 0) | (upper == 0), lower + upper, mean)
