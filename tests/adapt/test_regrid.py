"""Clustering, regridding and migration on random tags."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import amrmg
from amrmg.amr.clustering import cluster
from amrmg.amr.regrid import regions_of, regrid
from amrmg.fields.field import contents
from amrmg.fields.moving import migrate
from amrmg.geometry.algebra import subtract, wrap
from amrmg.geometry.boxes import grow, list_cells, volumes
from amrmg.mesh.nesting import nest

MESHES = {
    "1d": {"lower": [0], "upper": [1], "cells": [37], "ratio": 4},
    "sphere": {"lower": [0], "upper": [1], "cells": [20], "coordinates": "spherical"},
    "periodic": {"lower": [0, 0], "upper": [1, 1], "cells": [22, 17], "periodic": [True, False], "max_box": 8},
    "pipe": {"lower": [0, 0], "upper": [1, 1], "cells": [16, 24], "coordinates": "axisymmetric", "ratio": [2, 1]},
    "3d": {"lower": [0, 0, 0], "upper": [1, 1, 1], "cells": [12, 10, 14], "periodic": [False, False, True]},
}


def patches(mesh):
    return [patch for level in mesh.levels for patch in level.local_patches]


def sampled(mesh, function):
    field = amrmg.Field(mesh)
    for patch in patches(mesh):
        field[patch] = function(*patch.centres())
    return field


def tags_where(mesh, test):
    return [array != 0 for array in contents(sampled(mesh, test))[1]]


def ball(centre, radius):
    return lambda *x: sum((along - middle) ** 2 for along, middle in zip(x, centre, strict=False)) < radius**2


@given(st.integers(0, 10**6), st.integers(1, 3), st.floats(0.3, 1))
@settings(max_examples=30, deadline=None)
def test_clusters_are_disjoint_full_enough_and_cover_every_tile(seed, dimension, fill):
    tagged = np.random.default_rng(seed).random([9] * dimension + [1] * (3 - dimension)) < 0.3
    covered = np.zeros(tagged.shape, dtype=int)
    for low, high in cluster(np.argwhere(tagged), fill):
        box = tuple(map(slice, low, high))
        covered[box] += 1
        assert tagged[box].mean() >= fill - 1e-12
    assert covered.max() <= 1
    assert covered[tagged].all()


def test_an_l_shape_becomes_two_boxes_and_distant_tiles_cost_nothing():
    corner = list_cells(np.array([[[0, 0, 0], [12, 4, 1]], [[0, 4, 0], [4, 12, 1]]]))[0]
    assert sorted(volumes(cluster(corner, 0.9))) == [32, 48]
    assert len(cluster(np.array([[0, 0, 0], [2**29, 2**29, 2**29]]), 0.7)) == 2


@pytest.mark.parametrize("name", MESHES)
@given(seed=st.integers(0, 10**6), buffer=st.integers(0, 2), halvable=st.booleans())
@settings(max_examples=4, deadline=None)
def test_tags_are_covered_levels_nest_and_integrals_survive(name, seed, buffer, halvable):
    random = np.random.default_rng(seed)
    mesh = amrmg.Hierarchy(**MESHES[name])
    for _ in range(3):
        field = sampled(mesh, lambda *x: 1 + random.random(np.broadcast(*x).shape))
        inside = ball(random.random(3), 0.15)
        new = regrid(mesh, tags_where(mesh, inside), max_level=2, buffer=buffer, min_box=4, halvable=halvable)
        assert len(new.levels) <= min(len(mesh.levels) + 1, 3)
        for patch in (patch for patch in patches(mesh) if patch.level < 2):
            level = mesh.levels[patch.level]
            cells = np.argwhere(inside(*patch.centres()))
            cells = np.pad(cells, [(0, 0), (0, 3 - cells.shape[1])]) + level.boxes[patch.index, 0]
            wanted = wrap(grow(np.stack([cells, cells + 1], axis=1), buffer), level.shape, level.period)
            assert not len(wanted) or not len(subtract(wanted * mesh.ratio, new.levels[patch.level + 1].boxes)[0])
        nested = nest(new.domain, new.ratio, regions_of(new))
        assert [volumes(region).sum() for region in nested] == [level.cells for level in new.levels]
        for coarse, fine in zip(new.levels, new.levels[1:], strict=False):
            holders = coarse.boxes[fine.parents] * new.ratio
            assert ((holders[:, 0] <= fine.boxes[:, 0]) & (fine.boxes[:, 1] <= holders[:, 1])).all()
        (moved,), sent = migrate([field], new)
        assert moved.integral() == pytest.approx(field.integral(), rel=2e-15)
        assert sent == 0
        mesh = new


def test_levels_come_and_go_and_an_unchanged_mesh_is_the_same_object():
    base = mesh = amrmg.Hierarchy((0, 0), (1, 1), (32, 32))
    for count in (2, 3, 3):
        mesh = regrid(mesh, tags_where(mesh, ball((0.4, 0.5), 0.1)), max_level=2)
        assert len(mesh.levels) == count
    assert regrid(mesh, tags_where(mesh, ball((0.4, 0.5), 0.1)), max_level=2) is mesh
    nothing = tags_where(mesh, lambda x, y: x > 2)
    assert regrid(mesh, nothing, max_level=2).cells == base.cells
    assert regrid(mesh, nothing, max_level=2, keep=regions_of(mesh)[:1]).cells == base.cells + mesh.levels[1].cells


def test_only_groups_that_touch_a_seed_are_refined():
    mesh = amrmg.Hierarchy((0, 0), (1, 1), (64, 64))
    left, right = ball((0.2, 0.5), 0.15), ball((0.8, 0.5), 0.1)
    tags, seeds = tags_where(mesh, lambda *x: left(*x) | right(*x)), tags_where(mesh, ball((0.2, 0.5), 0.02))
    found = regrid(mesh, tags, seeds=seeds, max_level=1)
    assert np.array_equal(found.levels[1].boxes, regrid(mesh, tags_where(mesh, left), max_level=1).levels[1].boxes)


def test_new_cells_are_fifth_order_and_old_ones_keep_their_bits():
    def wave(x, y):
        return np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y)

    errors = []
    for size in (16, 32):
        old, new = (
            amrmg.Hierarchy((0, 0), (1, 1), (size, size), periodic=True, refine=[amrmg.Refinement(1, (0, 0), (top, 1))])
            for top in (0.25, 1)
        )
        truth = sampled(new, wave)
        (moved,), _ = migrate(migrate([truth], old)[0], new)
        error = abs(moved[new.levels[1].patches[0]] - truth[new.levels[1].patches[0]])
        assert not error[: size // 2].any()
        errors.append(error.max())
    assert 4.7 < np.log2(errors[0] / errors[1]) < 5.3


def test_migration_refuses_another_domain():
    with pytest.raises(amrmg.InputError, match="same domain"):
        migrate([amrmg.Field(amrmg.Hierarchy([0], [1], [8]))], amrmg.Hierarchy([0], [2], [8]))
