"""The MAC projection of a velocity on faces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from amrmg.errors import ConvergenceError, InputError
from amrmg.fields.faces import FaceField, add_divergence, average_faces_down, face_arrays
from amrmg.fields.field import Field
from amrmg.kernels.simd import pad
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.holes.rims import rims_at_rest
from amrmg.solvers.linear import LinearEngine
from amrmg.solvers.result import Result
from amrmg.spaces.activity import INACTIVE, has_inactive
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import largest_magnitude, worst_place
from amrmg.spaces.storage import Storage

_ROUNDING = 8 * float(np.finfo(np.float64).eps)
_SLACK = 100  # by which the divergence that is left may exceed the tolerances
_NOTICEABLE = 1e-6  # a divergence, as a part of the velocity over the cell width


def project(
    engine: LinearEngine, velocity: FaceField, divergence: Field | None, solve: Callable[[], Result], scratch: FaceField
) -> Result:
    """Solves -div(diffusion grad u) = divergence - div(velocity), and adds the flux of u to the velocity."""
    engine.prepare_projection()
    operator = engine.operator
    traits, storage = engine.multigrid.method.traits, operator.storage
    if traits.reaction.any() or operator.levels[0].convection:
        raise InputError("a projection needs an equation with diffusion alone, and no reaction or velocity")
    given, synchronised = face_arrays(velocity, storage), face_arrays(scratch, storage)
    largest = _largest_over_spacing(storage, given)
    if largest == np.inf:
        raise InputError("velocity must be finite, but is NaN or infinite on some face")
    for sources, targets in zip(given, synchronised, strict=True):
        for source, target in zip(sources, targets, strict=True):
            target[:] = source
    for axis, number, faces in (rims := rims_at_rest(operator, engine.diffusion, synchronised)):
        synchronised[axis][number][faces] = 0
    average_faces_down(storage, synchronised)
    engine.replace_source(divergence, noise=_ROUNDING * largest)
    for number, level in enumerate(operator.levels):
        add_divergence(level.layout, [arrays[number] for arrays in synchronised], level.source, -1.0)
    place = _stuck_place(operator, _NOTICEABLE * largest) if has_inactive(storage) else ""
    result = solve()
    engine.fluxes(result.fields, dict.fromkeys(result.fields, scratch))
    corrections = face_arrays(scratch, storage)
    if result.status == "round_off" or traits.contrast > 1 / _NOTICEABLE:
        _require_little_left(engine, result, max(largest, _largest_over_spacing(storage, corrections)))
    if place:
        sentence = (
            "project cannot change the divergence of a cell whose faces are all blocked, and it is not as asked "
            f"at {place}; blocked faces keep their velocity, so make it zero there"
        )
        result = engine.warn(result, [sentence])
    for axis, number, faces in rims:
        given[axis][number][faces] = 0
    for arrays, changes in zip(given, corrections, strict=True):
        for array, change in zip(arrays, changes, strict=True):
            array += change
    average_faces_down(storage, given)
    return result


def _largest_over_spacing(storage: Storage, by_axis: Sequence[Sequence[Floats]]) -> float:
    """Only the faces count: arithmetic may leave anything between them."""
    sizes = [
        abs(chunk.read(array)).max() / layout.grid.spacing[axis]
        for axis, arrays in enumerate(by_axis)
        for layout, array in zip(storage.layouts, arrays, strict=True)
        for chunk in box_chunks(layout, axis)
    ]
    return storage.comm.max(np.max(sizes, initial=0.0))


def _stuck_place(operator: CompositeOperator, excused: float) -> str:
    """Where an inactive cell has more source than is `excused`, if any has."""
    levels = operator.storage.whole.levels
    arrays = [pad(np.where(level.storage.flags & INACTIVE, level.source, 0.0)) for level in operator.levels]
    return worst_place(levels, arrays) if largest_magnitude(levels, arrays) > excused else ""


def _require_little_left(engine: LinearEngine, result: Result, velocity_over_spacing: float) -> None:
    """Follows `fluxes`. A potential that is huge anywhere is rounded too coarsely for the velocity elsewhere."""
    levels, options = engine.operator.storage.levels, engine.multigrid.method.options
    left = [level.layout.zeros() for level in levels]
    engine.write_residual(left, 1.0)
    allowed = max(_NOTICEABLE, _SLACK * options.rtol) * velocity_over_spacing + _SLACK * options.atol
    if (largest := largest_magnitude(levels, left)) > allowed:
        raise ConvergenceError(
            f"not converged: rounding of the potential leaves a divergence of {largest:.3g} at "
            f"{worst_place(levels, left)}; flow may be forced through faces whose diffusion is all but zero",
            replace(result, status="not_converged"),
        )
