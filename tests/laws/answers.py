"""A result, gathered from all ranks and brought back to the problem's own frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from laws.problem import evaluate

_INDEX_BITS = 19


@dataclass
class Answer:
    """One entry for each uncovered cell or node outside any hole, in the order of `keys`, which name the cells."""

    keys: np.ndarray
    centres: dict
    volumes: np.ndarray
    finest_spacing: float
    values: dict
    extremes: dict  # as the fields report them
    steps: int
    first: "Answer | None" = None  # the initial state
    meshes: tuple = ()  # the cells of each mesh that a run passed through
    times: Sequence[float] = ()  # at which its steps ended, as parts of the last
    books: Mapping | None = None  # as the result has them, in the frame of the run

    def evaluate(self, formula, **more):
        return evaluate(formula, **self.centres, **self.values, **more)

    def integral(self, formula):
        return float(np.sum(self.evaluate(formula) * self.volumes))

    def size(self, name):
        """The data are of size 1, and rise from 0."""
        return max(1.0, float(np.abs(self.values[name]).max()))


def gather(result, problem, frame):
    grid, axes = problem.grid, range(problem.grid.dimension)
    on_nodes = grid.centering == "node"
    levels, indices, values = _uncovered(result)
    counts = [grid.cells[axis] * grid.ratio[axis] ** levels for axis in axes]
    indices = [indices[frame.places[axis]] for axis in axes]
    for axis in frame.mirrored:
        indices[axis] = counts[axis] - indices[axis] - (not on_nodes)
    keys, volumes, centres = levels, 1.0, {}
    for axis in axes:
        spacing = grid.length(axis) / counts[axis]
        start = grid.lower[axis] + indices[axis] * spacing
        keys = keys << _INDEX_BITS | indices[axis]
        volumes = volumes * grid.measure(axis, start, start + spacing)
        centres[grid.axes[axis]] = start if on_nodes else start + spacing / 2
    _, kept = np.unique(keys, return_index=True)
    if problem.hole:
        kept = kept[~evaluate(problem.hole, **centres)[kept]]

    def restored(name, numbers):
        return np.asarray(numbers) / frame.size_of(name) - frame.offset

    return Answer(
        keys[kept],
        {name: along[kept] for name, along in centres.items()},
        volumes[kept],
        min(grid.length(axis) / counts[axis].max() for axis in axes),
        {name: restored(name, values[name][kept]) for name in values},
        {name: np.sort(restored(name, (field.min(), field.max()))) for name, field in result.fields.items()},
        result.steps or 0,
        books=getattr(result, "books", None),
    )


def cells_of(mesh, problem, frame):
    """A fingerprint of the refined places: for each level, the count of cells and the sums of their indices."""
    grid, figures = problem.grid, []
    for level in mesh.levels:
        figures.append(level.cells)
        for axis in range(grid.dimension):
            place, last = frame.places[axis], grid.cells[axis] * grid.ratio[axis] ** level.index - 1
            total = sum(each.box.cells * (each.box.lo[place] + each.box.hi[place]) / 2 for each in level.patches)
            figures.append(last * level.cells - total if axis in frame.mirrored else total)
    return figures


def _uncovered(result):
    """The level, the indices by axis and the values by name of every uncovered cell, on every rank."""
    mesh, places, values = result.solution.mesh, [], []
    for level in mesh.levels:
        for patch in level.local_patches:
            mask = result.solution.uncovered(patch)
            indices = np.argwhere(mask) + patch.box.lo
            places.append(np.column_stack([np.full(len(indices), level.index), indices]))
            values.append(np.column_stack([field[patch][mask] for field in result.fields.values()]))
    places, values = (
        np.concatenate([piece for pieces in mesh.comm.allgather(own) for piece in pieces]).T for own in (places, values)
    )
    return places[0], places[1:], dict(zip(result.fields, values, strict=True))
