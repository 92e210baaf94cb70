"""The rules that every hierarchy obeys, checked cell by cell on dense masks."""

import itertools

import numpy as np
import pytest
from hierarchies import random_hierarchy_arguments

from amrmg.geometry.domain import Domain
from amrmg.mesh.hierarchy import SimulatedRanks, from_regions, simulate


def mask_of(boxes, shape):
    counts = np.zeros(shape, dtype=np.int8)
    for box in boxes:
        counts[tuple(map(slice, *box))] += 1
    assert counts.sum() == np.prod(boxes[:, 1] - boxes[:, 0], axis=1).sum(), "a box leaves the domain"
    assert counts.max() == 1, "boxes overlap"
    return counts.astype(bool)


def neighbours(mask, cells, offset, period):
    """The mask at cells + offset; false beyond a wall."""
    moved = np.where(period > 0, (cells + offset) % mask.shape, cells + offset)
    inside = ((moved >= 0) & (moved < mask.shape)).all(axis=1)
    return inside & mask[tuple(np.where(inside[:, None], moved, 0).T)]


def check_boxes(mesh):
    assert mask_of(mesh.levels[0].boxes, mesh.levels[0].shape).all()
    assert not (mesh.levels[0].boxes[:, 0] % 2).any()
    for level in mesh.levels:
        sides = level.boxes[:, 1] - level.boxes[:, 0]
        assert 1 <= sides.min() <= sides.max() <= mesh.max_box
        assert 0 <= level.owners.min() <= level.owners.max() < mesh.comm.size
    for coarse, fine in itertools.pairwise(mesh.levels):
        assert not (fine.boxes % fine.ratio).any()
        parents = coarse.boxes[fine.parents] * fine.ratio
        assert (parents[:, 0] <= fine.boxes[:, 0]).all()
        assert (parents[:, 1] >= fine.boxes[:, 1]).all()


def check_surroundings(coarse, fine, dimension):
    present, covered = mask_of(coarse.boxes, coarse.shape), mask_of(fine.boxes // fine.ratio, coarse.shape)
    period, units, footprint = coarse.period, np.eye(3, dtype=int), np.argwhere(covered)
    missing, free = ~present, present & ~covered
    for offset in itertools.product(range(-2, 3), repeat=dimension):
        assert not neighbours(missing, footprint, offset @ units[:dimension], period).any(), "not nested"

    candidates = np.argwhere(free)
    for normal, sign in itertools.product(range(dimension), (-1, 1)):
        beside = candidates[neighbours(covered, candidates, sign * units[normal], period)]
        tangents = [axis for axis in range(dimension) if axis != normal and coarse.shape[axis] >= 3]
        for axis in tangents:
            far_below, below, above, far_above = (
                neighbours(free, beside, step * units[axis], period) for step in (-2, -1, 1, 2)
            )
            assert (far_below & below | below & above | above & far_above).all(), "squeezed"
        if len(tangents) == 2:
            steps = itertools.product((-2, -1, 1, 2), repeat=2)
            off_axis = [neighbours(free, beside, step @ units[tangents], period) for step in steps]
            assert np.any(off_axis, axis=0).all(), "no cell for the cross term"


def check_rules(mesh):
    check_boxes(mesh)
    for coarse, fine in itertools.pairwise(mesh.levels):
        check_surroundings(coarse, fine, mesh.domain.dimension)


@pytest.mark.parametrize("seed", range(60))
def test_random_refinements_are_covered_and_obey_the_rules(seed):
    arguments = random_hierarchy_arguments(seed)
    mesh = simulate(1 + seed % 4, **arguments)
    check_rules(mesh)
    for request in arguments["refine"]:
        level = mesh.levels[request.level]
        spans = []
        for axis, origin in enumerate(mesh.domain.lower):
            ends = (np.array([request.lower[axis], request.upper[axis]]) - origin) / level.spacing[axis]
            span, size = np.arange(*ends.round().astype(int)), level.shape[axis]
            spans.append(span % size if level.period[axis] else span[(span >= 0) & (span < size)])
        assert mask_of(level.boxes, level.shape)[np.ix_(*spans)].all()


@pytest.mark.parametrize("seed", range(80))
def test_scattered_cells_with_any_ratio_obey_the_rules(seed):
    rng = np.random.default_rng(seed)
    dimension = 2 + seed % 2
    cells, ratio = np.ones((2, 3), dtype=int)
    cells[:dimension] = rng.choice([1, 2, 3, 5, 8, 11, 14], dimension)
    ratio[:dimension] = rng.permutation([2, *rng.choice([1, 2, 4], dimension - 1)])
    domain = Domain([0] * dimension, [1] * dimension, cells[:dimension], periodic=rng.random(dimension) < 0.4)
    regions = []
    for level in range(1, rng.integers(2, 4)):
        starts = rng.integers(0, cells * ratio**level, (rng.integers(1, 14), 3))
        regions.append(np.stack([starts, starts + rng.integers(1, 5, starts.shape)], axis=1))
    mesh = from_regions(domain, regions, ratio=ratio[:dimension], max_box=8, comm=SimulatedRanks(1))
    check_rules(mesh)
    for level, region in zip(mesh.levels[1:], regions, strict=True):
        assert mask_of(level.boxes, level.shape)[tuple(region[:, 0].T)].all()


@pytest.mark.parametrize(
    ("periodic", "wanted", "expected"),
    [
        (False, ["..##..##..."], ["..######..."]),
        (False, ["..##...##.."], ["..##...##.."]),
        (False, [".##...####."], ["###...#####"]),
        (True, [".##....###."], ["###....####"]),
        (False, ["...##...", "...##...", "......##"], ["...##...", "...##...", "......##"]),
        (False, ["..###...", "..###...", "........"], ["..###...", "..###...", "........"]),
        (False, ["..###...", "#####...", "#####..."], ["#####...", "#####...", "#####..."]),
    ],
)
def test_only_squeezed_cells_are_added(periodic, wanted, expected):
    def picture(rows):
        return np.pad([[mark == "#" for mark in row] for row in rows], ((4, 4), (0, 0))).T[:, :, None]

    starts, shape = np.argwhere(picture(wanted)), picture(wanted).shape
    region = np.stack([starts, starts + 1], axis=1) * [2, 2, 1]
    mesh = from_regions(Domain((0, 0), (1, 1), shape[:2], periodic=periodic), [region], comm=SimulatedRanks(1))
    np.testing.assert_array_equal(mask_of(mesh.levels[1].boxes // [2, 2, 1], shape), picture(expected))
