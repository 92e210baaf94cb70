"""Keeping the patches over a moving solution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from amrmg.adapt.narrow_data import NarrowData
from amrmg.adapt.options import Adapt
from amrmg.amr.regrid import regions_of, regrid
from amrmg.equations.term import Term
from amrmg.kernels.tables import OWN, UNCOVERED
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import TooLargeError
from amrmg.operators.system import SystemOperator
from amrmg.operators.system_level import SystemLevel
from amrmg.rough.data import Datum, data_of
from amrmg.rough.features import may_have_features
from amrmg.rough.tails import Tails, tails_of
from amrmg.rough.unresolved import NOTABLE_SHARE, findings_on_level
from amrmg.spaces.activity import INACTIVE

Tags = list[NDArray[np.bool_]]

# Each regrid sets up a new solver, so patches reach this many cells further than a steady solve's would.
_TRAVEL = 7
# Cells are refined from this part of the tolerance up, but only the whole of it forces a new mesh.
_EAGERNESS = 0.5
_TAIL_WARNING = 4 * NOTABLE_SHARE


class Follower:
    """Cells are wanted where the `rule` holds, or where (relative `weight`)*h^2 |u''|/12 exceeds the tolerance.

    A tolerance also wants those with a narrow feature of the data, and at the time `start` of the initial values.
    """

    def __init__(
        self, options: Adapt, rule: Term | None, weight: Term, base: Hierarchy, start: float | None = None
    ) -> None:
        self.options, self.rule, self.weight, self.keep = options, rule, weight, regions_of(base)
        self._start = start
        self._known_data: dict[bool, list[Datum]] = {}
        self._narrow = None if options.tolerance is None else NarrowData(options.tolerance, weight, base)

    def _data(self, state: SystemOperator) -> list[Datum]:
        initial = state.system.scope.scalars["t"] == self._start
        if initial not in self._known_data:
            self._known_data[initial] = list(
                filter(may_have_features, data_of(state.system.equations, initial=initial))
            )
        return self._known_data[initial]

    def _tag_narrow_data(self, narrow: NarrowData, state: SystemOperator, found: Tags, *, covered: bool) -> None:
        """Each level is judged by itself, so that a feature stays tagged under the patches that resolve it."""
        data, storage, spread = self._data(state), state.storage, cache(partial(_spread, state))
        for level, marks in enumerate(found):
            for finding in findings_on_level(data, storage, level, covered=covered):
                wants = [narrow.want(finding, spread)]
                if covered and not (wants[0] and wants[0].levels is finding.levels):
                    # Errors that cancel over the level may no longer do so once a part of it is refined.
                    rest = findings_on_level([finding.datum], storage, level, covered=False)
                    wants += [narrow.want(each, spread) for each in rest]
                for features in (want.levels[0] for want in wants if want):
                    marks[storage.layouts[level].address(features.blocks, features.cells)] = True
        for _, levels in self._tails(state):
            for marks, tails in zip(found[1:], levels[1:], strict=False):
                marks[tails.beyond(NOTABLE_SHARE)] = True

    def _tails(self, state: SystemOperator) -> Iterator[tuple[Datum, list[Tails]]]:
        """Of the sources that are narrow on level 0. What they lose adds up in time, and does not bend the solution."""
        sources = [datum for datum in self._data(state) if datum.role == "source" and len(state.levels) > 1]
        for finding in findings_on_level(sources, state.storage, 0, covered=True):
            yield finding.datum, tails_of(finding.datum, state.storage)

    def _roughness(self, level: SystemLevel) -> NDArray[np.float64]:
        at, largest = level.cells.addresses, np.zeros(len(level.cells.addresses))
        for operator in level.operators:
            u, here = operator.u, 2 * operator.u[at]
            bends = [abs(u[at + step] + u[at - step] - here) for step in level.cells.steps]
            is_active = operator.storage.flags[at] & INACTIVE == 0
            np.maximum(largest, np.sum(bends, axis=0) / 12, out=largest, where=is_active)
        return largest

    def tags(self, state: SystemOperator, share: float = 1.0, *, covered: bool = True) -> Tags:
        """For the values in `state`, whose covered cells must hold the means of the finer ones.

        Without `covered`, only the tags of uncovered cells are complete.
        """
        tolerance, found, weights = self.options.tolerance, [], []
        needs_ghosts = tolerance is not None or (
            self.rule and not self.rule.needs.isdisjoint(state.system.scope.gradients)
        )
        for coarse, level in zip([None, *state.levels], state.levels[: self.options.max_level], strict=False):
            if needs_ghosts:
                level.gather(coarse)
                for operator in level.operators:
                    operator.sides.fill(operator.u)
        with state.comm.together():
            for level in state.levels[: self.options.max_level]:
                values = level.scratch
                found.append(np.zeros(len(values), dtype=np.bool_))
                if self.rule:
                    if not level.on_cells.at_centres([self.rule], level.arrays, [values]):
                        self.rule.checked(values[level.cells.addresses], level.cells.points)
                    np.logical_and(values, state.storage.whole.levels[len(found) - 1].flags & OWN, out=found[-1])
                if all(operator.has_holes for operator in level.operators):
                    found[-1] &= np.any([each.storage.flags & INACTIVE == 0 for each in level.operators], axis=0)
                if tolerance is not None:
                    level.on_cells.at_centres([self.weight], level.arrays, [values])
                    weights.append(values[level.cells.addresses])
        if self._narrow:
            self._tag_narrow_data(self._narrow, state, found, covered=covered)
        if tolerance is not None:
            heaviest = state.comm.max(max((each.max(initial=0) for each in weights), default=0))
            for level, marks, weight in zip(state.levels, found, weights, strict=False):
                marks[level.cells.addresses] |= self._roughness(level) * weight > share * tolerance * heaviest
        return found

    def has_escaped(self, state: SystemOperator) -> bool:
        """Whether a cell that should be refined is not."""
        tags = zip(self.tags(state, covered=False), state.storage.levels, strict=False)
        return bool(state.comm.max(any((level.flags[marks] & UNCOVERED).any() for marks, level in tags)))

    def shortfall(self, mesh: Hierarchy, state: SystemOperator) -> str | None:
        """A sentence on what level `max_level` leaves unmet for the values in `state`, if anything. Collective."""
        tolerance, deepest = self.options.tolerance, self.options.max_level
        if not (tolerance and self._narrow) or len(state.levels) <= deepest:
            return None
        limit, now = f"adapt.max_level = {deepest} is reached", state.system.scope.scalars["t"]
        for want in self._narrow.wants(self._data(state), mesh, cache(partial(_spread, state))):
            return f"{limit}, but {want.finding}, so the result may be far off; raise it"
        for datum, levels in self._tails(state):
            if (share := levels[-1].share) > _TAIL_WARNING:
                return f"{limit}, but the cells miss the integral of {datum.term.name} by about {share:.1%}; raise it"
        error, place = self._worst_from(state, deepest)
        if error <= tolerance:
            return None
        where = ", ".join(f"{axis} = {along:.4g}" for axis, along in zip(mesh.domain.axes, place, strict=True))
        estimate = f"the local error in space is about {error:.2g} (adapt.tolerance is {tolerance:g})"
        return f"{limit}, but {estimate} at {where}, t = {now:.4g}; raise it"

    def _worst_from(self, state: SystemOperator, first: int) -> tuple[float, tuple[float, ...]]:
        """The largest weighted roughness in the uncovered cells of this level and finer ones, and its place."""
        for number, level in enumerate(state.levels[first:], first):
            level.gather(state.levels[number - 1] if number else None)
            for operator in level.operators:
                operator.sides.fill(operator.u)
        worst: tuple[float, tuple[float, ...]] = (0.0, ())
        with state.comm.together():
            weights = [self._weights(level) for level in state.levels]
            for level, weight in zip(state.levels[first:], weights[first:], strict=True):
                is_uncovered = level.operators[0].storage.flags[level.cells.addresses] & UNCOVERED > 0
                errors = self._roughness(level) * weight * is_uncovered
                if (largest := float(errors.max(initial=0))) > 0:
                    places = np.array([along[errors == largest] for along in level.cells.points])
                    worst = max(worst, (largest, tuple(places[:, np.lexsort(places[::-1])[-1]].tolist())))
        gathered = state.comm.allgather((worst, max(float(np.max(each, initial=0)) for each in weights)))
        (error, place), heaviest = map(max, zip(*gathered, strict=True))
        return error / (heaviest or 1.0), place

    def _weights(self, level: SystemLevel) -> NDArray[np.float64] | float:
        if self.weight.form.constant is not None:
            return self.weight.form.constant
        values = level.layout.zeros()
        level.on_cells.at_centres([self.weight], level.arrays, [values])
        return values[level.cells.addresses]

    def eager_tags(self, state: SystemOperator) -> Tags:
        return self.tags(state, _EAGERNESS)

    def mesh_over(
        self, mesh: Hierarchy, state: SystemOperator, tag_sets: Sequence[Tags], *, only_grow: bool
    ) -> Hierarchy:
        options = self.options
        found = regrid(
            mesh,
            [np.any(marks, axis=0) for marks in zip(*tag_sets, strict=True)],
            storage=state.storage,
            max_level=options.max_level,
            keep=regions_of(mesh) if only_grow else self.keep,
            buffer=options.buffer + _TRAVEL,
            fill=options.fill,
            min_box=options.min_box,
            costs=options.costs,
        )
        if found.cells > (options.max_cells or np.inf):
            raise TooLargeError(f"the solution needs a mesh of {found.cells:,} cells, above adapt.max_cells")
        return found


def _spread(state: SystemOperator) -> float:
    """The largest range of an unknown, together with one initial value: a flat solution may have come far."""
    domain, ends = state.storage.layouts[0].grid.domain, []
    middle = [np.array([(low + high) / 2]) for low, high in zip(domain.lower, domain.upper, strict=True)]
    for number, terms in enumerate(state.system.equations):
        start, parts = terms.initial or terms.exact, []
        for level in state.levels:
            operator, at = level.operators[number], level.cells.addresses
            parts.append(operator.u[at[operator.storage.flags[at] & (UNCOVERED | INACTIVE) == UNCOVERED]])
        if start is None:
            parts.append(np.zeros(1))
        elif start.form.variables <= set(start.axes):
            parts.append(start.unchecked(middle).ravel())
        values = np.concatenate(parts)
        values = values[np.isfinite(values)]
        ends.append((values.max(initial=-np.inf), -values.min(initial=np.inf)))
    return float(state.comm.maxima(np.ravel(ends)).reshape(-1, 2).sum(axis=1).max())
