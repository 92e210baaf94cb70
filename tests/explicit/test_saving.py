"""`save` and `load`."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import yt
from hierarchies import random_hierarchy_arguments
from hosts import AWKWARD, faces, host_mesh
from schemes import bits, filled, noise, patches
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

import amrmg
from amrmg import Dirichlet, Equation, FaceField, Field, Hierarchy, InputError, Refinement
from amrmg.io.sections import read_section

RELEASED = Path(__file__).parents[1] / "released" / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.vtkhdf"


def square(**options):
    return Hierarchy((0, 0), (1, 1), (8, 8), refine=[Refinement(1, (0.25, 0.25), (0.5, 0.75))], **options)


@pytest.mark.parametrize("seed", range(7))
def test_everything_comes_back(seed, path):
    mesh = host_mesh(AWKWARD) if seed == 6 else Hierarchy(**random_hierarchy_arguments(seed))
    axes = range(mesh.domain.dimension)
    fields = {
        "flux": FaceField(mesh, components=2).assign([1, -3]) * faces(mesh, *[noise] * len(axes)),
        "state": filled(mesh, noise, lambda *at: at[0], lambda *at: 1e-300, ghosts=3),
        "scalar": filled(mesh, noise, ghosts=0),
    }
    metadata = {"step": np.int64(2**62), "sums": np.array([0.1, np.inf]), "deep": {"name": "é", "pair": (None, True)}}
    amrmg.save(path, fields, time=0.1, metadata=metadata)
    saved = amrmg.load(path)
    assert saved.metadata == {"step": 2**62, "sums": [0.1, np.inf], "deep": {"name": "é", "pair": [None, True]}}
    assert (saved.time, list(saved.fields), saved.solution.ghosts) == (0.1, list(fields), 3)
    assert (saved.mesh.domain, saved.mesh.max_box) == (mesh.domain, mesh.max_box)
    for name, axis in [("state", None), ("scalar", None), *(("flux", axis) for axis in axes)]:
        assert bits(saved.fields[name], axis=axis) == bits(fields[name], axis=axis)


@pytest.mark.parametrize("ratio", [2, (1, 2)])
def test_vtk_and_the_pictures_read_the_components(ratio, path):
    state = filled(square(ratio=ratio), lambda x, y: x + 0 * y, lambda x, y: 10 * y + 0 * x)
    amrmg.save(path, {"state": state, "flux": FaceField(state.mesh)})
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    grid = grid.GetDataSetAsImageData(1, 0) if ratio == 2 else grid
    bounds = np.empty(6)
    for cell, values in enumerate(vtk_to_numpy(grid.GetCellData().GetArray("state"))):
        grid.GetCellBounds(cell, bounds)
        np.testing.assert_allclose(values, bounds.reshape(3, 2).mean(axis=1)[:2] * [1, 10])
    assert max(piece.values.max() for piece in read_section(path, "state[1]", None)[2]) == 10 * 15 / 16


def test_a_plotfile_gets_each_component(tmp_path):
    amrmg.Plotfile.write(tmp_path / "plt", {"state": filled(square(), lambda x, y: 1, lambda x, y: 2, ghosts=2)})
    assert set(yt.load(tmp_path / "plt").all_data()["boxlib", "state_1"].v) == {2}


@pytest.mark.parametrize("name", ["steady", "nodes", "flame", "fixed", "branch"])
def test_files_of_the_first_release_open(name):
    saved = amrmg.load(RELEASED / f"{name}.vtkhdf")
    with h5py.File(RELEASED / f"{name}.vtkhdf") as file:
        assert (file["amrmg"].attrs["format"], file["amrmg"].attrs.get("time")) == (1, saved.time)
        stored = file[f"VTKHDF/Level0/{'Point' if name == 'nodes' else 'Cell'}Data/{next(iter(saved.fields))}"][:]
    assert set(stored) == {value for patch in saved.mesh.levels[0].patches for value in saved.solution[patch].flat}
    assert saved.metadata["status"] == "converged"


def test_a_result_keeps_its_inactive_cells(path):
    result = amrmg.solve(Equation(diffusion="where(x < 0.375, 0, 1)", boundary=Dirichlet(2)), square())
    result.save(path)
    found = amrmg.load(path).solution
    assert found.integral() == result.solution.integral() == pytest.approx(1.25)
    assert not all(found.active(patch).all() for patch in patches(found.mesh))


@pytest.mark.parametrize("place", ["VTKHDF/Level1/CellData/state", "amrmg/faces/Level0/flux/1"])
def test_damage_is_found(place, path):
    state = filled(square(), noise, noise)
    amrmg.save(path, {"state": state, "flux": FaceField(state.mesh, components=2)})
    with h5py.File(path, "r+") as file:
        file[place][-1, 1] += 1e-12
    with pytest.raises(InputError, match=r"cannot load .* does not match its checksum"):
        amrmg.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged or cut short"):
        amrmg.load(path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fields": {}}, "at least one Field"),
        ({"fields": {"a": Field(square()), "b": Field(square())}}, "'b' has another"),
        ({"fields": {"a/b": Field(square())}}, "cannot name a field"),
        ({"metadata": {"a": [json]}}, r"metadata\['a'\]\[0\] must be a number"),
        ({"metadata": {1: 2}}, "must be strings"),
        ({"time": np.nan}, "time must be finite"),
    ],
)
def test_bad_input_leaves_the_earlier_file(arguments, message, path):
    amrmg.save(path, {"u": Field(square())}, time=1)
    with pytest.raises(InputError, match=message):
        amrmg.save(path, **{"fields": {"u": Field(square())}} | arguments)
    assert (amrmg.load(path).time, list(path.parent.iterdir())) == (1, [path])
