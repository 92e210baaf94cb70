"""Fluxes at a jump in a diffusion.

The whole flux g - D du/dn is the same in both materials. So where D on a face is their harmonic mean, g is the mean of
its two values with the weights 1/D, and the gradient of an unknown is steeper in the material that conducts less.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from amrmg.equations.media import HIDDEN, Media, through_hidden_layers
from amrmg.equations.term import Term
from amrmg.fields.faces import face_key
from amrmg.geometry.side import sides_across
from amrmg.kernels import balance as kernels
from amrmg.kernels.compiled import Doubles
from amrmg.operators.level import LevelOperator
from amrmg.operators.pointwise import Given, Pointwise
from amrmg.spaces.chunks import ListedChunk
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import spread

_SLIGHT = 0.01  # a relative difference between two cells that tells nothing of where a jump lies
_ROUGH = 0.2


def _ratio(above: Floats, below: Floats, otherwise: float | Floats) -> Floats:
    return np.where(below > 0, above / np.where(below > 0, below, 1.0), otherwise)


class Medium:
    """One unknown's diffusion, on the faces across one axis. Pairs are for the cells below and above each face.

    `in_cells` has it at their centres, and `upper_share` is the part of the way between them that is like the upper
    one. A gradient across the face is `steepening` times as large in them, plus the `offsets` that a flux causes.
    """

    def __init__(self, term: Term, operator: LevelOperator, faces: Pointwise) -> None:
        assert faces.face_axis is not None
        self.term, self._operator, self._faces, self._axis = term, operator, faces, faces.face_axis
        self._is_known = False
        self._is_near_jump: Doubles | None = None
        self.in_cells = [operator.layout.zeros() for _ in range(2)]
        self.offsets: Sequence[Floats | float] = (0.0, 0.0)

    def measure(self, given: Given) -> None:
        term, operator, axis = self.term, self._operator, self._axis
        if self._is_known and not (term.follows_unknowns or term.follows_scalars):
            return
        self._is_known, self._is_near_jump, on_face = True, None, spread(operator.diffusion[axis])
        if term.follows_unknowns:
            self._faces.diffusion(term, given, on_face := operator.layout.zeros(), operator.sides)
        for side, out in enumerate(self.in_cells):
            self._faces.in_cells_beside([term], given, side, [out])
            np.fmax(out, 0, out=out)
        lower, upper = self.in_cells
        between = on_face.clip(np.minimum(lower, upper), np.maximum(lower, upper))
        self.contrast = _ratio(abs(upper - lower), upper + lower, 0.0)
        share = _ratio(upper * abs(lower - between), between * abs(lower - upper), 0.5)
        self.upper_share = 0.5 + (share - 0.5) * self.contrast**2 / (self.contrast**2 + _SLIGHT**2)
        self.hidden = _ratio(on_face, between, 1.0)
        self.steepening = [_ratio(between, each, 1.0) for each in self.in_cells]
        self._slope_weights = [operator.layout.zeros() for _ in range(2)]
        for out, factor in zip(self._slope_weights, self.steepening, strict=True):
            out[:] = factor * np.minimum(self.hidden, 1) / (2 * operator.layout.grid.spacing[axis])

    def differentiate(self, out: Doubles) -> None:
        """The derivative along the axis in each cell, from the fluxes through its two faces. Collective."""
        operator, weights, sides = self._operator, self._slope_weights, self._operator.sides
        kernels.weighted_differences(operator.layout.blocks, self._axis, weights[1], weights[0], operator.u, out)
        if self._is_near_jump is None:
            is_rough, cells = (self.contrast > _ROUGH) | (self.hidden < 1 - _ROUGH), ListedChunk(operator.layout)
            self._is_near_jump = marks = operator.layout.zeros()
            cells.write(marks, cells.read(is_rough) | cells.read(is_rough, self._axis, 1))
            operator.storage.exchange.run(marks, marks)
        for side in sides.influx_spans.keys() & sides_across(self._axis):  # whose ghosts may lie across a jump
            span = sides.influx_spans[side]
            own, inner = sides.cells[span], sides.cells[span] - sides.steps[span]
            weight = weights[side.upper][sides.faces[span] - sides.steps[span]]
            one_sided = 2 * side.outward * weight * (operator.u[own] - operator.u[inner])
            out[own] = np.where(self._is_near_jump[inner], one_sided, out[own])


class TwoSided:
    """Evaluates the terms of equation `number` on the `faces`, as a Pointwise would with no jump.

    `mediums` are by unknown. `beside` has the names and cell values of their derivatives along the faces.
    """

    def __init__(
        self,
        number: int,
        media: Media,
        faces: Pointwise,
        mediums: Mapping[int, Medium],
        beside: Mapping[str, Doubles],
        *,
        is_tensor: bool,
    ) -> None:
        assert faces.face_axis is not None
        self._number, self._media, self._faces, self._axis = number, media, faces, faces.face_axis
        self._mediums, self._beside, self._is_tensor = mediums, beside, is_tensor
        self.sides: list[Doubles] = []  # of the last term

    def _upper_weight(self) -> Floats:
        first, *others = (self._mediums[number] for number in self._media.unknowns)
        share, contrast = first.upper_share, first.contrast
        for each in others:
            share, contrast = np.where(each.contrast > contrast, (each.upper_share, each.contrast), (share, contrast))
        if self._number not in self._media.unknowns:
            return share
        lower, upper = first.in_cells
        return _ratio(share * lower, share * lower + (1 - share) * upper, share)

    def _given(self, term: Term, given: Given, side: int) -> dict[str, Doubles]:
        layout, axis, scope, found = self._faces.layout, self._axis, term.scope, dict(given)
        for name in term.needs & self._beside.keys():
            found[face_key(name, axis)] = out = layout.zeros()
            kernels.across_faces(layout.blocks, axis, 1.0 - side, float(side), self._beside[name], out)
        for number in set(self._media.unknowns) - {self._number}:
            if (key := face_key(f"{scope.unknowns[number]}_{scope.axes[axis]}", axis)) in given:
                found[key] = given[key] * self._mediums[number].steepening[side] + self._mediums[number].offsets[side]
        if self._media.leader is not None:
            hidden = self._mediums[self._media.leader].hidden  # more than 1 could make a tensor indefinite
            found[face_key(HIDDEN, axis)] = np.minimum(hidden, 1) if self._is_tensor else hidden
        return found

    def evaluate(self, term: Term, given: Given, out: Doubles, across: int | None = None) -> None:
        """The term may be a slope by the derivative of an unknown `across` the faces."""
        if self._media.leader is not None:
            term = term.like(through_hidden_layers(term.form, self._mediums[self._media.leader].term.form))
        self.sides = lower, upper = [self._faces.layout.zeros() for _ in range(2)]
        for side, values in enumerate(self.sides):
            self._faces.in_cells_beside([term], self._given(term, given, side), side, [values])
            if across != self._number and across in self._media.unknowns:
                values *= self._mediums[across].steepening[side]
        out[:] = lower + self._upper_weight() * (upper - lower)

    def set_offsets(self, flux: Doubles) -> None:
        """Follows `evaluate` for the equation's own flux."""
        if own := self._mediums.get(self._number):
            pairs = zip(self.sides, own.in_cells, strict=True)
            own.offsets = [_ratio(side - flux, diffusion * own.hidden, 0.0) for side, diffusion in pairs]


class FaceTerms:
    """Evaluates terms on the `faces` across one axis, on both sides for the equations in `two_sided`."""

    def __init__(self, faces: Pointwise, two_sided: Mapping[int, TwoSided]) -> None:
        assert faces.face_axis is not None
        self.faces, self.axis, self.two_sided = faces, faces.face_axis, two_sided

    def evaluate(
        self,
        terms: Sequence[tuple[int, Term]],
        given: Given,
        outs: Sequence[Doubles],
        across: Sequence[int | None] = (),
        *,
        as_means: bool = False,
    ) -> None:
        """Each term comes with the number of its equation. `across` is as for `TwoSided.evaluate`."""
        plain = [place for place, (number, _) in enumerate(terms) if number not in self.two_sided]
        evaluate = self.faces.means if as_means else self.faces.at_centres
        evaluate([terms[place][1] for place in plain], given, [outs[place] for place in plain])
        for place, (number, term) in enumerate(terms):
            if number in self.two_sided:
                self.two_sided[number].evaluate(term, given, outs[place], across[place] if across else None)
