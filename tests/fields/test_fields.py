"""Fields, their reductions, and transfers between levels."""

import math

import numpy as np
import pytest
from composite import as_vector, by_cell, field_of, local_patches, random_field
from hierarchies import random_hierarchy_arguments
from robustness import nested

from amrmg import Field, Hierarchy, InputError
from amrmg.fields.field import contents
from amrmg.parallel.compilation import load_kernels


@pytest.mark.parametrize("seed", range(9))
def test_reductions_use_each_uncovered_cell_once(seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed))
    field = random_field(mesh)
    values = by_cell(field)
    volumes = [math.prod(level.spacing[: mesh.domain.dimension]) for level in mesh.levels]
    assert (field.min(), field.max()) == (min(values.values()), max(values.values()))
    integral = math.fsum(value * volumes[level] for (level, _), value in values.items())
    assert field.integral() == pytest.approx(integral, rel=0, abs=1e-16)
    volume = np.subtract(mesh.domain.upper, mesh.domain.lower).prod()
    assert field_of(mesh, lambda *_: 1).integral() == pytest.approx(volume, rel=1e-14)


@pytest.mark.parametrize(("coordinates", "cells", "volume"), [("axisymmetric", (8, 8), 1), ("spherical", (8,), 4 / 3)])
def test_volumes_in_curved_coordinates(coordinates, cells, volume):
    mesh = Hierarchy(**nested(cells, coordinates=coordinates))
    assert field_of(mesh, lambda *_: 1).integral() == pytest.approx(np.pi * volume, rel=1e-14)


def test_extremes_do_not_swallow_nan():
    field = field_of(Hierarchy(**nested((8, 8))), lambda x, y: np.where(x + y > 1.8, np.nan, x))
    assert np.isnan([field.min(), field.max()]).all()


def test_a_copy_is_independent_and_foreign_patches_are_refused():
    mesh, other = Hierarchy(**nested((8, 8))), Hierarchy(**nested((4, 4)))
    field = Field(mesh)
    copy = field.copy()
    copy[mesh.levels[1].patches[0]] = 2
    assert (field.max(), copy.max()) == (0, 2)
    with pytest.raises(InputError, match="its own mesh"):
        field[other.levels[0].patches[0]]


@pytest.mark.parametrize("seed", range(9))
def test_restriction_keeps_the_integral(seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed))
    field = random_field(mesh)
    storage, arrays = contents(field)
    for number, transfer in reversed(list(enumerate(storage.transfers))):
        transfer.restrict(arrays[number + 1], arrays[number])
    base = mesh.levels[0]
    total = sum(field[patch].sum() for patch in base.patches) * math.prod(base.spacing[: mesh.domain.dimension])
    assert total == pytest.approx(field.integral(), rel=0, abs=1e-14)


@pytest.mark.parametrize("seed", range(9))
def test_interpolation_reproduces_quadratics(seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed) | {"periodic": False})
    load_kernels(mesh.comm, ["interpolate"])
    expected = field_of(mesh, lambda *point: (1 + sum(point)) * (point[0] - 2 * point[-1]))
    field = expected.copy()
    for patch in local_patches(mesh):
        field[patch] *= patch.level == 0
    storage, arrays = contents(field)
    for number, transfer in enumerate(storage.transfers):
        transfer.interpolate(arrays[number], arrays[number + 1])
    np.testing.assert_allclose(as_vector(field), as_vector(expected), rtol=0, atol=1e-12)
