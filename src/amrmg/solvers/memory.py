"""How much memory a solve will take, known before anything large is allocated."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from amrmg.fields.layout import stored_shapes
from amrmg.geometry.algebra import merge
from amrmg.geometry.boxes import vector
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.equation import Equation
from amrmg.operators.terms import Terms, check_equation

_VECTOR_BYTES = 8 + 8 + 1 + 8  # solution, source, flags, and one passing copy
_FOOTPRINT_BYTES = 32  # per coarse cell


def bytes_per_rank(terms: Terms, mesh: Hierarchy, correction_bytes: int = 4) -> NDArray[np.int64]:
    """Without the vectors of a Krylov method, which come two per cycle."""
    dimension = mesh.domain.dimension
    varying = sum(term.constant is None for term in (*terms.diffusion, terms.reaction))
    per_cell = _VECTOR_BYTES + 8 * varying + correction_bytes * (2 + (1 + 2 * dimension) * bool(varying))
    per_cell += _FOOTPRINT_BYTES >> dimension
    totals = np.zeros(mesh.comm.size)
    for level in mesh.levels:
        blocks, owners, _ = merge(level.boxes, level.owners)
        stored = stored_shapes(blocks, vector([1] * dimension, 0)).prod(axis=1, dtype=np.float64)
        with_coarse_grids = 1 / (1 - 0.5**dimension) if level.index == 0 else 1
        totals += np.bincount(owners, stored, mesh.comm.size) * per_cell * with_coarse_grids
    return totals.astype(np.int64)


def estimate_bytes(equation: Equation, mesh: Hierarchy) -> NDArray[np.int64]:
    return bytes_per_rank(check_equation(equation, mesh.domain), mesh)
