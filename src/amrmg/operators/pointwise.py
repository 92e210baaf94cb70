"""Evaluating terms that follow the unknowns, on all cells or faces of a level at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from amrmg.equations.term import Term
from amrmg.equations.terms import Terms
from amrmg.expressions import evaluate_all
from amrmg.fields.grid import Floats
from amrmg.fields.level_storage import LevelStorage
from amrmg.geometry.boxes import Indices, list_cells
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import STRIDE
from amrmg.operators.sampling import face_key, harmonic_mean, nudged
from amrmg.operators.seals import seal_open_faces
from amrmg.operators.sides import Sides
from amrmg.rough.averages import Arguments, jump_sets
from amrmg.rough.background import summands
from amrmg.rough.fins import move_fins
from amrmg.rough.frame import Mask
from amrmg.rough.means import average_jumps
from amrmg.rough.series import NO_REACH, average_diffusion
from amrmg.rough.stranded import move_stranded_shares

_CHUNK = 1 << 14


class Pointwise:
    """The cells of a level, or with `face_axis` its faces normal to that axis, as flat lists."""

    def __init__(self, storage: LevelStorage, face_axis: int | None = None, system: Sequence[Terms] = ()) -> None:
        self.storage, self.layout, self.face_axis = storage, storage.layout, face_axis
        index, block = self._listed()
        self.addresses = self.layout.address(block, index)
        self._media = {f"equation.{terms.name}.": terms.diffusion for terms in system}  # by how its terms' names start
        self._chunks = [slice(start, start + _CHUNK) for start in range(0, len(block), _CHUNK)]

    def _listed(self) -> tuple[Indices, Indices]:
        boxes = self.layout.own_boxes.copy()
        if self.face_axis is not None:
            boxes[:, 1, self.face_axis] += 1
        return list_cells(boxes)

    @cached_property
    def points(self) -> list[Floats]:
        grid, (index, _) = self.layout.grid, self._listed()
        return [
            (grid.faces if axis == self.face_axis else grid.centres)(axis, index[:, axis])
            for axis in range(grid.dimension)
        ]

    @cached_property
    def steps(self) -> list[Indices]:
        _, block = self._listed()
        return [self.layout.blocks[block, STRIDE + axis] for axis in range(self.layout.grid.dimension)]

    @cached_property
    def _either_side(self) -> tuple[Floats, Floats]:
        assert self.face_axis is not None
        return nudged(self.layout.grid, self.face_axis, self._listed()[0][:, self.face_axis])

    def gradient(self, values: Doubles, axis: int, chunk: slice | Indices = slice(None)) -> Floats:
        at, step = self.addresses[chunk], self.steps[axis][chunk]
        return np.asarray((values.take(at + step) - values.take(at - step)) / (2 * self.layout.grid.spacing[axis]))

    def _variables(
        self, terms: Sequence[Term], arrays: Mapping[str, Doubles], chunk: slice | Indices, side: int | None
    ) -> dict[str, Floats]:
        """On faces, position and fields are taken from the lower or upper `side`, if one is given."""
        scope, at = terms[0].scope, self.addresses[chunk]
        values = {}
        for name in frozenset().union(*(term.needs for term in terms)) - scope.scalars.keys():
            if name in scope.axes:
                axis = scope.axes.index(name)
                values[name] = (
                    self.points[axis] if side is None or axis != self.face_axis else self._either_side[side]
                )[chunk]
            elif name in scope.gradients:
                unknown, axis = scope.gradients[name]
                values[name] = self.gradient(arrays[unknown], axis, chunk)
            elif self.face_axis is None:
                values[name] = arrays[name].take(at)
            elif (key := face_key(name, self.face_axis)) in arrays:
                values[name] = arrays[key].take(at)
            else:
                pair = arrays[name].take(at - self.steps[self.face_axis][chunk]), arrays[name].take(at)
                values[name] = (pair[0] + pair[1]) / 2 if side is None or name in scope.unknowns else pair[side]
        return values

    def _values(
        self, terms: Sequence[Term], arrays: Mapping[str, Doubles], chunk: slice, side: int | None = None
    ) -> list[Floats]:
        forms, values = [term.form for term in terms], self._variables(terms, arrays, chunk, side)
        return evaluate_all(forms, terms[0].scope.with_functions(forms, values, self.addresses[chunk].shape))

    def _are_walls(self, chosen: Indices) -> tuple[Mask, Mask]:
        assert self.face_axis is not None
        axis, domain = self.face_axis, self.layout.grid.domain
        along, has_walls = self.points[axis][chosen], not domain.periodic[axis]
        return (along == domain.lower[axis]) & has_walls, (along == domain.upper[axis]) & has_walls

    def _arguments(self, term: Term, arrays: Mapping[str, Doubles]) -> Arguments:
        def arguments(addresses: Indices, steps: Indices, side: int | None) -> dict[str, Floats]:
            chosen = self.addresses.searchsorted(addresses)
            values = self._variables([term], arrays, chosen, side)
            if side is not None:
                # A layer at a wall may take a large step in the unknowns, so it has their mean over the half cell.
                is_lower, is_upper = self._are_walls(chosen)
                for name in values.keys() & set(term.scope.unknowns):
                    halfway = (values[name] + arrays[name].take(addresses - steps * is_upper)) / 2
                    values[name] = np.where(is_lower | is_upper, halfway, values[name])
            return {name: array for name, array in values.items() if name not in term.axes}

        return arguments

    def evaluate(self, terms: Sequence[Term], arrays: Mapping[str, Doubles], outs: Sequence[Doubles]) -> None:
        """Like `evaluate_at_centres`, but with the mean over a cell or face in which a term jumps with position."""
        cut = [(term, out) for term, out in zip(terms, outs, strict=True) if jump_sets(term)]
        # Summands with no jumps are added last, so that they cost one evaluation in a cut cell too.
        self.evaluate_at_centres([summands(term)[0] if jump_sets(term) else term for term in terms], arrays, outs)
        for whole, out in cut:
            term, rest = summands(whole)
            average_jumps(term, self.layout, self.face_axis, out, arguments := self._arguments(term, arrays))
            for prefix, diffusion in self._media.items():
                if term.name.startswith(prefix):
                    move_stranded_shares(term, diffusion, self.storage, out, arguments)
            if rest.form.constant != 0:
                for chunk in self._chunks:
                    out[self.addresses[chunk]] += self._values([rest], arrays, chunk)[0]

    def evaluate_at_centres(
        self, terms: Sequence[Term], arrays: Mapping[str, Doubles], outs: Sequence[Doubles]
    ) -> None:
        """Write each term's values into its array; what the terms share is computed once."""
        if terms:
            for chunk in self._chunks:
                for out, values in zip(outs, self._values(terms, arrays, chunk), strict=True):
                    out[self.addresses[chunk]] = values

    def evaluate_diffusion(
        self, term: Term, arrays: Mapping[str, Doubles], out: Doubles, sides: Sides | None = None
    ) -> None:
        """A negative value, which an iterate may give in passing, counts as zero."""
        for chunk in self._chunks:
            values = [
                np.maximum(self._values([term], arrays, chunk, side)[0], 0)
                for side in ((0, 1) if term.may_jump else (None,))
            ]
            out[self.addresses[chunk]] = harmonic_mean(*values) if term.may_jump else values[0]
        if jump_sets(term):
            assert self.face_axis is not None
            reach = sides.reach(self.face_axis, skin_at_walls=True) if sides else NO_REACH
            average_diffusion(term, self.layout, self.face_axis, reach, out, self._arguments(term, arrays))
            move_fins(term, self.storage, self.face_axis, out, self._arguments(term, arrays))
            if sides:
                seal_open_faces(term, sides, self.face_axis, out)

    def require_valid(self, term: Term, arrays: Mapping[str, Doubles], counted: Indices, slack: float = 0.0) -> None:
        """Raise the term's InputError if it is not finite, or below -slack where it must not be negative."""
        for chunk in self._chunks:
            values = np.where(counted[chunk], self._values([term], arrays, chunk)[0], 0.0)
            term.checked(np.where(abs(values) <= slack, 0.0, values), [along[chunk] for along in self.points])
