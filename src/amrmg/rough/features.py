"""The cells of one level in which a datum has a feature that neither point values nor means describe."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from amrmg.expressions import Expression
from amrmg.expressions.expression import apply
from amrmg.expressions.level_sets import jumping_part
from amrmg.geometry.boxes import Boxes, Indices
from amrmg.kernels.tables import OWN, UNCOVERED
from amrmg.rough.averages import evaluator, jump_sets, varying_axes
from amrmg.rough.background import background_bend
from amrmg.rough.data import Datum
from amrmg.rough.frame import Frame, Mask, Pieces, moved
from amrmg.rough.misfits import MISFITS
from amrmg.rough.neighbours import centres_differ, largest_around, range_around
from amrmg.rough.partners import fields_of, jumps_with, lie_at_steps
from amrmg.rough.quadrature import Rule, arithmetic_rule
from amrmg.rough.search import as_boxes, search
from amrmg.rough.shapes import may_jump
from amrmg.rough.steepness import Steepness, nonlinear_parts, varies
from amrmg.spaces.grid import Floats
from amrmg.spaces.storage import Storage

_BATCH = 1 << 9
_SAMPLED_BATCHES = 2
_NEGLIGIBLE = 1e-6  # of a datum's size elsewhere
_NOISE = 1e-10
# A peak is steeper than the lines to its values one cell away, and beyond both by this part of their difference.
_STEEPER, _BEYOND = 1.2, 0.1
_SEEN = 0.7  # of a feature's height, by the points that integrate a jump
_SPILL = 0.003  # of that height, in the cells around
_MOST_KEPT = 256


@dataclass(frozen=True)
class Features:
    """An entry per cell. A cell may be listed more than once."""

    cells: Indices
    blocks: Indices
    places: Floats  # [entry, axis]
    heights: Floats  # of a peak or dip that the centres may miss; zero at a mere step
    defects: Floats  # a rough integral of the datum's distance from its value at the centre
    biases: Floats  # the same with its sign

    @classmethod
    def joined(cls, dimension: int, parts: Sequence[Features]) -> Features:
        none = np.empty((0, 3), dtype=np.int64), np.empty(0, dtype=np.int64), np.empty((0, dimension))
        parts = [cls(*none, *np.empty((3, 0))), *parts]
        return cls(*(np.concatenate([getattr(part, key.name) for part in parts]) for key in fields(cls)))

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, chosen: Any) -> Features:
        return Features(*(getattr(self, key.name)[chosen] for key in fields(self)))


def may_have_features(datum: Datum) -> bool:
    """The same on every rank, and cheap."""
    parts = nonlinear_parts(datum.form, frozenset(datum.term.axes))
    return bool(parts) or datum.role in MISFITS or _may_have_slivers(datum) or bool(_oblique_sets(datum))


def _oblique_sets(datum: Datum) -> list[Expression]:
    axes = {datum.term.axes[axis] for axis in datum.axes}
    return [each for each in jump_sets(datum.term) if len(each.variables & axes) > 1]


def _may_have_slivers(datum: Datum) -> bool:
    return datum.role in ("diffusion", "derivative") and bool(jump_sets(datum.term))


_kept: WeakKeyDictionary[Any, dict[Hashable, tuple[list[float], Any]]] = WeakKeyDictionary()


class Survey:
    """Of one datum on this rank's cells of a level: the uncovered ones, or with `covered` all.

    With `sampled`, only some are examined where thousands are steep.
    """

    def __init__(
        self, datum: Datum, storage: Storage, level: int, *, covered: bool = False, sampled: bool = False
    ) -> None:
        self.datum, self.storage, self.level, self.covered, self.sampled = datum, storage, level, covered, sampled
        self.layout, self.grid = storage.layouts[level], storage.layouts[level].grid
        self.frame = Frame(self.grid, datum.term.scope.scalars)
        self._kept = _kept.setdefault(storage.levels[level], {})

    def _recalled(self, form: Expression, *key: Hashable) -> Any:
        state, found = self._kept.get((form, self.datum.side, *key), (None, None))
        return found if state == self._state(form) else None

    def _keep(self, found: Any, form: Expression, *key: Hashable) -> None:
        if len(self._kept) >= _MOST_KEPT:  # a host may change its formulas without end
            self._kept.clear()
        self._kept[form, self.datum.side, *key] = self._state(form), found

    def _state(self, form: Expression) -> list[float]:
        return [value for name, value in self.frame.scalars.items() if name in form.variables]

    def features(self, limit: float) -> Features:
        """`limit` is that of `Steepness`."""
        datum, key = self.datum, (self.datum.role, self.covered, self.sampled, limit)
        if datum.medium is not None:
            return self._misfits(datum.medium)
        found: Features | None = self._recalled(datum.form, *key)
        if found is None:
            parts = nonlinear_parts(datum.form, frozenset(datum.term.axes))
            with np.errstate(all="ignore"):
                pieces = [each for part in parts for each in self._of_part(part, limit)]
                pieces += self._slivers() if _may_have_slivers(datum) else self._lost_shapes()
            found = Features.joined(self.grid.dimension, pieces)
            self._keep(found, datum.form, *key)
        return found

    def _search(self, may_hold: Callable[[Floats, Floats], Mask]) -> list[tuple[Indices, Indices, Pieces]]:
        """In batches: cells, their blocks, and their boxes in space."""
        boxes, blocks = self.datum.boxes(self.layout)

        def test(boxes: Boxes) -> Mask:
            return may_hold(*self.datum.corners(self.grid, boxes))

        cells, origin = search(boxes, self.grid.dimension, test)
        if not len(cells):
            return []
        flags = self.storage.levels[self.level].flags[self.layout.address(blocks[origin], cells)]
        chosen = np.flatnonzero(flags & (OWN if self.covered else UNCOVERED))
        parts = (chosen[start : start + _BATCH] for start in range(0, len(chosen), _BATCH))
        return [
            (cells[part], blocks[origin[part]], Pieces.whole(*self.datum.corners(self.grid, as_boxes(cells[part]))))
            for part in parts
        ]

    def _is_gentle(self, part: Expression, limit: float) -> bool:
        """As far as is known. A lone rank has searched all of each coarser level, and finer cells lie within those."""
        if self._recalled(part, "is gentle", limit):
            return True
        if not self.level or self.storage.comm.size > 1:
            return False
        return Survey(self.datum, self.storage, self.level - 1)._is_gentle(part, limit)

    def _of_part(self, part: Expression, limit: float) -> list[Features]:
        if self._is_gentle(part, limit):
            return []
        steepness = Steepness(self.frame, part, self.datum.axes, limit)
        floors: list[float] = []

        def may_hold(low: Floats, high: Floats) -> Mask:
            found = steepness.may_be_steep(low, high)
            # Most searches end within a few boxes. A long one is worth asking whether the part matters at all.
            is_cell = (high - low <= 1.5 * self.grid.spacing[: len(low), None]).all(axis=0)
            if (found & is_cell).any() or found.sum() > _BATCH:
                floors[:] = floors or [_NEGLIGIBLE * self.datum.sizes(self.frame)[0]]
                found[found] = varies(self.frame, self.datum.form, low[:, found], high[:, found], floors[0])
            return found

        batches = self._search(may_hold) if steepness.is_possible else []
        if not floors:
            self._keep(True, part, "is gentle", limit)
        stride = max(len(batches) // _SAMPLED_BATCHES, 1) if self.sampled else 1
        found = [self._examined(steepness, floors[0], *batch) for batch in batches[::stride]]
        return [replace(each, defects=stride * each.defects, biases=stride * each.biases) for each in found]

    def _examined(self, steepness: Steepness, floor: float, cells: Indices, blocks: Indices, boxes: Pieces) -> Features:
        form = self.datum.form
        pieces, is_steep = steepness.divide(boxes, form, floor)
        if not is_steep.any():
            return Features.joined(self.grid.dimension, [])
        values, at_centres = self.frame.values(form, pieces.centres), self.frame.values(form, boxes.centres)
        steep, heights = pieces[is_steep], np.full(is_steep.sum(), -1.0)
        for axis in steepness.axes:
            heights = np.fmax(heights, self._heights(steep, values[is_steep], axis, floor))
        # A field such as x/r is steep at a point, but takes no value there that the centres around do not.
        least, most = (each[steep.owner] for each in range_around(self.datum, self.frame, form, cells))
        is_seen = np.maximum(values[is_steep] - most, least - values[is_steep]) <= _BEYOND * (most - least)
        heights[is_seen & (heights > 0)] = 0
        # For each cell, the piece with the highest peak.
        order = np.lexsort((-heights, steep.owner))
        owner, first = np.unique(steep.owner[order], return_index=True)
        places, heights = steep.centres.T[order[first]], heights[order[first]]
        distances = np.nan_to_num(values - at_centres[pieces.owner], posinf=0, neginf=0)
        volumes = (boxes.high - boxes.low)[self.datum.axes].prod(axis=0)[pieces.owner] * pieces.weight
        errors = distances * volumes * pieces.centres[0] ** self.grid.domain.radial_power
        # The two halves of a dipole must not cancel, but those of a step in the middle of a cell do.
        net, gross = (np.bincount(pieces.owner, each)[owner] for each in (errors, abs(errors)))
        is_found = (heights >= 0) & ~self._are_integrated(boxes, at_centres, pieces.owner, abs(distances))[owner]
        defects = np.where(heights > 0, gross, abs(net))
        return Features(cells[owner], blocks[owner], places, heights, defects, net.astype(float))[is_found]

    def _heights(self, pieces: Pieces, values: Floats, axis: int, floor: float) -> Floats:
        """How far each piece stands out from the datum one cell to either side. Negative if the datum is not steep."""
        points, spacing, domain = pieces.centres, self.grid.spacing[axis], self.grid.domain
        lower, upper = domain.lower[axis], domain.upper[axis]
        before, after = points[axis] - spacing, points[axis] + spacing
        if domain.periodic[axis]:
            before, after = (lower + (each - lower) % (upper - lower) for each in (before, after))
        else:
            before, after = np.where(before < lower, after, before), np.where(after > upper, before, after)
        before, after, start, end = (
            self.frame.values(self.datum.form, moved(points, axis, np.clip(each, lower, upper)))
            for each in (before, after, pieces.low[axis], pieces.high[axis])
        )
        rise = abs(end - start) * spacing / (pieces.high[axis] - pieces.low[axis])
        noise = floor + _NOISE * abs(values)
        is_steep = (rise > _STEEPER * np.maximum(abs(before - values), abs(after - values))) & (
            abs(end - start) > noise
        )
        excess = np.maximum(values - np.maximum(before, after), np.minimum(before, after) - values)
        return np.where(is_steep, np.where(excess > _BEYOND * abs(after - before) + noise, excess, 0.0), -1.0)

    def _rule(self, boxes: Pieces) -> Rule:
        term, axes = self.datum.term, self.datum.axes
        return arithmetic_rule(self.frame, jump_sets(term), boxes, axes, varying_axes(self.frame, term), [term.form])

    def _are_integrated(self, boxes: Pieces, at_centres: Floats, owner: Indices, distances: Floats) -> Mask:
        """The cells in which a jump brings points for its mean, and those points see the feature too."""
        if not jump_sets(self.datum.term):
            return np.zeros(len(boxes), dtype=bool)
        rule, evaluate = self._rule(boxes), evaluator(self.datum.term, {})
        seen, whole = np.zeros((2, len(boxes)))
        averaged = evaluate(rule.points, rule.box) - background_bend(self.datum.term, rule, boxes.centres, {})
        np.fmax.at(seen, rule.box, abs(averaged - at_centres[rule.box]))
        np.fmax.at(whole, owner, distances)
        return np.asarray(rule.jumps(evaluate) & (seen >= _SEEN * whole) & (self._spill(boxes) <= _SPILL * whole))

    def _spill(self, boxes: Pieces) -> Floats:
        """The most by which the datum changes from a face to the centre of a neighbour that keeps its point value."""
        frame, form, spill = self.frame, self.datum.form, np.zeros(len(boxes))
        for axis, sign in product(self.datum.axes, (-1, 1)):
            step, domain = sign * self.grid.spacing[axis], self.grid.domain
            low, high = (moved(ends, axis, ends[axis] + step) for ends in (boxes.low, boxes.high))
            centres = (low + high) / 2
            face = moved(centres, axis, centres[axis] - step / 2 + sign * frame.margin[axis])
            counts = (domain.lower[axis] < centres[axis]) & (centres[axis] < domain.upper[axis])
            counts &= ~frame.may_be_cut(jump_sets(self.datum.term), low, high)
            spill = np.fmax(spill, np.where(counts, abs(frame.values(form, face) - frame.values(form, centres)), 0))
        return spill

    def _slivers(self) -> list[Features]:
        """Thin conductors that no line between two cell centres runs along, and Dirichlet parts within one face."""
        frame, datum, found = self.frame, self.datum, []
        form = datum.form if datum.role == "diffusion" else apply("==", datum.form, 0)
        sets = jump_sets(datum.term)
        oblique = [each for each in sets if len(frame.axes_of(each)) > 1]
        for cells, blocks, boxes in self._search(lambda low, high: frame.may_be_cut(sets, low, high)):
            ((_, most),) = frame.bounds([form], boxes.low, boxes.high)
            around = largest_around(datum, frame, form, cells, enough=most / 2)
            is_hidden = (most > 2 * around) & ((around == 0) | frame.may_be_cut(oblique, boxes.low, boxes.high))
            if is_hidden.any():
                hidden = Pieces.whole(boxes.low[:, is_hidden], boxes.high[:, is_hidden])
                rule = self._rule(hidden)
                values, heights = frame.values(form, rule.points), np.zeros(len(hidden))
                np.fmax.at(heights, rule.box, values)
                entries = Features(
                    cells[is_hidden], blocks[is_hidden], hidden.centres.T, heights, *np.zeros((2, len(hidden)))
                )
                found.append(entries[rule.means(values) > 2 * around[is_hidden]])
        return found

    def _misfits(self, medium: Expression) -> Features:
        datum, frame, key = self.datum, self.frame, (self.datum.form + medium, self.datum.role, self.covered)
        sets = jump_sets(datum.term.like(medium) if datum.role == "film" else datum.term)

        def may_hold(low: Floats, high: Floats) -> Mask:
            if datum.role == "coating" and datum.side is not None:
                axis, upper = datum.side.axis, datum.side.upper
                (low if upper else high)[axis] += self.grid.spacing[axis] * (0.5 - upper)
            return frame.may_be_cut(sets, low, high)

        found: Features | None = self._recalled(*key)
        if found is None:
            parts = []
            for cells, blocks, boxes in self._search(may_hold):
                with np.errstate(all="ignore"):
                    heights, defects = MISFITS[datum.role](datum, frame, cells, boxes)
                parts.append(Features(cells, blocks, boxes.centres.T, heights, defects, 0 * defects)[heights > 0])
            self._keep(found := Features.joined(self.grid.dimension, parts), *key)
        return found

    def _lost_shapes(self) -> list[Features]:
        """Cells in which the bounds allow a shape that neither the points of a mean nor the centres around have met."""
        frame, form, sets, found = self.frame, self.datum.form, _oblique_sets(self.datum), []
        if sets:
            for cells, blocks, boxes in self._search(lambda low, high: frame.may_be_cut(sets, low, high)):
                asked = np.flatnonzero(may_jump(frame, [form], boxes.low, boxes.high))
                if not len(asked := asked[~centres_differ(self.datum, frame, jumping_part(form), cells[asked])]):
                    continue
                rule = self._rule(Pieces.whole(boxes.low[:, asked], boxes.high[:, asked]))
                assert rule.doubtful is not None
                lost = asked[rule.doubtful[~rule.jumps(evaluator(self.datum.term, {}))[rule.doubtful]]]
                if len(lost):
                    ((least, most),) = frame.bounds([jumping_part(form)], boxes.low[:, lost], boxes.high[:, lost])
                    heights = np.broadcast_to(most - least, len(lost))
                    found.append(
                        Features(cells[lost], blocks[lost], boxes.centres.T[lost], heights, *np.zeros((2, len(lost))))
                    )
        return found

    def first_jump(self) -> tuple[float, ...] | None:
        """The centre of a cell in which the datum jumps: that with the least coordinates."""
        sets = [each for each in jump_sets(self.datum.term) if self.frame.axes_of(each).intersection(self.datum.axes)]
        places = []
        if sets:
            for _, _, boxes in self._search(lambda low, high: self.frame.may_be_cut(sets, low, high)):
                places += boxes.centres.T[self._rule(boxes).jumps(evaluator(self.datum.term, {}))].tolist()
        return tuple(min(places)) if places else None

    def first_shared_jump(self) -> tuple[float, ...] | None:
        """Likewise, of a cell in which its partner jumps with it. Collective."""
        term, partner, places = self.datum.term, self.datum.partner, []
        sets = jump_sets(term)
        assert partner is not None
        fields = fields_of(partner, self.storage, self.level)
        for cells, blocks, boxes in self._search(lambda low, high: self.frame.may_be_cut(sets, low, high)):
            rule = self._rule(boxes)
            at_steps = lie_at_steps(fields, self.layout.address(blocks, cells), self.grid.dimension)
            is_shared = jumps_with(partner, rule) | (at_steps & rule.jumps(evaluator(term, {})))
            places += boxes.centres.T[is_shared].tolist()
        return tuple(min(places)) if places else None
