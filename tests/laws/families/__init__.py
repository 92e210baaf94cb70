"""The kinds of problem. Each is built so that some law beyond the twins is known to hold for it."""

from laws.dice import Dice
from laws.families import balance_laws, bounded, closed, closed_forms, driven, kinetics, manufactured
from laws.settings import ease_tolerances

# Each function draws a Problem; the number is its weight.
FAMILIES = {
    driven.driven: 26,
    closed.closed: 22,
    closed.settling: 4,
    bounded.bounded: 12,
    bounded.regridded: 4,
    manufactured.manufactured: 22,
    closed_forms.layers: 5,
    closed_forms.front: 4,
    kinetics.kinetics: 1,
}
# These take a fifth of the seeds.
BALANCE_LAWS = {balance_laws.fluxes: 10, balance_laws.conserved: 8, balance_laws.free_space: 2}


def _family(seed):
    return Dice(seed, "family").weighted(BALANCE_LAWS if Dice(seed, "balance law").chance(0.2) else FAMILIES)


def draw(seed):
    family = _family(seed)
    problem = family(Dice(seed, "problem"))
    problem.note(family.__name__)
    ease_tolerances(problem)
    return problem


def next_seed(first, family, *features):
    """The least seed from `first` on whose problem is of the family with this name, and has all these features."""
    seeds = (seed for seed in range(first, first + 100_000) if _family(seed).__name__ == family)
    return next(seed for seed in seeds if draw(seed).features.issuperset(features))
