"""A regrid from a user's own tags and costs."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.amr.rebalance import Costs
from amrmg.errors import InputError
from amrmg.geometry.boxes import intersect, vector, volumes
from amrmg.geometry.domain import refuse_nodes
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.patch import Patch
from amrmg.spaces.grid import Floats
from amrmg.spaces.storage import Components, Storage, widest_ghosts


def checked_options(mesh: Hierarchy, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `Hierarchy.regrid`, but for the costs."""
    refuse_nodes(mesh.domain, "a regrid from tags")
    max_level, buffer = validation.integer("max_level", given["max_level"]), given["buffer"]
    if validation.is_list(buffer) and len(buffer) < max_level:
        raise InputError(f"buffer must be one number, or one for each of the {max_level} levels below max_level")
    buffers = buffer if validation.is_list(buffer) else [buffer] * min(max_level, len(mesh.levels))
    if not 0 < (fill := validation.number("fill", given["fill"])) <= 1:
        raise InputError(f"fill must be above 0 and at most 1, not {fill:g}")
    ghosts = widest_ghosts(mesh) if given["ghosts"] is None else validation.integer("ghosts", given["ghosts"])
    return {
        "max_level": max_level,
        "buffer": [validation.integer("buffer", each) for each in buffers],
        "fill": fill,
        "min_box": validation.integer("min_box", given["min_box"], minimum=1),
        "ghosts": ghosts,
    }


def require_function(costs: Any) -> None:
    if not (costs is None or callable(costs)):
        raise InputError(f"costs must be a Field or a function of a patch, not {reprlib.repr(costs)}")


def costs_from_cells(mesh: Hierarchy, storage: Storage, arrays: Components) -> Costs:
    """A new cell costs what the old patch at its place did per cell, on its level or the nearest below. Collective."""
    means = []
    with mesh.comm.together():
        for level, layout, (array,) in zip(mesh.levels, storage.layouts, arrays, strict=True):
            means.append(np.zeros(len(level.boxes)))
            for patch in level.local_patches:
                block = int(layout.local(storage.block_of_patch[level.index][patch.index]))
                values = layout.view(array, block, level.boxes[patch.index])
                if not 0 <= values.min() <= values.max() < np.inf:
                    raise InputError(
                        f"costs must be finite and not negative, but are not so in {patch.box} of level {level.index}"
                    )
                means[-1][patch.index] = values.mean()
    return partial(_cost_of, mesh, [mesh.comm.sum(each) for each in means])


def _cost_of(old: Hierarchy, means: Sequence[Floats], patch: Patch) -> float:
    box = np.array([vector(patch.box.lo, 0), vector([last + 1 for last in patch.box.hi])])
    cost, left = 0.0, float(patch.box.cells)
    for level in reversed(old.levels[: patch.level + 1]):
        shared = volumes(intersect(level.boxes * old.ratio ** (patch.level - level.index), box))
        if total := shared.sum():
            further = total - (patch.box.cells - left)  # a coarser level lies under all that the finer ones held
            cost, left = cost + further * (shared @ means[level.index]) / total, left - further
    return float(cost)
