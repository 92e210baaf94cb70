import numpy as np
import pytest
from hosts import AWKWARD, CUBES, cell_arrays, cell_error, face_arrays, face_error, faces, host_mesh

from amrmg import Box, Dirichlet, Domain, Equation, FaceField, Field, Hierarchy, InputError, solve


def ramp(*coordinates):
    return sum((axis + 1) * along for axis, along in enumerate(coordinates))


def test_the_host_sees_its_own_boxes_and_no_cell_is_added():
    mesh = host_mesh()
    assert [list(some) for some in mesh.local_boxes] == [[Box(*box) for box in some] for some in AWKWARD]
    assert [level.cells for level in mesh.levels] == [sum(Box(*box).cells for box in some) for some in AWKWARD]


@pytest.mark.parametrize("boxes", [AWKWARD, CUBES])
@pytest.mark.parametrize(("order", "ghosts", "dtype"), [("C", 0, float), ("F", 2, float), ("C", 1, np.float32)])
def test_arrays_go_in_and_out_and_ghosts_are_left_alone(boxes, order, ghosts, dtype):
    mesh = host_mesh(boxes)

    def padded(function):
        levels = cell_arrays(mesh, function)
        return [[np.pad(a, ghosts, constant_values=np.nan).astype(dtype, order) for a in level] for level in levels]

    given, found = padded(ramp), padded(lambda *_: 0)
    field = Field(mesh).load(given, ghosts=ghosts)
    for patch in (patch for level in mesh.levels for patch in level.patches):
        np.testing.assert_array_equal(field[patch], ramp(*patch.centres()))
    field.store(found, ghosts=ghosts)
    for level in range(len(boxes)):
        for arrays in zip(given[level], found[level], padded(ramp)[level], strict=True):
            np.testing.assert_array_equal(arrays[0], arrays[2])
            np.testing.assert_array_equal(arrays[1], arrays[2])


@pytest.mark.parametrize("boxes", [AWKWARD, CUBES])
def test_faces_go_in_and_out(boxes):
    mesh = host_mesh(boxes)
    field, patch = faces(mesh, ramp), mesh.levels[1].patches[0]
    assert face_error(field, ramp) == 0
    np.testing.assert_array_equal(field[patch][0][1:], ramp(*patch.centres()) + mesh.levels[1].spacing[0] / 2)
    assert cell_error(field.divergence(), lambda *point: sum(range(len(point) + 1))) < 1e-12


def test_tight_nesting_keeps_linear_solutions_exact_and_smooth_ones_second_order():
    plane = Equation(exact="x + 2*y", boundary=Dirichlet("exact"))
    assert cell_error(solve(plane, host_mesh(), rtol=1e-13).solution, ramp) < 1e-11
    wave, errors = Equation(exact="sin(3*x + 2*y)", boundary=Dirichlet("exact")), []
    for scale in (1, 2, 4):
        boxes = [[(np.multiply(lo, scale), np.add(hi, 1) * scale - 1) for lo, hi in some] for some in AWKWARD]
        result = solve(wave, host_mesh(boxes))
        assert result.cycles <= 12
        errors.append(result.summary()["fields"]["u"]["error_max"])
    assert errors[0] > 3.3 * errors[1] > 3.3**2 * errors[2]


WHOLE = [((0, 0), (7, 7))]


@pytest.mark.parametrize(
    ("boxes", "owners", "message"),
    [
        ([[((0, 0), (7, 6))]], [[0]], r"must cover the domain, but lacks the cells of Box\(lo=\(0, 7\)"),
        ([[((0, 0), (7, 4)), ((0, 4), (7, 7))]], [[0, 0]], "overlap"),
        ([WHOLE, [((4, 4), (17, 7))]], [[0], [0]], "leaves the level's grid"),
        ([WHOLE, [((4, 4), (8, 7))]], [[0], [0]], "must cover whole cells of level 0"),
        ([WHOLE, [((4, 4), (9, 9))], [((8, 10), (13, 13))]], [[0]] * 3, "must reach one cell beyond level 2"),
        ([WHOLE], [[1]], "names rank 1"),
        ([WHOLE], [[0, 0]], "one rank for each"),
        ([WHOLE, []], [[0], []], "one or more boxes"),
        ([[((0, 0), (7.0, 7))]], [[0]], "whole numbers"),
        ([[((0, 0), (7, -1))]], [[0]], "is empty"),
    ],
)
def test_bad_boxes_are_refused(boxes, owners, message):
    with pytest.raises(InputError, match=message):
        Hierarchy.from_boxes(Domain((0, 0), (1, 1), (8, 8)), boxes, owners)


def test_bad_arrays_are_refused_before_any_is_written():
    mesh = host_mesh()
    arrays = cell_arrays(mesh, ramp)
    arrays[2][0] = arrays[2][0].T
    with pytest.raises(InputError, match=r"arrays\[2\]\[0\] must have the shape \(22, 13\).*transpose"):
        Field(mesh).store(arrays)
    assert arrays[0][0].all()
    with pytest.raises(InputError, match="one entry per level"):
        Field(mesh).load(arrays[:2])
    on_faces = face_arrays(mesh, ramp)
    on_faces[0][1][1].flags.writeable = False
    with pytest.raises(InputError, match=r"arrays\[0\]\[1\]\[1\] is read-only"):
        FaceField(mesh).store(on_faces)


@pytest.mark.parametrize(
    "stored",
    [
        lambda values: np.ascontiguousarray(values[::-1, ::-1])[::-1, ::-1],
        lambda values: np.stack([values, values], axis=-1)[..., 1],
        lambda values: values.astype(">f8"),
        lambda values: np.rec.fromarrays([values.astype(np.int8), values])["f1"],  # unaligned
    ],
)
def test_arrays_with_any_strides(stored):
    mesh = host_mesh()
    truth = cell_arrays(mesh, lambda x, y: x + 10 * y)
    field = Field(mesh).load([list(map(stored, level)) for level in truth])
    assert cell_error(field, lambda x, y: x + 10 * y) == 0
    field.store(found := [[stored(0 * values) for values in level] for level in truth])
    for ours, theirs in zip(found, truth, strict=True):
        assert all(map(np.array_equal, ours, theirs))


def test_views_of_the_field_itself_and_masked_arrays_behave_as_in_numpy():
    mesh = Hierarchy((0,), (1,), (8,))
    u, masked = Field(mesh).load([[np.arange(8.0)]]), np.ma.masked_all(8)
    own = u[mesh.levels[0].patches[0]]
    u.load([[own[::-1]]]).store([[masked]])
    assert masked.tolist() == list(range(7, -1, -1))
    u.store([[own[::-1]]])
    assert own.tolist() == list(range(8))
