"""Refining for features of the data that fall between the cell centres, of which no solution gives any sign."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.term import Term
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.rough.data import Datum
from amrmg.rough.features import Features
from amrmg.rough.unresolved import NOTABLE_SHARE, REFINING, Finding, findings
from amrmg.spaces.storage import Storage, storage_of

# With this share of a source in doubt, an error estimate says nothing.
_GRAVE_SHARE = 0.01
_WEIGHT_SAMPLES = 16


@dataclass(frozen=True)
class Want:
    """A finding that matters, with this rank's cells to refine on each level."""

    finding: Finding
    levels: list[Features]

    @property
    def is_grave(self) -> bool:
        finding = self.finding
        role = finding.datum.role
        return finding.height > 0 and (role == "value" or (role in ("source", "film") and finding.share > _GRAVE_SHARE))


class NarrowData:
    def __init__(self, tolerance: float, weight: Term, mesh: Hierarchy) -> None:
        self.tolerance, self._weight, self._domain, self._comm = tolerance, weight, mesh.domain, mesh.comm

    def _relative_weights(self, places: NDArray[np.float64]) -> NDArray[np.float64] | float:
        if self._weight.form.constant is not None:
            return 1.0
        shares, domain = (np.arange(_WEIGHT_SAMPLES) + 0.5) / _WEIGHT_SAMPLES, self._domain
        lattice = np.meshgrid(
            *(low + (high - low) * shares for low, high in zip(domain.lower, domain.upper, strict=True))
        )
        weights = self._weight.unchecked(list(places.T))
        return np.asarray(weights / np.fmax(weights, np.nanmax(self._weight.unchecked(lattice)) or 1.0))

    def _peaks(self, datum: Datum, features: Features) -> Features:
        """Those to refine. What a peak does to the solution is known beforehand only if it is one of the unknown."""
        if datum.role != "value" or not len(features):
            return features[features.heights > 0]
        return features[features.heights * self._relative_weights(features.places) > self.tolerance]

    def wants(self, data: Sequence[Datum], mesh: Hierarchy, spread: Callable[[], float] | None = None) -> list[Want]:
        """In uncovered cells. With the `spread` of the solution, also steps that may move it too much. Collective."""
        wants = (self.want(finding, spread) for finding in findings(data, mesh, REFINING))
        return [want for want in wants if want]

    def want(self, finding: Finding, spread: Callable[[], float] | None) -> Want | None:
        """Collective."""
        levels = finding.levels
        if not (spread and self._steps_matter(finding, spread)):
            with self._comm.together():
                levels = [self._peaks(finding.datum, features) for features in levels]
        return Want(finding, levels) if self._comm.max(any(map(len, levels))) else None

    def _steps_matter(self, finding: Finding, spread: Callable[[], float]) -> bool:
        """A wrong total may move the whole solution, however flat that is. A diffusion only shapes it."""
        if finding.datum.role == "value":
            return self._weight.form.constant is not None and finding.shift > self.tolerance
        is_biased = finding.datum.role != "diffusion" and finding.net_share > NOTABLE_SHARE
        return is_biased or finding.share * spread() > self.tolerance


def tags_for(wants: Sequence[Want], mesh: Hierarchy, storage: Storage) -> list[NDArray[np.bool_]]:
    """Laid out by `storage`, which may be a coarser companion's."""
    tags = [layout.zeros(np.bool_) for layout in storage.layouts]
    scale = storage_of(mesh).layouts[0].grid.shape // storage.layouts[0].grid.shape
    for want in wants:
        for features, layout, marks in zip(want.levels, storage.layouts, tags, strict=True):
            marks[layout.address(features.blocks, features.cells // scale)] = True
    return tags
