"""What a mesh cannot resolve of the data, for warnings and for refinement. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from amrmg.equations.terms import Terms
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.rough.averages import jump_sets
from amrmg.rough.data import Datum, data_of
from amrmg.rough.features import Features, Survey, may_have_features
from amrmg.rough.flanks import missed_share
from amrmg.rough.frame import Frame
from amrmg.spaces.storage import Storage, storage_of

# Limits of steepness. exp(-(x/w)**2) passes them on cells of 1.17 w and 1.4 w, where its sum is 0.15% and 1.3% off.
REFINING, _WARNING = 1.0, 1.2
# Worth a warning: this share of a datum's integral, or a peak this high beside its size elsewhere.
NOTABLE_SHARE, _NOTABLE_HEIGHT = 1e-3, 0.1
_NOTABLE_FLANK = 0.015
Place = tuple[float, ...]
_MISFITS = {"sink": "a strong sink", "film": "a part in a resistive layer", "coating": "a coating on a wall"}


@dataclass(frozen=True)
class Finding:
    """The features of one datum in the uncovered cells. `levels` holds this rank's own; the rest is of all ranks."""

    datum: Datum
    levels: list[Features]
    share: float  # of the datum's integral, roughly, that point values may get wrong
    net_share: float  # what is left of that when errors of either sign cancel
    shift: float  # of the datum's mean by that
    height: float
    size: float  # of the datum elsewhere
    place: Place

    @property
    def is_notable(self) -> bool:
        return self.datum.medium is not None or self.share > NOTABLE_SHARE or self.height > _NOTABLE_HEIGHT * self.size

    def __str__(self) -> str:
        feature = _MISFITS.get(self.datum.role) or ("a peak or dip" if self.height else "a step")
        return f"{self.datum.term.name} has {feature} narrower than a cell near {where(self.datum, self.place)}"


def where(datum: Datum, place: Sequence[float]) -> str:
    term = datum.term
    parts = [f"{axis} = {along:.4g}" for axis, along in zip(term.axes, place, strict=True)]
    return ", ".join([*parts, f"t = {term.scope.scalars['t']:.4g}"] if "t" in term.needs else parts)


def findings(data: Sequence[Datum], mesh: Hierarchy, limit: float, *, sampled: bool = False) -> list[Finding]:
    data, storage = list(filter(may_have_features, data)), storage_of(mesh)
    numbers = range(len(mesh.levels))
    own = [[Survey(datum, storage, level, sampled=sampled).features(limit) for level in numbers] for datum in data]
    return _gathered(data, own, storage)


def findings_on_level(data: Sequence[Datum], storage: Storage, level: int, *, covered: bool) -> list[Finding]:
    """What asks for refinement on one level, also in its `covered` cells if need be."""
    own = [[Survey(datum, storage, level, covered=covered).features(REFINING)] for datum in data]
    return _gathered(data, own, storage)


def _gathered(data: Sequence[Datum], own: list[list[Features]], storage: Storage) -> list[Finding]:
    if not data or not storage.comm.max(any(len(each) for levels in own for each in levels)):
        return []
    grid, found = storage.layouts[0].grid, []
    dimension = grid.dimension
    gathered = storage.comm.allgather([Features.joined(dimension, levels) for levels in own])
    for datum, levels, parts in zip(data, own, zip(*gathered, strict=True), strict=True):
        if len(features := Features.joined(dimension, parts)):
            size, integral = datum.sizes(Frame(grid, datum.term.scope.scalars))
            defect, bias = math.fsum(features.defects), abs(math.fsum(features.biases))
            worst = np.lexsort((*features.places.T, features.defects, features.heights))[-1]
            place, whole = tuple(features.places[worst].tolist()), defect + integral or 1.0
            shift, height = bias / (datum.measure(grid.domain) or 1.0), float(features.heights[worst])
            found.append(Finding(datum, levels, defect / whole, bias / whole, shift, height, size, place))
    return found


def warnings_for(data: Sequence[Datum], mesh: Hierarchy, *, fourth_order: bool = False) -> dict[str, str]:
    """At most one sentence per term, by its name."""
    sentences: dict[str, str] = {}
    on_cells = mesh.domain.centering == "cell"
    advice = "refine the mesh there" + (", or give adapt.tolerance" if on_cells else "")
    for finding in findings(data, mesh, _WARNING, sampled=True):
        if finding.is_notable:
            sentences.setdefault(finding.datum.term.name, f"{finding}, so the result may be far off; {advice}")
    for datum in data:
        if on_cells and datum.role == "source" and datum.term.name not in sentences:
            share, place = missed_share(datum, storage_of(mesh))
            if share > _NOTABLE_FLANK:
                sentences[datum.term.name] = (
                    f"{datum.term.name} falls off too steeply for the cell at {where(datum, place)}, so that about "
                    f"{share:.0%} of its integral is wrong; {advice}"
                )
    for datum in data:
        if datum.partner and jump_sets(datum.term) and (cell := _first_place(datum, mesh, Survey.first_shared_jump)):
            sentences.setdefault(
                datum.partner.name,
                f"{datum.partner.name} jumps with {datum.term.name} inside the cell at {where(datum, cell)}, but a "
                "function or Field is not averaged there, so the two may not balance; write both as expressions",
            )
    if fourth_order or not on_cells:
        method = "solver.order = 4" if fourth_order else "centering = 'node'"
        for datum, place in _jumps_within_cells(data, mesh):
            sentences.setdefault(
                datum.term.name,
                f"{datum.term.name} jumps inside the cell at {where(datum, place)}, where {method} loses its order and "
                "may miss a thin layer; second order on cells integrates such jumps",
            )
    return sentences


def _jumps_within_cells(data: Sequence[Datum], mesh: Hierarchy) -> Iterator[tuple[Datum, Place]]:
    for datum in data:
        if jump_sets(datum.term) and datum.medium is None and (place := _first_place(datum, mesh, Survey.first_jump)):
            yield datum, place


def _first_place(datum: Datum, mesh: Hierarchy, find: Callable[[Survey], Place | None]) -> Place | None:
    own = [find(Survey(datum, storage_of(mesh), level)) for level in range(len(mesh.levels))]
    return min((place for part in mesh.comm.allgather(own) for place in part if place), default=None)


def unresolved_data(system: Sequence[Terms], mesh: Hierarchy, *, fourth_order: bool = False) -> list[str]:
    """Warnings for a steady problem on a mesh that will not adapt to its data."""
    return list(warnings_for(data_of(system), mesh, fourth_order=fourth_order).values())
