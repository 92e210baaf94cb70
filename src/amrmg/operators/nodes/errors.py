"""The error of a node-centred solution."""

from __future__ import annotations

import math

import numpy as np

from amrmg.fields.field import Field, contents
from amrmg.fields.reductions import domain_volume
from amrmg.operators.terms import Term


def node_errors(values: Field, exact: Term, up_to_a_constant: bool) -> tuple[float, float]:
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
