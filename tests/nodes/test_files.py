"""Node-centred fields, result files, restarts and pictures."""

import json

import numpy as np
import pytest
from nodal import by_node, node_mesh, wave

from amrmg import Dirichlet, Equation, Field, Hierarchy, InputError, Solver, Time, solve
from amrmg.cli.main import main
from amrmg.fields.field import gather_section
from amrmg.io.sections import read_section

PATCH = 1, 0.25, 0.75
STEPS = {"step": 0.1, "start_from_exact": True}
CASE = """
domain = { lower = [0, 0], upper = [1, 2], cells = [8, 16], centering = "node" }
equation.u = { exact = "1 + x*y + t", potential = "u**2", boundary.all = { dirichlet = "exact" } }
time = { end = 0.2, step = 0.1, start_from_exact = true, predictor = "previous" }
"""


def test_a_field_has_a_value_at_every_corner():
    mesh = node_mesh((8, 4), PATCH, max_box=4)
    field = Field(mesh)
    for patch in (patch for level in mesh.levels for patch in level.patches):
        x, y = patch.centres()
        field[patch] = x * y
        assert field.uncovered(patch).shape == field[patch].shape == tuple(np.add(patch.box.shape, 1))
    copy = field.copy()
    assert (copy.min(), copy.max(), copy.integral()) == (0, 1, pytest.approx(0.25))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_vtk_reads_point_data_at_the_right_places(tmp_path, dimension):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOHDF import vtkHDFReader

    equation = Equation(exact=" + ".join(["x**2", "2*y", "5*z"][:dimension]), boundary=Dirichlet("exact"))
    mesh = node_mesh((8,) * dimension, PATCH, max_box=4)
    solve(equation, mesh, rtol=1e-13).save(path := tmp_path / "u.vtkhdf")
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.Update()
    for level in mesh.levels:
        for patch in level.patches:
            block = reader.GetOutputDataObject(0).GetDataSetAsImageData(level.index, patch.index)
            x, y, z = np.array([block.GetPoint(n) for n in range(block.GetNumberOfPoints())]).T
            expected = sum([x**2, 2 * y, 5 * z][:dimension])
            assert vtk_to_numpy(block.GetPointData().GetArray("u")) == pytest.approx(expected, abs=1e-9)


def test_pictures_show_the_mean_of_each_cells_corners(tmp_path):
    result = solve(Equation(exact="x + 2*y", boundary=Dirichlet("exact")), node_mesh((2, 2)))
    result.save(path := tmp_path / "u.vtkhdf")
    for *_, pieces in (read_section(path, None, None), gather_section(result.solution, None)):
        assert pieces[0].values == pytest.approx(np.array([[0.75, 1.75], [1.25, 2.25]]))


@pytest.mark.parametrize("cells", [(16,), (8, 8), (4, 4, 4)])
def test_a_restart_in_time_changes_no_bit(tmp_path, cells):
    equation = wave(len(cells), "robin", reaction="u")
    mesh, path = node_mesh(cells, PATCH), tmp_path / "half.vtkhdf"
    solve(equation, mesh, time=Time(end=0.2, **STEPS)).save(path)
    resumed = solve(equation, node_mesh(cells, PATCH, max_box=4), time=Time(end=0.4, **STEPS), restart=path)
    assert by_node(resumed.solution) == by_node(solve(equation, mesh, time=Time(end=0.4, **STEPS)).solution)


def test_a_steady_restart_or_guess_has_nothing_left_to_do(tmp_path):
    mesh, path = node_mesh((16, 16), PATCH, periodic=(True, False)), tmp_path / "u.vtkhdf"
    solver, guess = Solver(wave(2), mesh), Field(mesh)
    solver.solve(guess).save(path)
    assert solver.solve(guess).cycles == solve(wave(2), mesh, restart=path).cycles == 0
    with pytest.raises(InputError, match=r"domain\.centering"):
        solve(wave(2), Hierarchy((0, 0), (1, 1), (16, 16), periodic=(True, False)), restart=path)
    with pytest.raises(InputError, match=r"other patches.*centering = 'node'"):
        solve(wave(2), node_mesh((16, 16), periodic=(True, False)), restart=path)


def test_from_the_command_line(tmp_path, capsys):
    (case := tmp_path / "case.toml").write_text(CASE)
    run = ["run", str(case), "--output", str(tmp_path)]
    assert main(run) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["fields"]["u"]["error_max"] < 1e-8
    assert summary["fields"]["u"]["integral"] == pytest.approx(3.4)
    assert summary["work_units"] > 0
    for setting in ('output.formats=["plotfile"]', "adapt.tolerance=1e-3"):
        assert main([*run, "--set", setting]) == 2
        assert "centering = 'node'" in capsys.readouterr().err
