"""Carrying cell values from one hierarchy to another of the same domain."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

from amrmg.amr.prolongation import Prolongation
from amrmg.geometry.boxes import intersect, volumes
from amrmg.geometry.search import overlaps
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.parallel.compilation import load_kernels
from amrmg.spaces.pairing import Pairing, interior
from amrmg.spaces.storage import Components, Storage, storage_of


class Migration:
    """Values are copied where a level has the same cells as before, and interpolated where it is new."""

    def __init__(self, old: Storage, new: Storage) -> None:
        self.new, self.cells_sent = new, 0
        self._old_transfers, self._copies = old.transfers, []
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

    @classmethod
    def between(cls, old: Storage, mesh: Hierarchy) -> Migration:
        """It is kept for further fields, for as long as both meshes live. Collective."""
        load_kernels(mesh.comm, ["regrid"])
        known: WeakKeyDictionary[Hierarchy, Migration] = old.derived("migrations", WeakKeyDictionary)
        if mesh not in known:
            known[mesh] = cls(old, storage_of(mesh, old.ghosts))
        return known[mesh]

    def run(self, given: Components, targets: Components, *, keep_peaks: bool) -> None:
        sources = self._averaged_down(given)
        for level, arrays in enumerate(targets):
            if prolongation := self._prolongations.get(level):
                prolongation.run(targets[level - 1], arrays, keep_peaks=keep_peaks)
            if level < len(self._copies):
                self._copies[level].run_each(sources[level], arrays)

    def _averaged_down(self, given: Components) -> list[Sequence[Doubles]]:
        """Covered cells may be stale, and the caller's are not ours to change."""
        result = [*(list(map(pad, arrays)) for arrays in given[:-1]), given[-1]]
        for level in reversed(range(len(result) - 1)):
            self._old_transfers[level].restrict_each(result[level + 1], result[level])
        return result
