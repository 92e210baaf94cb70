"""The one evaluator of terms on the cells or faces of a level."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions import evaluate_all
from amrmg.fields.faces import face_key
from amrmg.fields.level_copies import copy_level
from amrmg.geometry.boxes import Indices
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.faces import harmonic_faces
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import UNCOVERED
from amrmg.operators.generated import Generated
from amrmg.operators.seals import seal_open_faces
from amrmg.operators.sides import Sides
from amrmg.rough.averages import Arguments, jump_sets
from amrmg.rough.background import summands
from amrmg.rough.fins import move_fins
from amrmg.rough.means import average_jumps
from amrmg.rough.series import average_diffusion
from amrmg.rough.stranded import move_stranded_shares
from amrmg.spaces.chunks import Chunk, ListedChunk, box_chunks
from amrmg.spaces.grid import Floats
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.reductions import widen

Given = Mapping[str, Doubles]  # the fields and unknowns that terms may need, in the level's layout


def _variables(terms: Sequence[Term], given: Given, chunk: Chunk, side: int | None) -> dict[str, Floats]:
    """On faces, position and fields are taken from the lower or upper `side`, if one is named."""
    scope, face_axis, values = terms[0].scope, chunk.face_axis, {}
    for name in frozenset().union(*(term.needs for term in terms)) - scope.scalars.keys():
        if name in scope.axes:
            values[name] = (chunk.points if side is None else chunk.points_beside[side])[scope.axes.index(name)]
        elif face_axis is not None and (key := face_key(name, face_axis)) in given:
            values[name] = chunk.read(given[key])
        elif name in scope.gradients:
            unknown, axis = scope.gradients[name]
            values[name] = chunk.gradient(given[unknown], axis)
        elif face_axis is None:
            values[name] = chunk.read(given[name])
        else:
            pair = chunk.read(given[name], face_axis, -1), chunk.read(given[name])
            values[name] = (pair[0] + pair[1]) / 2 if side is None or name in scope.unknowns else pair[side]
    return values


def _harmonic_mean(a: Floats, b: Floats) -> Floats:
    total = a + b
    return np.where(a == b, a, 2 * a * (b / np.where(total > 0, total, 1.0)))


class Pointwise:
    """With `face_axis`, on the faces normal to that axis.

    Data are evaluated box by box, which takes no memory, and an impossible value raises an InputError. Terms
    of an `iterate` are evaluated again and again, on lists that are kept, and may be impossible in passing.
    """

    def __init__(self, storage: LevelStorage, face_axis: int | None = None, *, iterate: bool = False) -> None:
        self.storage, self.layout, self.face_axis, self._is_iterate = storage, storage.layout, face_axis, iterate
        self._generated = Generated(storage.space, face_axis, again=iterate)

    @cached_property
    def listed(self) -> ListedChunk:
        return ListedChunk(self.layout, self.face_axis)

    def _chunks(self) -> Iterable[Chunk]:
        return self.listed.parts if self._is_iterate else box_chunks(self.layout, self.face_axis)

    def _values(self, terms: Sequence[Term], given: Given, chunk: Chunk, side: int | None = None) -> list[Floats]:
        forms, variables = [term.form for term in terms], _variables(terms, given, chunk, side)
        found = evaluate_all(forms, terms[0].scope.with_functions(forms, variables, chunk.shape))
        if self._is_iterate:
            return found
        return [term.checked(values, chunk.points) for term, values in zip(terms, found, strict=True)]

    def _arguments(self, term: Term, given: Given) -> Arguments:
        def arguments(addresses: Indices, steps: Indices, side: int | None) -> dict[str, Floats]:
            chunk = ListedChunk(self.layout, self.face_axis, addresses)
            values = _variables([term], given, chunk, side)
            grid, axis = self.layout.grid, self.face_axis
            if side is not None and axis is not None and not grid.is_periodic(axis):
                # A layer at a wall may take a large step in the unknowns, so it has their mean over the half cell.
                for name in values.keys() & set(term.scope.unknowns):
                    is_lower, is_upper = chunk.index(axis) == 0, chunk.index(axis) == grid.shape[axis]
                    halfway = (values[name] + given[name].take(addresses - steps * is_upper)) / 2
                    values[name] = np.where(is_lower | is_upper, halfway, values[name])
            return {name: array for name, array in values.items() if name not in term.axes}

        return arguments

    def _of_fields(self, term: Term, given: Given, out: Doubles) -> bool:
        """The short way for a number, or for data in fields on just these places. False if they are at fault."""
        if term.form.constant is not None and math.isfinite(term.form.constant):
            out.fill(term.form.constant)
            return True
        keys = {name: name if self.face_axis is None else face_key(name, self.face_axis) for name in term.needs}
        if self._is_iterate or term.needs != term.form.variables or not all(key in given for key in keys.values()):
            return False
        values = term.form.evaluate({name: given[key] for name, key in keys.items()})
        copy_level(self.layout, values, self.layout, out, self.face_axis)
        bounds = np.full(2, -np.inf)
        widen(bounds, self.layout, out, self.face_axis)
        return bool(bounds[0] <= 0 if term.non_negative else bounds[0] < np.inf)

    def _of_cell_fields(self, term: Term, given: Given, out: Doubles) -> bool:
        """The same for a diffusion in Fields alone."""
        if self._is_iterate or not term.may_jump or term.needs != term.form.variables or term.needs - given.keys():
            return False
        assert self.face_axis is not None
        cells = term.form.evaluate({name: given[name] for name in term.needs})
        is_faulty = harmonic_faces(
            self.layout.blocks, self.face_axis, cells if cells.flags.writeable else pad(cells), out
        )
        if is_faulty:
            out.fill(0)
        return not is_faulty

    def in_chunks(self, term: Term, given: Given) -> Iterator[tuple[Chunk, Floats]]:
        return ((chunk, self._values([term], given, chunk)[0]) for chunk in self._chunks())

    def at_centres(self, terms: Sequence[Term], given: Given, outs: Sequence[Doubles]) -> bool:
        """Write each term's values into its array; what the terms share is computed once.

        Tells whether they are known to be finite.
        """
        if not terms or (len(terms) == 1 and self._of_fields(terms[0], given, outs[0])):
            return True
        are_valid = self._generated.evaluate(terms, given, outs)
        if are_valid or (are_valid is not None and self._is_iterate):
            return are_valid
        for chunk in self._chunks():
            for out, values in zip(outs, self._values(terms, given, chunk), strict=True):
                chunk.write(out, values)
        return not self._is_iterate

    def in_cells_beside(self, terms: Sequence[Term], given: Given, side: int, outs: Sequence[Doubles]) -> None:
        """On faces, with the position and fields of the cell on the lower or upper `side`."""
        forms, scope = [term.form for term in terms], terms[0].scope
        for chunk in self._chunks():
            variables = _variables(terms, given, chunk, side)
            variables |= zip(scope.axes, chunk.centres_beside[side], strict=True)
            found = evaluate_all(forms, scope.with_functions(forms, variables, chunk.shape))
            for out, values in zip(outs, found, strict=True):
                chunk.write(out, values)

    def means(
        self, terms: Sequence[Term], given: Given, outs: Sequence[Doubles], media: Sequence[Sequence[Term]] = ()
    ) -> bool:
        """Like `at_centres`, but with the mean over a cell or face in which a term jumps with position.

        `media` has the diffusion of the equation in which each term is a source, reaction or capacity.
        """
        if not any(term.form.has_jumps for term in terms):
            return self.at_centres(terms, given, outs)
        # An iterate's summands with no jumps are added last, so that they cost one evaluation in a cut cell too.
        parts = [summands(term) if self._is_iterate and jump_sets(term) else (term, None) for term in terms]
        self.at_centres([term for term, _ in parts], given, outs)
        for number, ((term, rest), out) in enumerate(zip(parts, outs, strict=True)):
            if jump_sets(term):
                average_jumps(term, self.layout, self.face_axis, out, arguments := self._arguments(term, given))
                if media:
                    move_stranded_shares(term, media[number], self.storage, out, arguments)
            if rest and rest.form.constant != 0:
                for chunk, values in self.in_chunks(rest, given):
                    chunk.write(out, chunk.read(out) + values)
        return False

    def diffusion_at_centres(self, term: Term, given: Given, out: Doubles) -> None:
        """A jump on a face gives the harmonic mean of its two sides. An iterate's negative value counts as zero."""
        if self._of_fields(term, given, out) or self._of_cell_fields(term, given, out):
            return
        if not term.may_jump and self._generated.evaluate(
            [term if term.non_negative else replace(term, non_negative=True)], given, [out]
        ):
            return
        for chunk in self._chunks():
            found = [self._values([term], given, chunk, side)[0] for side in ((0, 1) if term.may_jump else (None,))]
            if self._is_iterate:
                found = [np.maximum(values, 0) for values in found]
            chunk.write(out, _harmonic_mean(*found) if term.may_jump else found[0])

    def diffusion(self, term: Term, given: Given, out: Doubles, sides: Sides) -> None:
        """With the conductance of the whole way between two cell centres, where the term jumps on it."""
        self.diffusion_at_centres(term, given, out)
        if jump_sets(term):
            axis, arguments = self.face_axis, self._arguments(term, given)
            assert axis is not None
            average_diffusion(
                term, self.layout, axis, sides.reach(axis, skin_at_walls=self._is_iterate), out, arguments
            )
            move_fins(term, self.storage, axis, out, arguments)
            seal_open_faces(term, sides, axis, out)

    def require_valid(self, term: Term, given: Given, slack: float = 0.0) -> None:
        """Raise an InputError if an uncovered value is not finite, or below -slack where it must not be negative."""
        for chunk, everywhere in self.in_chunks(term, given):
            values = np.where(chunk.read(self.storage.flags) & UNCOVERED, everywhere, 0.0)
            term.checked(np.where(abs(values) <= slack, 0.0, values), chunk.points)
