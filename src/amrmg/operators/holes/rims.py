"""Faces that are blocked although their own centre conducts, because a body lies between the two cell centres."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.equations.term import Term
from amrmg.geometry.boxes import Indices
from amrmg.kernels.tables import SHADED
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.pointwise import Pointwise
from amrmg.rough.averages import jump_sets
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import is_uniform


def rims_at_rest(
    operator: CompositeOperator, diffusion: Sequence[Term], velocity: Sequence[Sequence[Floats]]
) -> list[tuple[int, int, Indices]]:
    """The axis, level and addresses of such faces, unless the velocity [axis][level] shows that a body moves.

    A user cannot tell these faces from the formula, so a projection stops the flow through them. Collective.
    """
    if not any(map(jump_sets, diffusion)):
        return []
    found, moves = [], False
    for axis, (term, arrays) in enumerate(zip(diffusion, velocity, strict=False)):
        for number, (level, speeds) in enumerate(zip(operator.levels, arrays, strict=True)):
            if is_uniform(level.diffusion[axis]):
                continue
            on_faces, flags = Pointwise(level.storage, axis), level.storage.flags
            listed = on_faces.listed
            faces = listed.addresses[(listed.read(flags) | listed.read(flags, axis, -1)) & SHADED == 0]
            if len(blocked := faces[level.diffusion[axis][faces] == 0]):
                on_faces.diffusion_at_centres(term, level.given, at_centres := level.layout.zeros())
                moves |= bool(np.any(speeds[blocked[at_centres[blocked] == 0]]))
                found.append((axis, number, blocked[at_centres[blocked] > 0]))
    return [] if operator.comm.max(moves) else found
