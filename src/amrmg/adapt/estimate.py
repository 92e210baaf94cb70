"""The error of a solution, and where it is made, from a second solve on a companion mesh.

The difference of the two solutions is the global error, by Richardson extrapolation. It includes all that spreads
from walls and coarse-fine faces, since the companion has the same ones. The coarser mesh's residual of the finer
solution is Brandt's relative truncation error, and the coarser solve is the solve for the error that it causes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from amrmg.adapt.companion import active_in_both, companion, hidden_between, sampled_closely, sampled_on, spread_over
from amrmg.adapt.problem import Discretisation, Fields, Problem
from amrmg.adapt.wall_layers import missed_layers
from amrmg.equations.terms import Term
from amrmg.errors import InputError
from amrmg.fields.field import Field, contents, copy_values
from amrmg.geometry.boxes import vector
from amrmg.kernels.comparing import measure_roughness
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import UNCOVERED
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.pointwise import Pointwise
from amrmg.solvers.result import Result
from amrmg.spaces.activity import fill_inactive, has_inactive, remove_means
from amrmg.spaces.reductions import largest_magnitude, sums
from amrmg.spaces.storage import Storage, storage_of

Arrays = list[Doubles]

WARM_REDUCTION = 0.05
"""Enough for a guess that is off by a few times the discretisation error."""
# A feature between cell centres counts as missed if it is this much higher than the error at the centres.
_STANDS_OUT = 10
_STAIRCASE_ORDER = 1  # the rim of a hole is known only to within a cell
_NEAR_PEAK, _NOTICEABLE = 0.7, 0.05


@dataclass(frozen=True)
class Estimate:
    """Arrays are weighted, zero in covered cells, and laid out by `storage`, which may be a coarser companion's."""

    storage: Storage
    errors: dict[str, float]  # max norm for each unknown, not weighted
    compared: float  # the largest of `difference`
    missed: float  # the largest of `layers`
    difference: Arrays  # the error that the comparison shows
    layers: Arrays  # the heights of layers and peaks that fall between the cell centres
    roughness: Arrays  # the second differences of the error, which show how much of it is made on the spot
    rates: Arrays  # accuracy gained for the work of refining each cell, up to a factor

    @property
    def weighted(self) -> float:
        return max(self.compared, self.missed)

    def has_singularity(self) -> bool:
        """Whether much of the error is made in the few cells around one point, or along an edge in 3D. Collective."""
        comm = self.storage.comm
        peaks = comm.maxima([array.max() for array in self.roughness])
        count = comm.sum(sum(np.count_nonzero(array > _NEAR_PEAK * peaks.max()) for array in self.roughness))[0]
        grid = self.storage.layouts[peaks.argmax()].grid
        at_point = peaks.max() > _NOTICEABLE * self.compared and count <= 2**grid.dimension
        return bool(at_point or (grid.dimension == 3 and peaks.max() > self.compared and count <= 2 * grid.shape.max()))


