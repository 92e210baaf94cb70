"""What a hierarchy shows its users, and what it refuses."""

import numpy as np
import pytest

from amrmg.errors import InputError
from amrmg.geometry.box import Box
from amrmg.geometry.domain import Domain
from amrmg.mesh.hierarchy import Hierarchy, from_regions, simulate
from amrmg.mesh.refinement import Refinement

SQUARE = {"lower": (0, 0), "upper": (1, 1), "cells": (10, 10)}


def nested_cubes(size):
    refine = [Refinement(1, (0.25,) * 3, (0.75,) * 3), Refinement(2, (0.375,) * 3, (0.625,) * 3)]
    return {"lower": (0, 0, 0), "upper": (1, 1, 1), "cells": (size,) * 3, "refine": refine}


def boxes_of(level):
    return {patch.box for patch in level.patches}


def test_levels_describe_their_grids():
    mesh = Hierarchy((1, 0), (3, 1), (8, 5), periodic=(False, True), ratio=4, refine=[Refinement(1, (2, 0), (3, 0.2))])
    base, fine = mesh.levels
    assert (base.ratio.tolist(), fine.ratio.tolist()) == ([1, 1, 1], [4, 4, 1])
    assert (fine.shape.tolist(), fine.period.tolist()) == ([32, 20, 1], [0, 20, 0])
    assert fine.spacing.tolist() == [1 / 16, 1 / 20, 1]
    assert (base.cells, fine.cells, mesh.cells) == (40, 64, 104)
    x, y = fine.patches[0].centres()
    np.testing.assert_allclose(x, 2 + (np.arange(16)[:, None] + 0.5) / 16)
    np.testing.assert_allclose(y, (np.arange(4)[None, :] + 0.5) / 20)
    assert str(mesh).splitlines() == [
        "104 cells in 2 levels on 1 rank",
        "level     grid  boxes  cells  imbalance",
        "    0    8 x 5      1     40       1.00",
        "    1  32 x 20      1     64       1.00",
    ]


def test_patches_know_their_relatives_and_owners():
    mesh = simulate(3, rank=1, **nested_cubes(16), max_box=8)
    for level, finer in zip(mesh.levels, [*mesh.levels[1:], None], strict=True):
        assert level.local_patches == tuple(patch for patch in level.patches if patch.owner == 1)
        assert level.imbalance == 3 * 3 / 8
        for patch in level.patches:
            assert (patch.parent is None) == (level.index == 0)
            assert patch.children == tuple(child for child in (finer.patches if finer else ()) if child.parent == patch)


def test_a_hierarchy_cannot_be_changed():
    mesh = Hierarchy(**SQUARE)
    for target, name in ((mesh, "levels"), (mesh.levels[0], "boxes"), (mesh.levels[0].patches[0], "index")):
        with pytest.raises(AttributeError):
            setattr(target, name, None)
    with pytest.raises(ValueError, match="read-only"):
        mesh.levels[0].owners[0] = 1


@pytest.mark.parametrize(
    ("lower", "upper", "periodic", "expected"),
    [
        ((0.1 + 0.2, 0.7 - 0.4), (0.1 * 6, 0.1 * 7), False, {Box((6, 6), (11, 13))}),
        ((0.29, 0.31), (0.61, 0.69), False, {Box((4, 6), (13, 13))}),
        ((0.5, 1 - 1e-12), (0.5 + 1e-12, 1), False, {Box((10, 18), (11, 19))}),
        ((-1e308, 0.8), (0.2, 1e308), False, {Box((0, 16), (3, 19))}),
        ((0.9, 0.4), (1.2, 0.5), True, {Box((18, 8), (19, 9)), Box((0, 8), (3, 9))}),
        ((-1e308, 0.4), (0.1, 0.5), True, {Box((0, 8), (19, 9))}),
    ],
)
def test_regions_are_rounded_out_then_clipped_or_wrapped(lower, upper, periodic, expected):
    assert boxes_of(Hierarchy(**SQUARE, periodic=periodic, refine=[Refinement(1, lower, upper)]).levels[1]) == expected


