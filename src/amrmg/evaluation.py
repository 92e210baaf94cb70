"""Evaluating equations at a user's values: `apply`, `residual` and `fluxes`, of a Solver and of a Stepper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from amrmg import validation
from amrmg.engines import Engine
from amrmg.errors import InputError
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field, contents, copy_values
from amrmg.geometry.domain import refuse_nodes
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.books import Books


@dataclass(frozen=True)
class Unknowns:
    """Users give and get a bare Field for one unknown, and a mapping by name for several."""

    mesh: Hierarchy
    names: Sequence[str]

    def given(self, argument: str, given: Any, kind: type = Field) -> dict[str, Any]:
        """By name. Any of them may be missing."""
        if given is not None and not isinstance(given, Mapping) and len(self.names) > 1:
            raise InputError(
                f"{argument} must map the names of the unknowns to {kind.__name__}s, since there are several"
            )
        fields = dict(given) if isinstance(given, Mapping) else {} if given is None else {self.names[0]: given}
        for name, field in fields.items():
            validation.choice(f"a name in {argument}", name, self.names)
            if not isinstance(field, kind) or getattr(field, "mesh", None) is not self.mesh:
                raise InputError(f"{argument} must be a {kind.__name__} on the solver's mesh")
            if vars(field)["components"] is not None:
                raise InputError(f"{argument} cannot have components; give one of them, as field.component(n)")
        return fields

    def complete(self, argument: str, given: Any, kind: type = Field) -> dict[str, Any]:
        fields = self.given(argument, given, kind)
        if missing := [name for name in self.names if name not in fields]:
            raise InputError(
                f"{argument} must be a {kind.__name__} on the solver's mesh, but has none for {missing[0]}"
            )
        return fields

    def _values(self, purpose: str, u: Any) -> dict[str, Field]:
        refuse_nodes(self.mesh.domain, purpose)
        with self.mesh.comm.together():
            return self.complete("u", u)

    def _returned(self, by_name: Mapping[str, Any]) -> Any:
        return dict(by_name) if len(self.names) > 1 else by_name[self.names[0]]

    def apply(self, engine: Engine, u: Any) -> Any:
        return self._returned(_averaged_down(engine.apply(self._values("apply", u))))

    def residual(self, engine: Engine, u: Any, source: Any = None) -> Any:
        values = self._values("residual", u)
        with self.mesh.comm.together():
            sources = self.given("source", source)
        engine.set_sources(sources)
        return self._returned(_averaged_down(engine.residual(values)))

    def books(self, engine: Engine, u: Any, source: Any = None) -> Books:
        values = self._values("books", u)
        with self.mesh.comm.together():
            sources = self.given("source", source)
        engine.set_sources(sources)
        return engine.books(values)

    def fluxes(self, engine: Engine, u: Any, out: Any = None) -> Any:
        values = self._values("fluxes", u)
        with self.mesh.comm.together():
            given = self.given("out", out, FaceField)
        faces = {name: given.get(name) or FaceField(self.mesh) for name in self.names}
        engine.fluxes(values, faces)
        return self._returned(faces)


def _averaged_down(fields: Mapping[str, Field]) -> dict[str, Field]:
    """Plain Fields on all levels, from an engine's own."""
    plain = {}
    for name, field in fields.items():
        storage, arrays = contents(field)
        storage.average_down(arrays)
        plain[name] = Field(field.mesh)
        copy_values(field, *contents(plain[name]))
    return plain
