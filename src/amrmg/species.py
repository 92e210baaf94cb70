"""Several unknowns that share one solver, each with terms of its own. The results are those of solving in turn."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from functools import partial
from typing import Any, NamedTuple

from amrmg.equations.equation import Equation
from amrmg.errors import InputError
from amrmg.expressions import Expression
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field
from amrmg.prepared import DATA, Prepared
from amrmg.solvers.linear import LinearEngine, Solving
from amrmg.solvers.lockstep import run_in_lockstep
from amrmg.solvers.result import Result


class Species(NamedTuple):
    """`terms` replace those of the one before."""

    u: Field
    source: Field | None
    terms: Mapping[str, Any]
    fluxes: FaceField | None


class _Started(NamedTuple):
    prepared: Prepared
    solving: Solving
    guess: dict[str, Field]


class Pool:
    """A solver's `current` equations, and spare set-ups for the species that are solved beside them."""

    def __init__(self, current: Prepared) -> None:
        self.current = current
        self.spares: list[Prepared] = []

    def solutions(self, all_species: Sequence[Species], together: int) -> Iterator[Result]:
        """In their order, each as soon as it and its fluxes are in place. Up to so many are solved `together`."""
        for first in range(0, len(all_species), together):
            group = all_species[first : first + together]
            early = self._solve_together(group) if len(group) > 1 else iter(())
            for species in group:
                result = next(early, None) or self._solve_alone(species)
                if species.fluxes is not None:
                    self.current.setting.unknowns.fluxes(self.current.ready(), species.u, species.fluxes)
                yield result

    def _solve_alone(self, species: Species) -> Result:
        if species.terms:
            self.current.update(species.terms)
        return self.current.solve(species.u, species.source, None)

    def _set_up(self, species: Species, before: Prepared | None) -> Prepared:
        if before is None:
            if species.terms:
                self.current.update(species.terms)
            return self.current
        if not self.spares:
            return Prepared(before.setting, *before.replaced(species.terms))
        spare = self.spares.pop()
        spare.take(*before.replaced(species.terms))
        return spare

    def _start(self, species: Species, before: Prepared | None) -> _Started | None:
        """None if it must be solved alone, which may only be to report what is wrong with it."""
        try:
            prepared = self._set_up(species, before)
            if not isinstance(engine := prepared.ready(), LinearEngine):
                return None
            unknowns = prepared.setting.unknowns
            with unknowns.mesh.comm.together():
                guess, sources = unknowns.complete("u", species.u), unknowns.given("source", species.source)
            engine.set_sources(sources)
            return _Started(prepared, engine.start(guess, None, None, in_place=False), guess)
        except InputError:
            return None

    def _solve_together(self, group: Sequence[Species]) -> Iterator[Result]:
        """As many as can be started. When one's result is due, its equations are the current ones."""
        started: list[_Started] = []
        for species in group:
            if (begun := self._start(species, started[-1].prepared if started else None)) is None:
                break
            started.append(begun)
        run_in_lockstep([each.solving for each in started])
        unused = self.spares
        for self.current, solving, guess in started:
            self.spares = [*unused, *(each.prepared for each in reversed(started) if each.prepared is not self.current)]
            yield self.current.delivering(partial(self.current.engine.as_linear("solve_each").finish, solving), guess)


def _inputs_of(term: Any) -> Iterator[Any]:
    """The Fields and functions in it."""
    if isinstance(term, Field | FaceField) or callable(term):
        yield term
    elif isinstance(term, Mapping):
        yield from _inputs_of(list(term.values()))
    elif isinstance(term, list | tuple):
        for entry in term:
            yield from _inputs_of(entry)
    elif is_dataclass(term) and not isinstance(term, Expression):
        yield from _inputs_of(vars(term))


def are_independent(all_species: Sequence[Species], equation: Equation) -> bool:
    """Whether none can depend on an earlier one's result, and a further set-up would copy the same Fields."""
    outputs = [id(field) for each in all_species for field in (each.u, each.fluxes) if field is not None]
    kept = list(_inputs_of(equation))
    inputs = [*kept, *_inputs_of([(each.source, each.terms) for each in all_species])]
    reads_all_again = not all_species or not all_species[0].terms.keys() <= DATA
    is_apart = len(set(outputs)) == len(outputs) and set(outputs).isdisjoint(map(id, inputs))
    return is_apart and not any(map(callable, inputs)) and (reads_all_again or not kept)