def test_overlaps_are_merged_and_missing_levels_are_made():
    halves = [Refinement(2, (0.4, 0.4), (0.55, 0.6)), Refinement(2, (0.45, 0.4), (0.6, 0.6))]
    mesh = Hierarchy(**SQUARE, refine=halves)
    assert [boxes_of(level) for level in mesh.levels[1:]] == [{Box((6, 6), (13, 13))}, {Box((16, 16), (23, 23))}]


def test_twenty_levels_at_a_wall_stay_small():
    mesh = simulate(2, lower=[0], upper=[1], cells=[16], refine=[Refinement(20, [0], [1e-6])])
    assert len(mesh.levels) == 21
    assert mesh.cells < 200


def test_empty_finest_regions_make_no_levels():
    assert len(from_regions(Domain(**SQUARE), [np.empty((0, 2, 3), dtype=int)]).levels) == 1


@pytest.mark.parametrize(("ranks", "boxes"), [(1, 1), (2, 64), (8, 64), (9, 512), (64, 512), (4096, 4096)])
def test_default_boxes_are_the_largest_that_give_each_rank_eight(ranks, boxes):
    mesh = simulate(ranks, lower=(0, 0, 0), upper=(1, 1, 1), cells=(128, 128, 128))
    assert len(mesh.levels[0].boxes) == boxes
    assert mesh.levels[0].imbalance <= 1.1


@pytest.mark.parametrize("partitioner", ["metis", "curve"])
@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_given_max_box_the_boxes_do_not_depend_on_the_rank_count(ranks, partitioner):
    alone, shared = (simulate(count, **nested_cubes(32), max_box=8, partitioner=partitioner) for count in (1, ranks))
    for one, many in zip(alone.levels, shared.levels, strict=True):
        np.testing.assert_array_equal(one.boxes, many.boxes)
        assert many.imbalance <= 1.1


@pytest.mark.parametrize("ranks", [2, 8])
def test_children_stay_with_their_parents_where_they_can(ranks):
    for level in simulate(ranks, **nested_cubes(32), max_box=8).levels[1:]:
        assert all(patch.owner == patch.parent.owner for patch in level.patches)


def test_children_follow_a_parent_that_is_split_for_balance():
    mesh = simulate(12, lower=[0], upper=[1], cells=[97 * 8], max_box=8, refine=[Refinement(1, [0], [1])])
    assert len(mesh.levels[0].boxes) > 97
    assert max(level.imbalance for level in mesh.levels) <= 1.1
    for patch in mesh.levels[1].patches:
        assert patch.parent.box.lo[0] <= patch.box.lo[0] // 2 <= patch.box.hi[0] // 2 <= patch.parent.box.hi[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(({"ratio": ratio}, "ratio must be 2 or 4") for ratio in (1, 3, 2.0, True, "2")),
        ({"max_box": 1}, "max_box must be at least 2"),
        ({"max_box": 2, "ratio": 4}, "max_box must be at least the ratio"),
        ({"max_box": 8.5}, "max_box must be a whole number"),
        ({"partitioner": "metiss"}, "partitioner .* did you mean 'metis'"),
        ({"cells": (0, 4)}, "cells must be at least 1"),
        ({"refine": [{"level": 1}]}, "refine must be a list of Refinement"),
        ({"refine": Refinement(1, (0, 0), (1, 1))}, "refine must be a list"),
        ({"refine": [Refinement(1, [0], [1])]}, r"refine\[0\] needs corners with 2 entries"),
        ({"refine": [Refinement(1, (1, 0), (2, 1))]}, r"refine\[0\] lies outside the domain: along x"),
        ({"refine": [Refinement(28, (0, 0), (1e-9, 1e-9))]}, "refine: level 28 .* 32-bit"),
        ({"lower": (1e15, 0), "upper": (1e15 + 1, 1)}, "cells: .* too small to tell apart"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Hierarchy(**SQUARE | changes)


@pytest.mark.parametrize(
    "arguments", [(0, [0], [1]), (1.5, [0], [1]), (1, [1], [0]), (1, [0], [0]), (1, [0], [1, 1]), (1, [0], [np.nan])]
)
def test_bad_refinements_are_refused(arguments):
    with pytest.raises(InputError, match="refine"):
        Refinement(*arguments)


def test_a_max_box_beyond_any_integer_type_means_no_limit():
    assert len(simulate(2, **SQUARE, max_box=10**30).levels[0].boxes) == 1
