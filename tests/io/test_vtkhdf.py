import resource

import h5py
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

from amrmg.errors import InputError
from amrmg.fields.field import Field
from amrmg.io import vtkhdf
from amrmg.io.vtkhdf import write_vtkhdf
from amrmg.mesh.hierarchy import Hierarchy, Refinement

SLOPES = (1.0, 10.0, 100.0)


def sloping_field(dimension):
    lower, upper = np.array([-1, 0.5, 2])[:dimension], np.array([1, 2, 2.5])[:dimension]
    middle = Refinement(1, tuple(0.75 * lower + 0.25 * upper), tuple(0.25 * lower + 0.75 * upper))
    mesh = Hierarchy(lower, upper, (24, 16, 8)[:dimension], refine=[middle], max_box=8)
    field = Field(mesh)
    for level in mesh.levels:
        for patch in level.local_patches:
            field[patch][...] = sum(slope * axis for slope, axis in zip(SLOPES, patch.centres(), strict=False))
    return field


def cell_centres(grid):
    bounds = np.empty((grid.GetNumberOfCells(), 6))
    for cell, row in enumerate(bounds):
        grid.GetCellBounds(cell, row)
    return bounds.reshape(-1, 3, 2).mean(axis=2)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_vtk_reads_each_value_at_its_place(tmp_path, monkeypatch, dimension):
    monkeypatch.setattr(vtkhdf, "_CELLS_PER_COPY", 20)
    field = sloping_field(dimension)
    write_vtkhdf(tmp_path / "a.vtkhdf", {"zero": Field(field.mesh), "température": field})
    reader = vtkHDFReader()
    reader.SetFileName(str(tmp_path / "a.vtkhdf"))
    reader.Update()
    result = reader.GetOutputDataObject(0)

    assert [result.GetNumberOfBlocks(n) for n in range(2)] == [len(level.boxes) for level in field.mesh.levels]
    visible_volume = 0
    for level in field.mesh.levels:
        for block in range(len(level.boxes)):
            grid = result.GetDataSetAsImageData(level.index, block)
            values = vtk_to_numpy(grid.GetCellData().GetArray("température"))
            np.testing.assert_allclose(values, cell_centres(grid)[:, :dimension] @ SLOPES[:dimension], atol=1e-12)
            visible = sum(bool(grid.IsCellVisible(cell)) for cell in range(len(values)))
            visible_volume += visible * np.prod(grid.GetSpacing()[:dimension])
    assert visible_volume == pytest.approx(np.prod([2, 1.5, 0.5][:dimension]))


def test_metadata_and_format_version(tmp_path):
    path = tmp_path / "new" / "a.vtkhdf"
    write_vtkhdf(path, {"u": sloping_field(1)}, {"case": "é" * 100_000, "time": 0.5})
    with h5py.File(path) as file:
        assert dict(file["amrmg"].attrs).items() >= {"format": 3, "case": "é" * 100_000, "time": 0.5}.items()


@pytest.mark.parametrize("room", [100, 20_000])
def test_a_full_disk_leaves_the_earlier_file(tmp_path, room):
    path, field = tmp_path / "a.vtkhdf", sloping_field(3)
    path.write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(InputError, match=r"cannot write .*a\.vtkhdf: File too large"):
            write_vtkhdf(path, {"u": field})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "earlier")]


def test_unusable_fields_are_refused(tmp_path):
    field = sloping_field(1)
    for fields, words in [({}, "at least one"), ({"a/b": field}, "a/b"), ({"u": field, "v": sloping_field(1)}, "mesh")]:
        with pytest.raises(InputError, match=words):
            write_vtkhdf(tmp_path / "a.vtkhdf", fields)
