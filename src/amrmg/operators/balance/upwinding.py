"""Fluxes that carry their own unknowns, by Harten, Lax and van Leer's formula between limited states.

Up to a cell Peclet number of 2, diffusion keeps central values free of oscillations. Beyond it, the states move from
the central value towards the limited ones, by just as much as that takes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from amrmg.equations.fluxes import Fluxes, Slope
from amrmg.equations.term import Term
from amrmg.fields.faces import face_key
from amrmg.geometry.side import sides_across
from amrmg.kernels.compiled import Doubles
from amrmg.operators.balance.face_values import States
from amrmg.operators.balance.two_sided import FaceTerms
from amrmg.operators.level import LevelOperator
from amrmg.operators.pointwise import Given
from amrmg.spaces.grid import Floats

_CENTRAL_PECLET = 2.0


class Waves:
    """A `group` of unknowns that carry each other across the faces of one axis.

    After `write_fluxes`, `viscosity` is the diffusion that upwinding by the fastest wave amounts to.
    """

    def __init__(
        self,
        fluxes: Fluxes,
        group: tuple[int, ...],
        faces: FaceTerms,
        states: Sequence[States],
        operators: Sequence[LevelOperator],
    ) -> None:
        self.group, self.axis, self._faces, self._states = group, faces.axis, faces, states
        self._sides, layout = [operators[number].sides for number in group], operators[0].layout
        self._width, names = layout.grid.spacing[self.axis], [fluxes.scope.unknowns[each] for each in group]
        self._forms = [(number, fluxes.forms[number][self.axis]) for number in group]
        self._slopes = {
            (row, column): (a, fluxes.slopes[key])
            for row, a in enumerate(group)
            for column, b in enumerate(group)
            if (key := Slope(a, self.axis, b, None)) in fluxes.slopes
        }
        self._is_linear = all(term.needs.isdisjoint(names) for _, term in self._slopes.values())
        self._trial = {face_key(name, self.axis): layout.zeros() for name in names}
        self._outs = [layout.zeros() for _ in range(max(len(group), len(self._slopes)))]
        self.viscosity: Floats = np.zeros(0)

    def _at(self, terms: Sequence[tuple[int, Term]], given: Given, state: Sequence[Floats]) -> list[Doubles]:
        """The results last until the next call."""
        for trial, values in zip(self._trial.values(), state, strict=True):
            trial[:] = values
        self._faces.evaluate(terms, {**given, **self._trial}, self._outs[: len(terms)])
        return self._outs[: len(terms)]

    def _speeds(self, given: Given, state: Sequence[Floats], harmless: Floats) -> tuple[Floats, Floats]:
        found = self._at(list(self._slopes.values()), given, state)
        entries = dict(zip(self._slopes, (np.nan_to_num(each, posinf=0, neginf=0) for each in found), strict=True))
        return _eigenvalue_range(entries, len(self.group), harmless)

    def _limit_at_influx(self, given: Given, inward_speeds: tuple[Floats, Floats]) -> None:
        """Such a wall gives no value to limit the first cell's slope by, but its flux implies one.

        With several waves it does not, and the slope is dropped.
        """
        for side in sides_across(self.axis):
            towards_wall = side.upper  # of the two states on the next face inside
            for sides, states in zip(self._sides, self._states, strict=True):
                if not (span := sides.influx_spans.get(side)):
                    continue
                wall, rise = sides.faces[span], np.zeros(span.stop - span.start)
                inner = wall - sides.steps[span]
                if len(self.group) == 1:
                    (flux,) = self._at(self._forms, given, [states.cells[1 - towards_wall]])
                    speed = inward_speeds[towards_wall][inner]
                    rise = (flux[wall] + side.outward * sides.outside[span]) / np.where(speed != 0, speed, np.inf)
                value, limited = states.cells[towards_wall][inner], states.limited[towards_wall]
                limited[inner] = limited[inner].clip(value + 2 * np.minimum(rise, 0), value + 2 * np.maximum(rise, 0))

    def write_fluxes(self, given: Given, diffusion: Floats, outs: Sequence[Doubles]) -> None:
        """`diffusion` is the least of the group's. It is infinite where the values must be central."""
        means, harmless = [given[key] for key in self._trial], _CENTRAL_PECLET / self._width * diffusion
        slowest, fastest = self._speeds(given, means, harmless)
        for side in () if self._is_linear else (0, 1):
            low, high = self._speeds(given, [each.cells[side] for each in self._states], harmless)
            slowest, fastest = np.minimum(slowest, low), np.maximum(fastest, high)
        slowest, fastest = np.minimum(slowest, 0), np.maximum(fastest, 0)
        speed = np.maximum(-slowest, fastest)
        excess = np.maximum(speed - harmless, 0)
        self.viscosity = excess * (self._width / 2)
        if not excess.any():
            for out, flux in zip(outs, self._at(self._forms, given, means), strict=True):
                out[:] = flux
            return
        self._limit_at_influx(given, (fastest, slowest))
        share = excess / np.where(excess > 0, speed, 1.0)
        left, right = (
            [mean + share * (each.limited[side] - mean) for mean, each in zip(means, self._states, strict=True)]
            for side in (0, 1)
        )
        from_right = -slowest / np.where(excess > 0, fastest - slowest, np.inf)
        for out, flux in zip(outs, self._at(self._forms, given, left), strict=True):
            out[:] = flux
        for out, flux, low, high in zip(outs, self._at(self._forms, given, right), left, right, strict=True):
            out += from_right * ((flux - out) - fastest * (high - low))


def _eigenvalue_range(entries: Mapping[tuple[int, int], Floats], size: int, harmless: Floats) -> tuple[Floats, Floats]:
    """Of a matrix on each face. An imaginary part widens it. Below the `harmless` speed it may be zero."""
    if size == 1:
        return entries[0, 0], entries[0, 0]
    if size == 2:
        first, second = entries.get((0, 0), 0.0), entries.get((1, 1), 0.0)
        spread = np.sqrt(abs((first - second) ** 2 / 4 + entries[0, 1] * entries[1, 0]))
        return (first + second) / 2 - spread, (first + second) / 2 + spread
    chosen = np.flatnonzero(sum(map(abs, entries.values())) > harmless)
    matrices, found = np.zeros((len(chosen), size, size)), np.zeros((2, len(next(iter(entries.values())))))
    for place, values in entries.items():
        matrices[:, *place] = values[chosen]
    roots = np.linalg.eigvals(matrices)
    found[:, chosen] = (roots.real - abs(roots.imag)).min(axis=1), (roots.real + abs(roots.imag)).max(axis=1)
    return found[0], found[1]
