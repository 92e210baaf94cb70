import numpy as np
import pytest
from plotfiles import slope, write_foreign

from amrmg import Hierarchy, InputError, Refinement
from amrmg.io.plotfile.reading import Plotfile

BASE = (1, [((0, 0), (7, 12)), ((7, 0), (16, 12))])
# Cut at an odd index, and across the coarse boxes' common side.
TWO_LEVELS = [BASE, (2, [((8, 4), (17, 16)), ((17, 4), (24, 16))])]
FIELDS = {"Y(H2)": lambda x, y: x * y, "mag vort": slope}


def errors(plotfile, mesh):
    """For each level, how far each cell is from the slope."""
    field = plotfile.field("mag vort", mesh)
    return [
        np.concatenate([abs(field[patch] - slope(*patch.centres())).ravel() for patch in level.patches])
        for level in mesh.levels
    ]


@pytest.mark.parametrize(
    "style", [{}, {"dtype": "<f4"}, {"dtype": ">f4", "version": 2}, {"ghosts": 2}, {"first": -5, "ghosts": 1}]
)
def test_values_arrive_in_their_cells(tmp_path, style):
    plotfile = Plotfile(write_foreign(tmp_path, (16, 12), TWO_LEVELS, FIELDS, **style))
    mesh = plotfile.hierarchy(max_box=6)
    assert (plotfile.names, plotfile.time, [level.cells for level in mesh.levels]) == (tuple(FIELDS), 0.5, [192, 192])
    assert np.concatenate(errors(plotfile, mesh)).max() < (3e-7 if "dtype" in style else 1e-15)


def test_tight_nesting_adds_cells_with_the_coarser_values(tmp_path):
    levels = [BASE, (2, [((8, 8), (16, 16))]), (2, [((18, 18), (29, 30))])]
    plotfile = Plotfile(write_foreign(tmp_path, (16, 12), levels, FIELDS))
    for level, stored, found in zip((1, 2), (64, 132), errors(plotfile, plotfile.hierarchy())[1:], strict=True):
        assert np.count_nonzero(found < 1e-14) == stored < len(found)
        assert found.max() == pytest.approx((1 / 16 + 3 / 12) / 2 ** (level + 1))


def test_unequal_ratios_get_a_level_between(tmp_path):
    levels = [BASE, (2, [((4, 4), (28, 20))]), (4, [((48, 40), (64, 56))])]
    plotfile = Plotfile(write_foreign(tmp_path, (16, 12), levels, FIELDS))
    _, first, between, finest = errors(plotfile, plotfile.hierarchy())
    assert (len(first), len(finest), np.count_nonzero(between < 1e-14)) == (384, 256, 64)
    assert max(first.max(), finest.max()) < 1e-14


def test_one_ratio_per_axis(tmp_path):
    plotfile = Plotfile(write_foreign(tmp_path, (16, 12), [BASE, ((4, 1), [((8, 4), (24, 8))])], FIELDS))
    mesh = plotfile.hierarchy(periodic=(True, False))
    assert (mesh.levels[1].shape.tolist(), mesh.domain.periodic) == ([64, 12, 1], (True, False))
    assert errors(plotfile, mesh)[1].max() < 1e-14


def test_a_finer_mesh_keeps_the_integral(tmp_path):
    plotfile = Plotfile(write_foreign(tmp_path, (16, 12), TWO_LEVELS, FIELDS) / "Header")
    mesh = Hierarchy((0, 0), (1, 1), (16, 12), refine=[Refinement(2, (0.1, 0.1), (0.9, 0.9))], ratio=4)
    assert plotfile.field("mag vort", mesh).integral() == pytest.approx(2, rel=1e-13)


@pytest.mark.parametrize("name", ["Header", "Level_1/Cell_H", "Level_1/Cell_D_00001", "Level_0/Cell_D_00000"])
def test_a_truncated_or_missing_file_is_refused_by_name(tmp_path, name):
    path = write_foreign(tmp_path, (16, 12), TWO_LEVELS, FIELDS) / name
    content = path.read_bytes().removesuffix(b"\n\n")
    for length in {*range(0, len(content), len(content) // 40), len(content) - 1}:
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=f"{name} is truncated"):
            Plotfile(tmp_path)
    path.unlink()
    with pytest.raises(InputError, match=f"{name}: No such file"):
        Plotfile(tmp_path)


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        ([BASE, (3, [((6, 6), (12, 12))])], r"refinement ratio \[3, 3\] on level 1"),
        ([(1, BASE[1][:1])], "do not cover"),
        ([BASE, (2, [((4, 4), (8, 8)), ((6, 6), (10, 10))])], "overlap"),
        ([BASE, (2, [((28, 4), (36, 8))])], "outside the domain"),
    ],
)
def test_unusable_grids_are_refused(tmp_path, levels, words):
    with pytest.raises(InputError, match=words):
        Plotfile(write_foreign(tmp_path, (16, 12), levels, FIELDS)).hierarchy()


def test_a_wrong_name_or_mesh_is_refused(tmp_path):
    plotfile = Plotfile(write_foreign(tmp_path, (16, 12), TWO_LEVELS, FIELDS))
    with pytest.raises(InputError, match=r"did you mean 'Y\(H2\)'"):
        plotfile.field("Y(h2)", plotfile.hierarchy())
    with pytest.raises(InputError, match="but the mesh has"):
        plotfile.field("Y(H2)", Hierarchy((0, 0), (1, 1), (16, 16)))
