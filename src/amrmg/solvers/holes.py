"""The holes of one linear equation: finding them, and what to refuse or warn of."""

from __future__ import annotations

import numpy as np

from amrmg.equations.term import Term
from amrmg.errors import InputError, counted
from amrmg.multigrid.traits import Traits
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.holes.finding import Couplings, Holes, find_holes
from amrmg.operators.level import LevelOperator
from amrmg.operators.pointwise import Pointwise
from amrmg.spaces.activity import Mask


def _nonzero_at_centres(term: Term, level: LevelOperator) -> Mask:
    Pointwise(level.storage).at_centres([term], level.given, [values := level.layout.zeros()])
    return np.asarray(values != 0)


def holes_of_linear(
    operator: CompositeOperator, traits: Traits, reaction: Term, *, drops_slivers: bool
) -> Holes | None:
    """None if the blocked faces change nothing that the traits do not tell. Collective."""
    operator.close()
    couplings = [Couplings.of(level) for level in operator.levels]
    with operator.comm.together():
        for each in couplings:
            each.close_walls()
            if reaction.constant is None:
                each.drop_grazing_anchors(_nonzero_at_centres(reaction, each.level))
    couplings[0].anchor_open_faces()
    may_stop_flow = bool(traits.speed.any() and traits.diffusion.any())
    holes = find_holes(operator, couplings, may_stop_flow=may_stop_flow, drops_slivers=drops_slivers)
    is_plain = not holes.storage.has_inactive and holes.regions == 1 and holes.floating <= traits.singular
    return None if is_plain else holes


def require_solvable(holes: Holes, traits: Traits, name: str, mesh_levels: int) -> None:
    """Some levels of a mesh may well lie wholly inside a hole. Collective."""
    if not holes.regions and len(holes.storage.levels) == mesh_levels:
        raise InputError(f"equation.{name}: no cell has an equation, since diffusion, velocity and reaction are zero")
    has_flow = holes.floats_with_flow or (traits.singular and traits.speed.any())
    if has_flow and not (traits.singular and holes.floating == 1):
        raise InputError(
            f"equation.{name}: zero diffusion encloses a region, with a cell at {holes.floating_place()}, that has "
            "no Dirichlet or Robin side and no reaction. With a velocity that cannot be solved; "
            "fill the region with zero diffusion and velocity, or give it a reaction"
        )


def warnings_of(holes: Holes, traits: Traits, name: str) -> list[str]:
    """Collective."""
    sentences = holes.warnings(name)
    if holes.floating > traits.singular:
        sentences.append(
            f"equation.{name}: zero diffusion encloses {counted(holes.floating, 'region')} with no "
            f"Dirichlet or Robin side and no reaction, one with a cell at {holes.floating_place()}; "
            "the solution there is fixed only up to a constant, and is given a mean of zero"
        )
    return sentences
