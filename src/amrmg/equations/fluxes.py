"""The symbolic side of the fluxes that are taken on faces: which unknowns they carry, and their derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.media import Media, media_of
from amrmg.equations.terms import Term, Terms
from amrmg.expressions import constant, variable


def carrier_name(unknown: str) -> str:
    """The variable for the velocity across each face, where that is part of the flux."""
    return f"velocity of {unknown}"


def mutual(depends: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """[a, b]: whether a depends on b and b on a, through any others."""
    reaches = depends.copy()
    for via in range(len(reaches)):
        reaches |= np.outer(reaches[:, via], reaches[via])
    return reaches & reaches.T


class Slope(NamedTuple):
    """Of one equation's flux across an axis: by an unknown's derivative `along` an axis, or with None by its value."""

    equation: int
    axis: int
    unknown: int
    along: int | None

    @property
    def is_own(self) -> bool:
        """Whether it amounts to a velocity or a diffusion of the equation's own unknown."""
        return self.equation == self.unknown and self.along in (None, self.axis)


class Fluxes:
    """`forms` has a term for each axis, by the number of each equation that has a flux."""

    def __init__(self, equations: Sequence[Terms]) -> None:
        self.equations, self.scope = equations, equations[0].scope
        self.forms = {number: _with_carrier(terms) for number, terms in enumerate(equations) if terms.has_flux}

    @cached_property
    def slopes(self) -> dict[Slope, Term]:
        """Those that are not always zero."""
        found, axes = {}, self.scope.axes
        for (number, forms), (unknown, name) in product(self.forms.items(), enumerate(self.scope.unknowns)):
            for (axis, term), along in product(enumerate(forms), (None, *range(len(axes)))):
                if (by := name if along is None else f"{name}_{axes[along]}") in term.needs:
                    found[Slope(number, axis, unknown, along)] = term.slope(by)
        return {key: term for key, term in found.items() if term.form.constant != 0}

    @cached_property
    def cross_slopes(self) -> list[Slope]:
        return [key for key in self.slopes if not key.is_own]

    @cached_property
    def waves(self) -> list[list[tuple[int, ...]]]:
        """For each axis, the groups of unknowns whose fluxes carry each other, which are upwinded together."""
        found = []
        for axis in range(len(self.scope.axes)):
            carries = np.zeros((len(self.equations),) * 2, dtype=np.bool_)
            for key in self.slopes:
                carries[key.equation, key.unknown] |= key.axis == axis and key.along is None
            found.append(sorted({tuple(np.flatnonzero(row).tolist()) for row in mutual(carries) if row.any()}))
        return found

    @cached_property
    def media(self) -> dict[tuple[int, int], Media]:
        """By equation and axis, where a diffusion that may jump matters to the flux or to the velocity in it."""
        found = {}
        for number, forms in self.forms.items():
            for axis, term in enumerate(forms):
                speeds = self.equations[number].carrier[axis : axis + 1]
                whole = term.like(sum((speed.form for speed in speeds), term.form))
                found[number, axis] = media_of(self.equations, number, whole, axis)
        return {key: media for key, media in found.items() if media.unknowns}

    @cached_property
    def in_jumping_media(self) -> frozenset[int]:
        return frozenset(number for media in self.media.values() for number in media.unknowns)

    def is_carried(self, number: int) -> bool:
        return any(number in group for groups in self.waves for group in groups)

    def adds_diffusion(self, number: int) -> bool:
        """To the Jacobian: by its own gradient, or by the upwinding of several waves."""
        is_shared = any(number in group and len(group) > 1 for groups in self.waves for group in groups)
        return is_shared or any(key.is_own and key.equation == number and key.along is not None for key in self.slopes)

    @cached_property
    def are_linear(self) -> bool:
        """Upwinding is limited, and so never linear."""
        return not any(self.waves) and not any(term.follows_unknowns for term in self.slopes.values())


def _with_carrier(terms: Terms) -> tuple[Term, ...]:
    given = terms.flux or tuple(speed.like(constant(0)) for speed in terms.carrier)
    carried = variable(carrier_name(terms.name)) * variable(terms.name) if terms.carrier else constant(0)
    return tuple(term.like(term.form + carried) for term in given)
