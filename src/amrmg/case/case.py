"""A checked case: the library's objects for what a case file says."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from amrmg.adapt.goal import slips_of
from amrmg.adapt.options import Adapt
from amrmg.case.inputs import Input
from amrmg.case.table import naming_keys
from amrmg.equations.equation import Equation
from amrmg.geometry.domain import Domain
from amrmg.mesh.hierarchy import Hierarchy, SimulatedRanks
from amrmg.options import Continuation
from amrmg.parallel.communicator import Communicator
from amrmg.stepping.options import Time

DOMAIN_KEYS = ("lower", "upper", "cells", "coordinates", "centering")
MESH_KEYS = ("ratio", "max_box", "partitioner", "refine")


@dataclass(frozen=True)
class Output:
    directory: Path
    formats: tuple[str, ...]
    every: float | None


@dataclass(frozen=True)
class Case:
    domain: Domain
    equations: tuple[Equation, ...]
    mesh_arguments: dict[str, Any]
    adapt: Adapt | None
    time: Time | None
    continuation: Continuation | None
    solver_options: dict[str, Any]
    output: Output
    text: str  # as TOML, with the settings of the command line applied
    input: Input | None = None

    def build_mesh(self, comm: Communicator) -> Hierarchy:
        with self.naming_keys():
            if self.input:
                return self.input.mesh(self.domain, comm, **self.mesh_arguments)
            return Hierarchy(**self._hierarchy_arguments(), comm=comm)

    def simulate_mesh(self, ranks: int) -> Hierarchy:
        """The mesh as rank 0 of `ranks` would hold it."""
        return self.build_mesh(SimulatedRanks(ranks))

    def with_input_fields(self, mesh: Hierarchy) -> Case:
        """The case with the input's fields, read onto `mesh`, in place of their stand-ins. Collective."""
        if self.input is None:
            return self
        fields = self.input.fields(mesh)
        equations = (replace(each, parameters={**(each.parameters or {}), **fields}) for each in self.equations)
        return replace(self, equations=tuple(equations), text=f"{self.text}\n{self.input.checksums(fields)}")

    def slips(self) -> list[str]:
        """The warnings that need no solve."""
        scalars = {"t": self.time.start} if self.time else {}
        varied = {self.continuation.parameter: self.continuation.start} if self.continuation else {}
        return slips_of(self.equations, self.adapt, self.domain, scalars | varied)

    def naming_keys(self) -> AbstractContextManager[None]:
        """Within this, the library's complaints name the keys of the case file."""
        return naming_keys(("domain", DOMAIN_KEYS), ("mesh", MESH_KEYS), ("solver", self.solver_options))

    def _hierarchy_arguments(self) -> dict[str, Any]:
        return {name: getattr(self.domain, name) for name in (*DOMAIN_KEYS, "periodic")} | self.mesh_arguments
