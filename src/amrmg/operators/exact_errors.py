"""The error of a solution against an exact one."""

from __future__ import annotations

import math

import numpy as np

from amrmg.equations.terms import Term
from amrmg.fields.field import Field, contents
from amrmg.operators.composite import field_arrays
from amrmg.operators.pointwise import Pointwise
from amrmg.spaces.activity import active_volume, remove_means
from amrmg.spaces.reductions import domain_volume, integral, largest_magnitude


def exact_errors(values: Field, exact: Term, up_to_a_constant: bool) -> tuple[float, float]:
    """The largest error, and the root of the mean square over the active cells."""
    if values.mesh.domain.centering == "node":
        return _node_errors(values, exact, up_to_a_constant)
    errors = values.copy()
    storage, arrays = contents(errors)
    with storage.comm.together():
        used = {name: field for name, field in exact.scope.fields.items() if name in exact.needs}
        fields = {name: field_arrays(field, storage) for name, field in used.items() if isinstance(field, Field)}
        for number, (level, array) in enumerate(zip(storage.levels, arrays, strict=True)):
            given = {name: each[number] for name, each in fields.items()}
            for chunk, truth in Pointwise(level).in_chunks(exact, given):
                chunk.write(array, chunk.read(array) - truth)
    if up_to_a_constant:
        remove_means(storage, arrays)
    largest = largest_magnitude(storage.levels, arrays)
    if not 0 < largest < math.inf:
        return largest, largest
    for array in arrays:
        array /= largest
    return largest, largest * math.sqrt(integral(storage.levels, arrays, arrays) / active_volume(storage))


def _node_errors(values: Field, exact: Term, up_to_a_constant: bool) -> tuple[float, float]:
    """The largest error, and the root of the mean square by the trapezoidal rule."""
    mesh, errors = values.mesh, Field(values.mesh)
    storage, arrays = contents(errors)
    with mesh.comm.together():
        for patch in (patch for level in mesh.levels for patch in level.local_patches):
            errors[patch] = values[patch] - exact.at(patch.centres())
    volume = domain_volume(storage.layouts[0])
    offset = errors.integral() / volume if up_to_a_constant else 0.0
    for array in arrays:
        np.abs(array - offset, out=array)
    largest = errors.max()
    if not 0 < largest < math.inf:
        return largest, largest
    for array in arrays:
        np.square(array / largest, out=array)
    return largest, largest * math.sqrt(errors.integral() / volume)
