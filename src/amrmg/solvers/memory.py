"""How much memory a solve will take, known before anything large is allocated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.terms import Terms
from amrmg.geometry.algebra import merge
from amrmg.geometry.boxes import vector
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.spaces.layout import stored_shapes

_VECTOR_BYTES = 8 + 8 + 1 + 8  # solution, source, flags, and one passing copy
_NONLINEAR_BYTES = 120  # a Jacobian with its vectors, lists of cells, and earlier values
_FLUX_BYTES = 64  # for each axis: a flux, its slopes, and the values on both sides of the faces
_FOOTPRINT_BYTES = 32  # per coarse cell


def bytes_per_rank(terms: Terms, mesh: Hierarchy, correction_bytes: int = 4, extra: int = 0) -> NDArray[np.int64]:
    """Without the vectors of a Krylov method, which remembers only as many cycles as fit."""
    dimension = mesh.domain.dimension
    varying = sum(
        not term.needs <= terms.scope.scalars.keys() for term in (*terms.diffusion, *terms.velocity, terms.reaction)
    )
    stencil = (1 + 2 * dimension) * bool(varying)
    if terms.velocity:  # even a uniform flow has a wide stencil in every cell, in double precision
        stencil, correction_bytes = 1 + 4 * dimension, 8
    per_cell = _VECTOR_BYTES + 8 * varying + correction_bytes * (2 + stencil)
    per_cell += extra + (_FOOTPRINT_BYTES >> dimension)
    totals = np.zeros(mesh.comm.size)
    for level in mesh.levels:
        blocks, owners, _ = merge(level.boxes, level.owners)
        stored = stored_shapes(blocks, vector([1] * dimension, 0)).prod(axis=1, dtype=np.float64)
        with_coarse_grids = 1 / (1 - 0.5**dimension) if level.index == 0 else 1
        totals += np.bincount(owners, stored, mesh.comm.size) * per_cell * with_coarse_grids
    return totals.astype(np.int64)


def system_bytes_per_rank(equations: Sequence[Terms], mesh: Hierarchy) -> NDArray[np.int64]:
    """For nonlinear, coupled and time-dependent problems."""
    count = len(equations)
    extra = count * _NONLINEAR_BYTES + 16 * count * count * (count > 1)
    extra += _FLUX_BYTES * mesh.domain.dimension * sum(terms.has_flux for terms in equations)
    return np.sum([bytes_per_rank(terms, mesh, 8, extra // count) for terms in equations], axis=0)
