"""Box search against comparing every pair."""

import itertools

import numpy as np
import pytest

from amrmg.geometry.boxes import grow, list_cells, no_boxes, whole
from amrmg.geometry.search import overlaps, periodic_overlaps


def scattered(rng, count, span, longest, shortest=1):
    starts = rng.integers(-span, span, (count, 3))
    return np.stack([starts, starts + rng.integers(shortest, np.add(longest, 1), (count, 3))], axis=1)


def all_pairs(a, b):
    return (np.maximum(a[:, None, 0], b[:, 0]) < np.minimum(a[:, None, 1], b[:, 1])).all(axis=2).nonzero()


@pytest.mark.parametrize("counts", [(0, 0), (0, 500), (500, 0), (5, 7), (3, 2000), (2000, 3), (700, 600)])
@pytest.mark.parametrize("offset", [0, 2**40])
def test_overlaps_match_all_pairs_with_empty_and_inverted_boxes(counts, offset):
    rng = np.random.default_rng(sum(counts))
    a, b = (scattered(rng, count, 20, 12, shortest=-1) + offset for count in counts)
    np.testing.assert_array_equal(overlaps(a, b), all_pairs(a, b))


@pytest.mark.parametrize("seed", range(3))
def test_overlaps_of_very_mixed_sizes_and_shapes(seed):
    rng = np.random.default_rng(seed)
    kinds = [(20, 3), (2**40, 2**39), (2**20, 2**18), (50, (2**30, 2, 2)), (50, (2, 900, 900))]
    a, b = (rng.permutation(np.concatenate([scattered(rng, 250, *kind) for kind in kinds])) for _ in range(2))
    np.testing.assert_array_equal(overlaps(a, b), all_pairs(a, b))


def test_a_cluster_of_small_boxes_among_huge_ones_is_not_compared_pair_by_pair():
    cells, _ = list_cells(whole([40, 40, 40]))
    small = np.stack([cells, cells + 1], axis=1)
    boxes = np.concatenate([small, (small + 1) * 2**30])
    np.testing.assert_array_equal(overlaps(boxes, boxes), [np.arange(len(boxes))] * 2)


def test_each_tile_of_a_grid_meets_its_neighbours():
    cells, _ = list_cells(whole([24, 24, 24]))
    tiles = 8 * np.stack([cells, cells + 1], axis=1)
    ia, ib = overlaps(grow(tiles, [1, 1, 1]), tiles)
    assert len(ia) == (3 * 24 - 2) ** 3
    assert np.abs(cells[ia] - cells[ib]).max() == 1


@pytest.mark.parametrize("shape", [(1, 2, 1), (2, 5, 3), (16, 9, 12)])
@pytest.mark.parametrize("periodic", [(0, 0, 0), (1, 0, 0), (0, 1, 1), (1, 1, 1)])
def test_periodic_overlaps_match_trying_every_shift(shape, periodic):
    rng = np.random.default_rng(1)
    period = np.multiply(shape, periodic)
    starts = rng.integers(0, shape, (12, 3))
    b = np.stack([starts, rng.integers(starts, shape) + 1], axis=1)
    a = scattered(rng, 10, 2, 4, shortest=0)
    expected = []
    for shift in itertools.product(*(range(-4 * size, 5 * size, size) if size else [0] for size in period)):
        expected += [(i, j, *shift) for i, j in zip(*all_pairs(a, b + shift), strict=True)]
    found = np.column_stack(periodic_overlaps(a, b, period))
    assert list(map(tuple, found)) == sorted(expected)


def test_periodic_overlaps_of_nothing():
    ia, ib, shift = periodic_overlaps(no_boxes(), whole([4, 4, 4]), [4, 0, 0])
    assert (ia.shape, ib.shape, shift.shape) == ((0,), (0,), (0, 3))