@dataclass(frozen=True)
class Estimator:
    problem: Problem
    weight: Term
    indicator: str
    tolerance: float
    order: int

    def _sampled(self, mesh: Hierarchy, field: Field) -> tuple[Field, Field]:
        """The values whose residual is the truncation error, and those that solutions are compared with."""
        if self.order == 2:
            return sampled_on(mesh, field)
        points = sampled_closely(mesh, field)
        return points, points

    def reduction_from(self, guess: Fields) -> float:
        """Enough for a guess that is off by a tenth of its size."""
        size = max(largest_magnitude(storage.levels, u) for storage, u in map(contents, guess.values()))
        return min(max(0.1 * self.tolerance / (size or 1.0), 1e-10), 1e-3)

    def against_coarser(self, solved: Result) -> Estimate:
        """Costs a fraction of the solve itself, and needs a halvable mesh."""
        mesh = companion(solved.solution.mesh, coarser=2)
        samples = {name: self._sampled(mesh, field) for name, field in solved.fields.items()}
        coarse = self.problem.on(mesh, self.order)
        other = coarse.improve({name: points.copy() for name, (_, points) in samples.items()}, WARM_REDUCTION)
        order = _STAIRCASE_ORDER if _have_holes(solved, other) else self.order
        return self._compare(solved, coarse, other.fields, samples, {}, 1 / (2**order - 1))

    def against_finer(self, solved: Result, discretisation: Discretisation, factor: int, order: int) -> Estimate:
        """Costs more than the solve, but sees between the cell centres, and depends little on the error's `order`."""
        mesh = solved.solution.mesh
        fine = companion(mesh, finer=factor)
        second = self.problem.on(fine, self.order)
        reduction = self.reduction_from(solved.fields)
        other = second.improve({name: spread_over(fine, field) for name, field in solved.fields.items()}, reduction)
        samples = {name: self._sampled(mesh, field) for name, field in other.fields.items()}
        hidden = {name: hidden_between(samples[name][1], field) for name, field in other.fields.items()}
        extrapolation = 1 / (1 - factor ** -(_STAIRCASE_ORDER if _have_holes(solved, other) else order))
        return self._compare(solved, discretisation, solved.fields, samples, hidden, extrapolation)

    def _compare(
        self,
        solved: Result,
        coarse: Discretisation,
        values: Fields,
        samples: dict[str, tuple[Field, Field]],
        hidden: Fields,
        extrapolation: float,
    ) -> Estimate:
        storage = storage_of(next(iter(values.values())).mesh)
        weights = self._weights(storage)
        truncation = None
        if self.indicator != "richardson":
            truncation = coarse.residual({name: means for name, (means, _) in samples.items()})
        errors, parts = {}, []
        for name, (_, points) in samples.items():
            error = [extrapolation * (a - b) for a, b in zip(_arrays(values[name]), _arrays(points), strict=True)]
            compared = active_in_both(values[name], points)
            if solved.removed_mean is not None:
                error = [pad(array) for array in error]
                remove_means(compared, error)
            fill_inactive(compared, error)
            layers = self._layers(storage, solved.fields[name], name)
            if hidden:
                least = _STANDS_OUT * largest_magnitude(compared.levels, error)
                layers = [np.maximum(a, b * (b > least)) for a, b in zip(layers, _arrays(hidden[name]), strict=True)]
            errors[name] = _largest(compared, [np.maximum(abs(a), b) for a, b in zip(error, layers, strict=True)])
            roughness, rates = _local_errors(storage, error, _arrays(truncation[name]) if truncation else None)
            parts.append([_weighted(compared, arrays, weights) for arrays in (error, layers, roughness, rates)])
        if len(parts) > 1:
            for difference, *_, rates in parts:
                # Residuals of different equations have different units; their errors can be compared.
                total = float(sums(storage.levels, [(rates, None)], by_volume=False)[0])
                share = _largest(storage, difference) / (total or 1.0)
                rates[:] = [array * share for array in rates]
        difference, layers, roughness, rates = (
            [reduce(np.maximum, level) for level in zip(*kind, strict=True)] for kind in zip(*parts, strict=True)
        )
        largest = storage.comm.maxima([max(array.max() for array in arrays) for arrays in (difference, layers)])
        return Estimate(storage, errors, float(largest[0]), float(largest[1]), difference, layers, roughness, rates)

    def _weights(self, storage: Storage) -> Arrays | None:
        if self.weight.constant is not None:
            return None
        arrays = [layout.zeros() for layout in storage.layouts]
        with storage.comm.together():
            for level, array in zip(storage.levels, arrays, strict=True):
                Pointwise(level).means([self.weight], {}, [array])
        largest = largest_magnitude(storage.levels, arrays)
        if largest == 0:
            raise InputError(f"{self.weight.name} is zero in every cell; it must be positive where errors matter")
        return [array / largest for array in arrays]

    def _layers(self, storage: Storage, field: Field, name: str) -> Arrays:
        arrays = [layout.zeros() for layout in storage.layouts]
        scale = vector(field.mesh.domain.cells) // storage.layouts[0].grid.shape
        for level, block, cells, heights in missed_layers(field, self.problem.walls[name], self.order):
            np.maximum.at(arrays[level], storage.layouts[level].address(block, cells // scale), heights)
        return arrays


def _arrays(field: Field) -> Arrays:
    """The values in the layout with one ghost."""
    storage, arrays = contents(field)
    if storage.ghosts != 1:
        storage, arrays = contents(Field(field.mesh))
        copy_values(field, storage, arrays)
    return arrays


def _largest(storage: Storage, arrays: Arrays) -> float:
    return storage.comm.max(
        max(
            array.max(where=level.flags == UNCOVERED, initial=0.0)
            for level, array in zip(storage.levels, arrays, strict=True)
        )
    )


def _have_holes(*results: Result) -> bool:
    return any(has_inactive(contents(field)[0]) for result in results for field in result.fields.values())


def _weighted(storage: Storage, arrays: Arrays, weights: Arrays | None) -> Arrays:
    sizes = [np.where(level.flags == UNCOVERED, abs(a), 0.0) for level, a in zip(storage.levels, arrays, strict=True)]
    return sizes if weights is None else [size * weight for size, weight in zip(sizes, weights, strict=True)]


def _local_errors(storage: Storage, error: Arrays, truncation: Arrays | None) -> tuple[Arrays, Arrays]:
    """The error's roughness, and the truncation error times the cell volume, for which the roughness can stand in."""
    roughness, rates = [], []
    base = storage.layouts[0].grid
    for number, level in enumerate(storage.levels):
        layout, grid = level.layout, level.layout.grid
        rough, inner = layout.zeros(), layout.zeros(np.uint8)
        level.share_ghosts(error[number])
        scales = (grid.spacing[: grid.dimension].min() / grid.spacing) ** 2 * (grid.shape > 2)
        measure_roughness(layout.blocks, scales, level.flags, error[number], rough, inner)
        widths = base.shape / grid.shape
        density = rough / widths.min() ** 2 if truncation is None else truncation[number]
        # Beside a wall or another level the residual shows the change of stencil, which does little harm.
        rates.append(np.where(inner, density * widths.prod(), 0.0))
        roughness.append(rough)
    return roughness, rates
