"""Box algebra against dense masks."""

import itertools

import numpy as np
import pytest

from amrmg.errors import InputError
from amrmg.geometry.algebra import disjoint, merge, subtract, union, wrap
from amrmg.geometry.box import Box
from amrmg.geometry.boxes import coarsen, extents, grow, list_cells, no_boxes, refine, volumes, whole
from amrmg.geometry.cutting import chop, halve

SHAPE = (14, 11, 9)


def scattered(rng, count, longest=6):
    starts = rng.integers(0, SHAPE, (count, 3))
    return np.stack([starts, np.minimum(starts + rng.integers(0, longest + 1, (count, 3)), SHAPE)], axis=1)


def window(box):
    return tuple(map(slice, *box))


def cover_counts(boxes, shape=SHAPE):
    counts = np.zeros(shape, dtype=int)
    for box in boxes:
        counts[window(box)] += 1
    return counts


def unit_tiles(shape):
    cells = np.argwhere(np.ones(shape))
    return np.stack([cells, cells + 1], axis=1)


def test_coarsening_rounds_outward_on_both_sides_of_zero():
    box = np.array([[[-3, 4, 0], [5, 8, 1]]])
    assert coarsen(box, [2, 4, 1]).tolist() == [[[-2, 1, 0], [3, 2, 1]]]
    assert refine(box, [2, 4, 1]).tolist() == [[[-6, 16, 0], [10, 32, 1]]]
    assert volumes(grow(box, [-5, -3, 0])).tolist() == [0]


def test_cells_are_listed_with_x_fastest():
    cells, origin = list_cells(np.array([[[0, 0, 0], [0, 5, 5]], [[1, 2, 3], [3, 5, 5]]]))
    assert cells.tolist() == [[i, j, k] for k in (3, 4) for j in (2, 3, 4) for i in (1, 2)]
    assert set(origin) == {1}


@pytest.mark.parametrize(("count_a", "count_b"), [(0, 3), (3, 0), (1, 1), (8, 8), (10, 120)])
def test_subtract_leaves_exactly_the_uncovered_cells_of_each_box(count_a, count_b):
    rng = np.random.default_rng(count_a + count_b)
    a, b = scattered(rng, count_a, longest=14), scattered(rng, count_b, longest=4)
    pieces, origin = subtract(a, b)
    assert (extents(pieces) > 0).all()
    assert (np.diff(origin) >= 0).all()
    for index, box in enumerate(a):
        expected = cover_counts([box]) * (cover_counts(b) == 0)
        np.testing.assert_array_equal(cover_counts(pieces[origin == index]), expected)


@pytest.mark.parametrize("count", [0, 1, 5, 80])
def test_disjoint_gives_shared_cells_to_the_earliest_box(count):
    boxes = scattered(np.random.default_rng(count), count)
    expected, found = np.full(SHAPE, -1), np.full(SHAPE, -1)
    for index in reversed(range(count)):
        expected[window(boxes[index])] = index
    pieces, origin = disjoint(boxes)
    for piece, index in zip(pieces, origin, strict=True):
        found[window(piece)] = index
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(cover_counts(pieces), expected >= 0)
    np.testing.assert_array_equal(cover_counts(union(boxes)), expected >= 0)


@pytest.mark.parametrize(("count", "scale"), [(0, 1), (1, 1), (300, 1), (1300, 1), (1300, 2**36)])
def test_merged_blocks_hold_the_same_cells_with_the_same_owners(count, scale):
    rng = np.random.default_rng(count)
    boxes, owners = rng.permutation(unit_tiles(SHAPE))[:count], rng.integers(0, 3, count)
    blocks, block_owners, block_of_box = merge(boxes * scale, owners)
    blocks //= scale
    np.testing.assert_array_equal(cover_counts(blocks), cover_counts(boxes))
    np.testing.assert_array_equal(block_owners[block_of_box], owners)
    assert (np.diff(block_owners) >= 0).all()
    assert (blocks[block_of_box, 0] <= boxes[:, 0]).all()
    assert (blocks[block_of_box, 1] >= boxes[:, 1]).all()


