"""A much coarser copy of a problem that keeps the accuracy of the full one through a frozen tau (Brandt, 2.4)."""

from __future__ import annotations

from dataclasses import replace

from amrmg.equations.system import System
from amrmg.fields.faces import FaceField, face_arrays, face_key
from amrmg.fields.field import Field, wrap
from amrmg.fields.level_copies import copy_level
from amrmg.geometry.boxes import vector
from amrmg.kernels.compiled import Doubles
from amrmg.mesh.hierarchy import from_regions
from amrmg.parallel.compilation import load_kernels
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.spaces.states import State, assign
from amrmg.spaces.storage import storage_of
from amrmg.spaces.transfer import Transfer

_HALVINGS = 2
_FEWEST_CELLS = 16


class CoarseCopy:
    """Level 0 alone, halved up to twice where its sizes allow. `engine` solves on it; its fields have one level."""

    def __init__(self, full: SystemEngine) -> None:
        self.full, mesh = full, full.mesh
        load_kernels(mesh.comm, ["interpolate"])
        self._transfers = list(full.storage.transfers)
        layout, domain, ratio = full.storage.layouts[0], mesh.domain, vector([1])
        for _ in range(_HALVINGS):
            ratio = vector([2 if size % 2 == 0 and size >= 2 * _FEWEST_CELLS else 1 for size in domain.cells])
            domain = replace(domain, cells=tuple((vector(domain.cells) // ratio)[: domain.dimension].tolist()))
            self.mesh = from_regions(domain, [], comm=mesh.comm)
            self._transfers.insert(
                0, Transfer(layout, layout := storage_of(self.mesh, full.storage.ghosts).layouts[0], ratio)
            )
        fields = full.system.scope.fields
        given = dict(fields)
        fields.update({name: self._coarse_field(name, field) for name, field in given.items()})
        try:
            # Tau brings the copy to the full problem's order.
            system = System(full.system.equations) if full.system.fourth_order else full.system
            self.engine = SystemEngine(system, self.mesh, replace(full.options, order=2), full.profile)
        finally:
            fields.update(given)
        self.engine.state.levels[0].tau = self._tau = [layout.zeros() for _ in full.system.names]

    def _coarse_field(self, name: str, field: Field | FaceField) -> Field | FaceField:
        """From the full problem's own copy, whose covered cells and faces hold means."""
        storage = storage_of(self.mesh, self.full.storage.ghosts)
        given = self.full.state.levels[0].given
        if isinstance(field, Field):
            return wrap(self.mesh, storage, [self._restricted(given[name])])
        faces, plain = FaceField(self.mesh), storage_of(self.mesh)
        for axis, (array,) in enumerate(face_arrays(faces, plain)):
            values = self._restricted(given[face_key(name, axis)], axis)
            copy_level(storage.layouts[0], values, plain.layouts[0], array, axis)
        return faces

    def _restricted(self, fine: Doubles, face_axis: int | None = None) -> Doubles:
        for transfer in reversed(self._transfers[:_HALVINGS]):
            transfer.restrict(fine, fine := transfer.coarse.zeros(), face_axis)
        return fine

    def restrict(self, values: State) -> list[list[Doubles]]:
        """Covered cells of `values` must hold the means of the finer ones."""
        return [[self._restricted(arrays[0])] for arrays in values]

    def interpolate(self, values: State) -> list[list[Doubles]]:
        result = []
        for (coarse,) in values:
            arrays = [coarse]
            for transfer in self._transfers:
                arrays.append(transfer.fine.zeros())
                transfer.interpolate(arrays[-2], arrays[-1])
            result.append(arrays[_HALVINGS:])
        return result

    def freeze(self, solution: State) -> list[list[Doubles]]:
        """Set tau so that the restriction of this solution of the full problem, which is returned, solves the copy."""
        restricted = self.restrict(solution)
        assign(self.engine.state.u, restricted)
        for tau in self._tau:
            tau.fill(0)
        self.engine.state.refresh()
        self.engine.newton.residual()
        for tau, (residual,) in zip(self._tau, self.engine.jacobian.right_side, strict=True):
            tau -= residual
        return restricted
