"""A host code's view of things: its own boxes, and NumPy arrays on them."""

import numpy as np

from amrmg import Domain, FaceField, Field, Hierarchy

# Level 0 is cut at odd indices. The finer boxes are cut at odd indices too, straddle their parents, leave a gap of
# one coarse cell between them and at a wall, and are nested by one cell.
AWKWARD = [
    [((0, 0), (6, 15)), ((7, 0), (15, 8)), ((7, 9), (15, 15))],
    [((8, 8), (14, 23)), ((15, 8), (21, 23)), ((24, 2), (31, 19))],
    [((18, 18), (39, 30)), ((18, 31), (39, 35))],
]
NESTED = [[((0, 0), (15, 15))], [((8, 8), (23, 23))], [((24, 24), (39, 39))]]
CUBES = [[((0, 0, 0), (7, 7, 2)), ((0, 0, 3), (7, 7, 7))], [((4, 4, 0), (11, 8, 9)), ((4, 9, 0), (11, 11, 9))]]


def host_mesh(boxes=AWKWARD, comm=None, ratio=2, **domain):
    ranks = 1 if comm is None else comm.size
    cells = np.max([hi for _, hi in boxes[0]], axis=0) + 1
    owners = [[(number + level) % ranks for number in range(len(some))] for level, some in enumerate(boxes)]
    domain = Domain([0] * len(cells), [1] * len(cells), cells.tolist(), **domain)
    return Hierarchy.from_boxes(domain, boxes, owners, ratio=ratio, comm=comm)


def points(mesh, level, box, face_axis=None):
    """The centres of a box's cells, or of its faces normal to an axis."""
    lines = [
        (np.arange(lo, hi + 1 + (axis == face_axis)) + 0.5 * (axis != face_axis)) * mesh.levels[level].spacing[axis]
        for axis, (lo, hi) in enumerate(zip(box.lo, box.hi, strict=True))
    ]
    return np.meshgrid(*lines, indexing="ij")


def _on(function, coordinates):
    return function(*coordinates) + np.zeros(coordinates[0].shape)


def cell_arrays(mesh, function):
    return [[_on(function, points(mesh, level, box)) for box in some] for level, some in enumerate(mesh.local_boxes)]


def face_arrays(mesh, *functions):
    """One function for all axes, or one for each."""
    functions = functions * (mesh.domain.dimension // len(functions))
    return [
        [[_on(function, points(mesh, level, box, axis)) for axis, function in enumerate(functions)] for box in some]
        for level, some in enumerate(mesh.local_boxes)
    ]


def cells(mesh, function):
    return Field(mesh).load(cell_arrays(mesh, function))


def faces(mesh, *functions):
    return FaceField(mesh).load(face_arrays(mesh, *functions))


def face_error(field, *functions):
    """The largest difference on any face of any level."""
    truth, found = face_arrays(field.mesh, *functions), face_arrays(field.mesh, lambda *_: np.nan)
    field.store(found)
    pairs = zip(*([array for level in each for box in level for array in box] for each in (truth, found)), strict=True)
    return field.mesh.comm.max(np.max([abs(a - b).max() for a, b in pairs], initial=0))


def cell_error(field, function):
    """The largest difference in any uncovered cell."""
    return field.mesh.comm.max(abs(field.to_vector() - cells(field.mesh, function).to_vector()).max(initial=0))
