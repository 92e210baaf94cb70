"""What differs between the case stored in a result and the case at hand, in meaning rather than in writing."""

from __future__ import annotations

import dataclasses
import unicodedata
from dataclasses import dataclass
from typing import Any

from amrmg.adapt.options import Adapt
from amrmg.case.document import Document
from amrmg.case.spelling import words_in
from amrmg.errors import InputError
from amrmg.expressions import parse
from amrmg.expressions.syntax import RESERVED
from amrmg.geometry.domain import Domain
from amrmg.options import Continuation, Options
from amrmg.stepping.options import Time

_OPTIONS = {"time": Time, "solver": Options, "adapt": Adapt, "continuation": Continuation}
_TERMS_IN_TIME = ("capacity", "storage", "inertia", "initial_rate")
_START = ("initial", "initial_rate", "start", "start_from_exact")
# These decide how far a run goes, but not the numbers on its way.
_EXTENTS = ("time.end", "time.estimate_error", "solver.max_cycles")


@dataclass(frozen=True)
class Changes:
    """Dotted keys. `terms` define the equations, `start` where a run sets out, and `settings` how it is solved."""

    terms: tuple[str, ...] = ()
    start: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()

    @property
    def problem(self) -> tuple[str, ...]:
        return self.terms + self.start

    @property
    def all(self) -> tuple[str, ...]:
        return self.problem + self.settings


def changes_between(stored: Document, present: Document, domain: Domain, default_order: int) -> Changes:
    """Both are checked cases on this domain. Layout, names of parameters and defaults spelled out are no change."""
    old, new = _Meaning(stored, domain, default_order), _Meaning(present, domain, default_order)
    if differing := sorted(stored["equation"].keys() ^ present["equation"].keys()):
        return Changes(terms=tuple(f"equation.{unknown}" for unknown in differing))
    causes = _differing(old.ingredients(), new.ingredients(), shared_only=True)

    def with_causes(key: str) -> str:
        used = old.ingredients_of(key) & new.ingredients_of(key)
        through = [cause for cause in causes if cause in used]
        return f"{key} (through {', '.join(through)})" if through else key

    found: dict[str, list[str]] = {"terms": [], "start": [], "settings": []}
    for key in _differing(old.values, new.values):
        kind = "start" if key.rpartition(".")[2] in _START else "terms" if key.startswith("equation.") else "settings"
        found[kind].append(with_causes(key))
    return Changes(**{kind: tuple(keys) for kind, keys in found.items()})


def _differing(old: dict[str, Any], new: dict[str, Any], *, shared_only: bool = False) -> list[str]:
    keys = [key for key in new | old if not shared_only or (key in old and key in new)]
    return [key for key in keys if old.get(key) != new.get(key)]


class _Meaning:
    """`values` has all that bears on the solution by dotted key, with defaults and parameters filled in."""

    def __init__(self, document: Document, domain: Domain, default_order: int) -> None:
        self._domain, self._in_time = domain, bool(document.get("time"))
        self._equations, varied = document["equation"], document.get("continuation", {}).get("parameter")
        self._parameters = {
            unicodedata.normalize("NFKC", name): value
            for name, value in document.get("parameters", {}).items()
            if name != varied
        }
        self._variables = {*words_in(document), *self._equations} - self._parameters.keys() - RESERVED
        self._written: dict[str, Any] = {}
        for unknown, table in self._equations.items():
            entries = self._terms(unknown, table, document) | self._walls(table)
            self._written |= {f"equation.{unknown}.{key}": value for key, value in entries.items()}
        self._written |= _settings(document, default_order)
        self.values = {key: self._value(written) for key, written in self._written.items()}

    def ingredients(self) -> dict[str, Any]:
        """What changes a term without a change to the term's own line."""
        exact = {f"equation.{unknown}.exact": table.get("exact") for unknown, table in self._equations.items()}
        parameters = {f"parameters.{name}": value for name, value in self._parameters.items()}
        return {key: self._value(value) for key, value in (parameters | exact).items()}

    def ingredients_of(self, key: str) -> set[str]:
        written = self._written.get(key)
        names, more = set[str](), words_in(written) & self._parameters.keys()
        while more:
            names |= more
            more = (words_in([self._parameters[name] for name in more]) & self._parameters.keys()) - names
        exact = {f"equation.{unknown}.exact" for unknown in self._equations if "exact" in words_in(written)}
        return {f"parameters.{name}" for name in names} | exact

    def _value(self, written: Any) -> Any:
        """Equal formulas are one object."""
        if isinstance(written, list):
            return [self._value(entry) for entry in written]
        if isinstance(written, dict):
            return {key: self._value(entry) for key, entry in written.items()}
        try:
            return parse(written, "", self._variables, self._parameters)
        except InputError:
            return written

    def _terms(self, unknown: str, table: dict[str, Any], document: Document) -> dict[str, Any]:
        from_exact = ["exact", table["exact"]] if "exact" in table else 0
        has_inertia = self._value(table.get("inertia", 0)) != self._value(0)
        defaults = {"inertia": 0, "capacity": int(not has_inertia), "diffusion": 1, "potential": unknown}
        defaults |= {"flux": 0, "velocity": 0, "reaction": 0, "source": from_exact, "initial_rate": 0}
        terms = defaults | {"initial": from_exact if self._in_time else 0} | table
        if document.get("time", {}).get("start_from_exact"):
            terms["initial"] = from_exact
        for key in ("diffusion", "flux", "velocity"):
            if not isinstance(terms[key], list):
                terms[key] = [terms[key]] * self._domain.dimension
        left_out = ("boundary", "exact", *(() if self._in_time else _TERMS_IN_TIME))
        return {key: value for key, value in terms.items() if key not in left_out}

    def _walls(self, table: dict[str, Any]) -> dict[str, Any]:
        given, walls = table.get("boundary", {}), {}
        for axis in self._domain.axes:
            for side in (f"{axis}_lower", f"{axis}_upper"):
                if side != "r_lower" or self._domain.lower[0] != 0:
                    condition = next((given[name] for name in (side, axis, "all") if name in given), None)
                    uses_exact = "exact" in words_in(condition)
                    walls[f"boundary.{side}"] = [condition, table.get("exact") if uses_exact else None]
        return walls


def _settings(document: Document, default_order: int) -> dict[str, Any]:
    regions = document.get("mesh", {}).get("refine", [])
    settings: dict[str, Any] = {
        "mesh.refine": sorted([region["level"], region["lower"], region["upper"]] for region in regions)
    }
    for name, kind in _OPTIONS.items():
        if table := document.get(name, {}):
            defaults = {field.name: field.default for field in dataclasses.fields(kind)}
            defaults |= {"order": default_order} if kind is Time else {}
            settings |= {f"{name}.{key}": value for key, value in table.items() if value != defaults.get(key)}
    return {key: value for key, value in settings.items() if key not in _EXTENTS}
