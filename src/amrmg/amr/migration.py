"""Carrying fields from one hierarchy to another of the same domain."""

from __future__ import annotations

from collections.abc import Sequence

from amrmg.amr.prolongation import Prolongation
from amrmg.errors import InputError
from amrmg.fields.field import Field, contents, wrap
from amrmg.fields.pairing import Pairing, interior
from amrmg.fields.storage import Storage, storage_of
from amrmg.geometry.boxes import intersect, volumes
from amrmg.geometry.domain import refuse_nodes
from amrmg.geometry.search import overlaps
from amrmg.kernels.compiled import Doubles
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.parallel.compilation import load_kernels

_BYTES_PER_VALUE = 8


def migrate(fields: Sequence[Field], new_mesh: Hierarchy) -> tuple[list[Field], int]:
    """New fields on `new_mesh` with the same integrals, and the bytes that changed rank in all. Collective.

    Values are copied where a level has the same cells as before, averaged where it is gone, and interpolated where
    it is new. Covered cells of the result hold the mean of the finer ones. Each field keeps its number of ghosts.
    """
    if not fields:
        return [], 0
    old_mesh = fields[0].mesh
    refuse_nodes(old_mesh.domain, "moving a solution to another mesh, as in a restart with other patches,")
    if any(field.mesh is not old_mesh for field in fields):
        raise InputError("fields that migrate together must share one mesh")
    if old_mesh.domain != new_mesh.domain or (old_mesh.ratio != new_mesh.ratio).any():
        raise InputError("fields can migrate only to a mesh with the same domain, cells and ratio")
    load_kernels(new_mesh.comm, ["regrid"])
    plans: dict[Storage, _Plan] = {}
    moved = []
    for storage, arrays in map(contents, fields):
        if storage not in plans:
            plans[storage] = _Plan(storage, storage_of(new_mesh, storage.ghosts))
        moved.append((plans[storage], plans[storage].run(arrays)))
    cells_sent = sum(plan.cells_sent for plan, _ in moved)
    return [wrap(new_mesh, plan.new, arrays) for plan, arrays in moved], _BYTES_PER_VALUE * cells_sent


class _Plan:
    def __init__(self, old: Storage, new: Storage) -> None:
        self.old, self.new, self.cells_sent = old, new, 0
        self._copies = []
        grown = [True] * len(new.layouts)
        for level, (before, after) in enumerate(zip(old.layouts, new.layouts, strict=False)):
            source, target = overlaps(before.boxes, after.boxes)
            shared = volumes(intersect(before.boxes[source], after.boxes[target]))
            self.cells_sent += int(shared[before.owners[source] != after.owners[target]].sum())
            grown[level] = shared.sum() < after.all_cells
            self._copies.append(Pairing(after, before).plan(interior))
        self._prolongations = {
            level: Prolongation(new.transfers[level - 1]) for level, has_grown in enumerate(grown) if has_grown
        }

    def run(self, arrays: list[Doubles]) -> list[Doubles]:
        sources = self._averaged_down(arrays)
        targets = [layout.zeros() for layout in self.new.layouts]
        for level, target in enumerate(targets):
            if level in self._prolongations:
                self._prolongations[level].run(targets[level - 1], target)
            if level < len(self._copies):
                self._copies[level].run(sources[level], target)
        return targets

    def _averaged_down(self, arrays: list[Doubles]) -> list[Doubles]:
        """Covered cells may be stale, and the caller's are not ours to change."""
        result = list(arrays)
        for level in reversed(range(len(arrays) - 1)):
            result[level] = self.old.layouts[level].zeros()
            result[level][:] = arrays[level]
            self.old.transfers[level].restrict(result[level + 1], result[level])
        return result
