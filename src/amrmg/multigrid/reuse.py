"""Whether the grids and smoothers that were built for one set of coefficients serve another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.terms import Terms
from amrmg.multigrid.method import Method
from amrmg.multigrid.multigrid import Multigrid

# The anisotropy may drift by this factor before the coarsening is chosen anew.
_ANISOTROPY_SLACK = 1.2


def has_same_walls(old: Terms, new: Terms) -> bool:
    """Whether the conditions differ at most in their data. One that varies in kind along a wall may differ in more."""
    pairs = [
        pair
        for side, wall in old.walls.items()
        for pair in ((wall.value, new.walls[side].value), (wall.derivative, new.walls[side].derivative))
    ]
    is_alike = all(wall.is_influx == new.walls[side].is_influx for side, wall in old.walls.items())
    return is_alike and all(was.constant is not None and was.constant == now.constant for was, now in pairs)


def has_same_numbers(old: Terms, new: Terms) -> bool:
    """Whether the coefficients are the same numbers, or else plain Fields, between the same walls.

    The coarse grids then differ only by what is averaged down to them.
    """
    coefficients = ((each.reaction, *each.diffusion, *each.velocity) for each in (old, new))
    return has_same_walls(old, new) and all(
        was.form is now.form and (now.form.constant is not None or now.form.name in new.scope.fields)
        for was, now in zip(*coefficients, strict=True)
    )


def _uniform_terms(terms: Terms) -> list[bool]:
    return [term.constant is not None for term in (terms.reaction, *terms.diffusion, *terms.velocity)]


def _has_same_stencils(old: Terms, new: Terms) -> bool:
    """Uniform stencils share equal rows, and which rows are equal depends on the walls."""
    uniform = _uniform_terms(new)
    return uniform == _uniform_terms(old) and (not all(uniform) or has_same_walls(old, new))


def has_same_structure(old: System, new: System) -> bool:
    """Whether the storage of one system's operators and cycles suits the other."""

    def structure(system: System) -> object:
        flows = [bool(terms.velocity) for terms in system.equations]
        return system.ghosts, flows, system.is_local, system.floating, system.coupled_pairs

    if old.uses_faces or new.uses_faces or old.bounds or new.bounds:
        return False
    pairs = zip(old.linearised_equations, new.linearised_equations, strict=True)
    return structure(old) == structure(new) and all(_has_same_stencils(*pair) for pair in pairs)


def still_serves(multigrid: Multigrid, terms: Terms, method: Method) -> bool:
    """`multigrid` was built for a method like its present one, with the anisotropy of that one's traits."""
    old = multigrid.method
    grids = [step.link.fine.layout.grid for step in multigrid.cycle.steps] + [multigrid.coarsest.layout.grid]
    drift = abs(np.log(method.traits.dominance / old.traits.dominance)).max()
    return bool(
        replace(method, traits=old.traits) == old
        and _has_same_stencils(multigrid.terms, terms)
        and method.traits.singular == old.traits.singular
        and np.array_equal(method.traits.dirichlet_weight, old.traits.dirichlet_weight)
        and not (method.traits.patchy or old.traits.patchy)
        and drift <= np.log(_ANISOTROPY_SLACK)
        and (not terms.velocity or all(method.follows_flow(grid) == old.follows_flow(grid) for grid in grids))
    )
