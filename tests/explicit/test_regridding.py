"""Meshes from a user's tags, and fields that move to them."""

import gc
import weakref
from itertools import pairwise

import numpy as np
import pytest
from hierarchies import random_hierarchy_arguments
from hosts import faces
from schemes import filled, noise, noisy_faces, on_levels, patches
from scipy.ndimage import binary_dilation

from amrmg import Field, Hierarchy, InputError, Refinement


def covered(mesh):
    return [np.isfinite(each) for each in on_levels(Field(mesh))]


def spots(mesh, share, seed=0):
    return filled(mesh, lambda *points: noise(*(along + seed for along in points)) < share)


@pytest.mark.parametrize(("ghosts", "nesting"), [(1, 2), (4, 3), (7, 5)])
def test_levels_cover_the_tags_with_their_buffer_and_nest_for_the_ghosts(ghosts, nesting):
    def spot(x, y):
        return np.hypot(x - 0.02, y - 0.4) < 0.03

    state = Field(Hierarchy((0, 0), (1, 1), (32, 32), periodic=True), ghosts=ghosts)
    for count in (2, 3, 4, 4, 4):
        mesh = state.mesh.regrid(filled(state.mesh, spot), max_level=3, buffer=[0, 0, 3], min_box=2, fill=1)
        assert len(mesh.levels) == count
        before, state = state, state.moved_to(mesh)
    assert mesh is before.mesh

    def grown(mask, width):
        return binary_dilation(np.pad(mask, width, "wrap"), np.ones((3, 3)), width)[width:-width, width:-width]

    levels = covered(mesh)
    np.testing.assert_array_equal(levels[3][::2, ::2], grown(on_levels(filled(mesh, spot))[2] == 1, 3))
    for coarse, fine in pairwise(levels[1:]):
        assert coarse[grown(fine[::2, ::2], nesting)].all()
        assert not coarse[grown(fine[::2, ::2], nesting + 3)].all()
    assert len(mesh.regrid(Field(mesh), max_level=3).levels) == 1


@pytest.mark.parametrize("seed", range(12))
def test_cells_and_faces_keep_their_integrals_and_their_range(seed):
    arguments = random_hierarchy_arguments(seed)
    if seed % 4 == 1 and len(arguments["cells"]) < 3:
        arguments = {
            "lower": (0, 0),
            "upper": (1, 1),
            "cells": (12, 10),
            "coordinates": "axisymmetric",
            "ratio": (4, 2),
        }
    mesh, axes = Hierarchy(**arguments), range(len(arguments["cells"]))
    state, flux = filled(mesh, noise, lambda *at: 1.0 * (noise(*at) < 0.5), ghosts=3), noisy_faces(mesh, 2)
    flux.average_down()
    integrals, through = state.integral(), [on_levels(flux, axis=axis)[0] for axis in axes]
    for turn in range(3):
        mesh = mesh.regrid(spots(mesh, 0.02, turn), max_level=2 if len(axes) < 3 else 1, min_box=4)
        state, flux = state.moved_to(mesh), flux.moved_to(mesh)
        np.testing.assert_allclose(state.integral(), integrals, rtol=1e-14)
        assert 0 <= state.min()[1] <= state.max()[1] <= 1
        flux.average_down()
        for axis in axes:  # which also asserts that patches agree on the faces that they share
            np.testing.assert_allclose(on_levels(flux, axis=axis)[0], through[axis], atol=1e-14)


def test_a_smooth_peak_rises_only_if_asked_to_and_planes_are_exact():
    mesh = Hierarchy((0, 0), (1, 1), (25, 25))
    state = filled(mesh, lambda x, y: np.cos(3 * (x - 0.51)) * np.cos(3 * (y - 0.49)), lambda x, y: x - 2 * y)
    flux = faces(mesh, lambda x, y: x - 2 * y, lambda x, y: 3 * x + y)
    finer = mesh.regrid(Field(mesh).assign(1), max_level=1)
    assert state.moved_to(finer).max()[0] <= state.max()[0] < state.moved_to(finer, keep_peaks=True).max()[0]
    assert abs(state.moved_to(finer).component(1) - filled(finer, lambda x, y: x - 2 * y)).max() < 1e-14
    error = flux.moved_to(finer) - faces(finer, lambda x, y: x - 2 * y, lambda x, y: 3 * x + y)
    assert max(abs(each).max() for patch in patches(finer) for each in error[patch]) < 1e-14


def test_faces_keep_old_fine_values_and_make_no_new_extremes():
    old = Hierarchy((0, 0), (1, 1), (16, 16), periodic=True, refine=[Refinement(1, (0.25, 0.25), (0.5, 0.5))])
    flux = noisy_faces(old, 1)
    moved = flux.moved_to(old.regrid(Field(old).assign(1), max_level=1))
    for axis in range(2):
        before, after = (on_levels(each, axis=axis)[1] for each in (flux, moved))
        np.testing.assert_array_equal(after[np.isfinite(before)], before[np.isfinite(before)])
        assert 0 <= after.min() <= after.max() <= 1


def test_a_first_mesh_that_is_kept_holds_no_later_one():
    first = filled(Hierarchy((0, 0), (1, 1), (16, 16)), noise, ghosts=2)
    later = first.moved_to(first.mesh.regrid(spots(first.mesh, 0.02), max_level=1))
    later.fill_ghosts("even")
    storage = weakref.ref(later._storage)
    del later
    gc.collect()
    assert storage() is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tags": None}, "tags must be a Field on every rank"),
        ({"tags": Field(Hierarchy((0,), (1,), (8,)))}, "tags lives on another mesh"),
        ({"max_level": -1}, "max_level must be at least 0"),
        ({"buffer": [1]}, "one for each of the 2 levels"),
        ({"fill": 0}, "fill must be above 0"),
        ({"costs": 3}, "costs must be a Field or a function"),
        ({"costs": lambda patch: -1}, "costs must be at least 0"),
    ],
)
def test_bad_input(options, message):
    mesh = Hierarchy((0,), (1,), (8,))
    with pytest.raises(InputError, match=message):
        mesh.regrid(**{"tags": Field(mesh), "max_level": 2} | options)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_line_is_kept_on_a_hosts_tightly_nested_levels(dimension):
    old = Hierarchy([0] * dimension, [1] * dimension, [16] * dimension)
    boxes = [[([low] * dimension, [high] * dimension)] for low, high in [(0, 15), (8, 23), (18, 45)]]
    new = Hierarchy.from_boxes(old.domain, boxes, [[0]] * 3)
    moved, exact = (filled(mesh, lambda *at: 1 + sum(at)).moved_to(new) for mesh in (old, new))
    assert abs(moved - exact).max() < 1e-14


def test_a_huge_buffer_refines_everything_and_costs_alone_change_nothing():
    mesh = Hierarchy((0, 0), (1, 1), (16, 16), periodic=(True, False))
    finer = mesh.regrid(filled(mesh, lambda x, y: x + y < 0.1), max_level=1, buffer=2**63 - 1)
    assert finer.levels[1].cells == 32**2
    everywhere = Field(finer).assign(1)
    assert finer.regrid(everywhere, max_level=1, costs=everywhere) is finer
