"""Fields and small explicit schemes for the tests of the framework."""

import numpy as np

import amrmg


def patches(mesh):
    return [patch for level in mesh.levels for patch in level.local_patches]


def filled(mesh, *functions, ghosts=1):
    """Of the coordinates. One function gives a Field without components."""
    field = amrmg.Field(mesh, components=len(functions) if len(functions) > 1 else None, ghosts=ghosts)
    for number, function in enumerate(functions):
        part = field.component(number) if field.components else field
        for patch in patches(mesh):
            part[patch] = function(*patch.centres())
    return field


def padded_centres(mesh, patch, ghosts):
    spacing, box = mesh.levels[patch.level].spacing, patch.box
    along = (
        low + (np.arange(box.lo[axis] - ghosts, box.hi[axis] + 1 + ghosts) + 0.5) * spacing[axis]
        for axis, low in enumerate(mesh.domain.lower)
    )
    return np.meshgrid(*along, indexing="ij", sparse=True)


def noise(*points):
    """Between 0 and 1, and as rough as can be, but a function of the place alone."""
    return sum((1234.5 + 777.7 * axis) * along * (along + 7) for axis, along in enumerate(points)) % 1


def noisy_faces(mesh, components):
    """Periodic where the domain is."""

    def set_values(block, values):
        for axis, array in enumerate(values):
            inside = [
                np.where(periodic & np.isclose(along, high), low, along)
                for along, periodic, low, high in zip(block.faces(axis), *ends, strict=True)
            ]
            array[...] = noise(*inside)[..., None] * np.arange(1, components + 1)

    field, ends = (
        amrmg.FaceField(mesh, components=components),
        (mesh.domain.periodic, mesh.domain.lower, mesh.domain.upper),
    )
    amrmg.for_each_block(set_values, field)
    return field


def on_levels(field, ghosts=0, axis=None):
    """On every rank, one array for each level's whole grid, with NaN where it has nothing.

    A place that several patches hold must have the same bits in all.
    """
    mesh, dimension = field.mesh, field.mesh.domain.dimension
    own = [
        (each.level, each.box.lo, field.padded(each, ghosts) if axis is None else field[each][axis])
        for each in patches(mesh)
    ]
    further, last = 2 * ghosts + (np.arange(dimension) == axis), [field.components] if field.components else []
    found = [np.full([*(level.shape[:dimension] + further), *last], np.nan) for level in mesh.levels]
    for level, first, values in (each for theirs in mesh.comm.allgather(own) for each in theirs):
        place = found[level][tuple(slice(low, low + size) for low, size in zip(first, values.shape, strict=False))]
        assert ((place == values) | np.isnan(place)).all()
        place[...] = values
    return found


def bits(field, ghosts=0, axis=None):
    return [each.tobytes() for each in on_levels(field, ghosts, axis)]


def beside(block, u, axis, shift):
    """The cells `shift` further along than the one above each face across an axis."""
    spans = list(block.inside)
    spans[axis] = slice(block.ghosts + shift, block.ghosts + shift + block.shape[axis] + 1)
    return u[tuple(spans)]


def diffusion_and_drift(block, time, dt, u, out):
    """First order, and stable while dt is under a twelfth of the least spacing. It needs one ghost."""
    for axis, flux in enumerate(out):
        below, above = beside(block, u, axis, -1), beside(block, u, axis, 0)
        flux[...] = 0.25 * (below * below + above * above) - (above - below)


def fromm(block, time, dt, u, out):
    """At speed 1 along x."""
    far, near, next_one = (beside(block, u, 0, shift) for shift in (-2, -1, 0))
    out[0][...] = near + (1 - dt / block.spacing[0]) * (next_one - far) / 4


def in_a_box(domain):
    """The same, with nothing through the walls."""

    def fluxes(block, time, dt, u, out):
        diffusion_and_drift(block, time, dt, u, out)
        for axis, flux in enumerate(out):
            if not domain.periodic[axis]:
                index = block.start[axis] + np.arange(block.shape[axis] + 1)
                count = round((domain.upper[axis] - domain.lower[axis]) / block.spacing[axis])
                flux.swapaxes(0, axis)[index % count == 0] = 0

    return fluxes