def test_merge_rebuilds_halves_and_prefers_long_x_rows():
    tiles = unit_tiles((4, 4, 4))
    assert merge(tiles, tiles[:, 0, 2] < 2)[0].tolist() == [[[0, 0, 2], [4, 4, 4]], [[0, 0, 0], [4, 4, 2]]]
    ell = unit_tiles((2, 2, 1))[:3]
    assert sorted(extents(merge(ell, [0, 0, 0])[0]).tolist()) == [[1, 1, 1], [2, 1, 1]]


@pytest.mark.parametrize("periodic", [(False, False, False), (True, False, True), (True, True, True)])
def test_wrap_folds_each_cell_into_the_grid(periodic):
    rng, shape = np.random.default_rng(2), (5, 3, 1)
    for _ in range(20):
        start = rng.integers(-7, 5, 3)
        stop = start + rng.integers(0, 9, 3)
        expected = np.zeros(shape, dtype=int)
        for cell in itertools.product(*map(range, start, stop)):
            folded = np.where(periodic, np.mod(cell, shape), cell)
            if ((folded >= 0) & (folded < shape)).all():
                expected[tuple(folded)] = 1
        np.testing.assert_array_equal(cover_counts(wrap(np.array([[start, stop]]), shape, periodic), shape), expected)


@pytest.mark.parametrize("alignment", [1, 2, 4])
@pytest.mark.parametrize("longest", [4, 7, 16, 50])
def test_chop_tiles_every_length_with_aligned_pieces_of_similar_size(longest, alignment):
    for start, length in itertools.product((0, 12), range(1, 130)):
        pieces, _ = chop(np.array([[[start, 0, 0], [start + length, 1, 1]]]), longest, alignment)
        starts, stops = pieces[:, :, 0].T
        assert [*starts, start + length] == [start, *stops]
        assert not (starts % alignment).any()
        assert 1 <= (stops - starts).min() <= (stops - starts).max() <= longest
        assert (stops - starts).max() <= 2 * (stops - starts).min() + alignment


@pytest.mark.parametrize(
    ("length", "longest", "cuts"), [(128, 64, [0, 64]), (127, 32, [0, 32, 64, 96]), (100, 64, [0, 48])]
)
def test_chop_cuts_at_round_indices(length, longest, cuts):
    assert chop(whole([length, 1, 1]), longest, 2)[0][:, 0, 0].tolist() == cuts


def test_chop_keeps_the_cells_of_each_box():
    boxes = union(scattered(np.random.default_rng(0), 6, longest=12))
    pieces, origin = chop(boxes, 3)
    for index, box in enumerate(boxes):
        np.testing.assert_array_equal(cover_counts(pieces[origin == index]), cover_counts([box]))
    assert len(chop(no_boxes(), 3)[0]) == 0


def test_halve_cuts_only_chosen_boxes_and_only_where_aligned():
    boxes = np.array([[[0, 0, 0], [4, 3, 1]], [[4, 0, 0], [8, 1, 1]], [[8, 0, 0], [16, 8, 1]]])
    halves, origin = halve(boxes, np.array([True, True, False]), [4, 1, 1])
    assert origin.tolist() == [0, 0, 1, 2]
    assert extents(halves).tolist() == [[4, 1, 1], [4, 2, 1], [4, 1, 1], [8, 8, 1]]


def test_box_includes_both_corners():
    box = Box(np.array([-2, 4]), [7, 4])
    assert (box.shape, box.cells) == ((10, 1), 10)
    assert {box} == {Box((-2, 4), (7, 4))}


@pytest.mark.parametrize(("lo", "hi"), [((1,), (0,)), ((0, 0), (1,)), ((0.5,), (1,)), ((), ()), (0, 1)])
def test_bad_boxes_are_refused(lo, hi):
    with pytest.raises(InputError):
        Box(lo, hi)
