import numpy as np
import pytest
from hierarchies import random_hierarchy_arguments
from plotfiles import sampled, slope

from amrmg import Hierarchy, InputError, Refinement
from amrmg.io.plotfile.reading import Plotfile
from amrmg.io.plotfile.writing import write_plotfile


@pytest.fixture
def yt():
    """It has no wheel for ARM Linux."""
    module = pytest.importorskip("yt")
    module.set_log_level("error")
    return module


def square(**arguments):
    return Hierarchy((0, 0), (1, 2), (8, 8), refine=[Refinement(1, (0, 0), (0.5, 1))], **arguments)


@pytest.mark.parametrize("seed", range(3))
def test_yt_reads_what_was_written(tmp_path, yt, seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed))
    fields = {"u": sampled(mesh, slope), "Y(H2)": sampled(mesh, lambda x, *_: np.sin(x))}
    write_plotfile(tmp_path / "plt", fields, time=1.5)

    dataset, axes = yt.load(tmp_path / "plt"), "xyz"[: mesh.domain.dimension]
    cells = dataset.all_data()
    centres, volumes = (
        [cells["index", axis].d for axis in axes],
        np.prod([cells["index", f"d{axis}"].d for axis in axes], 0),
    )
    np.testing.assert_allclose(cells["boxlib", "u"].d, slope(*centres), atol=1e-12)
    assert cells["boxlib", "Y(H2)"].d @ volumes == pytest.approx(fields["Y(H2)"].integral(), abs=1e-12)
    assert (float(dataset.current_time), dataset.periodicity[: len(axes)]) == (1.5, mesh.domain.periodic)


@pytest.mark.parametrize("seed", range(6))
def test_amrmg_reads_what_was_written(tmp_path, seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed))
    fields = {"u": sampled(mesh, slope), "Y(H2)": sampled(mesh, lambda x, *_: np.sin(x))}
    write_plotfile(tmp_path / "plt", fields)
    plotfile = Plotfile(tmp_path / "plt")
    again = plotfile.field("Y(H2)", mesh)
    assert plotfile.hierarchy(periodic=mesh.domain.periodic).cells == mesh.cells
    assert all(np.array_equal(again[p], fields["Y(H2)"][p]) for level in mesh.levels for p in level.patches)


def test_axisymmetric_volumes(tmp_path, yt):
    field = sampled(square(coordinates="axisymmetric"), slope)
    write_plotfile(tmp_path / "plt", {"u": field})
    cells = yt.load(tmp_path / "plt").all_data()
    assert cells["boxlib", "u"].d @ cells["index", "cell_volume"].d == pytest.approx(field.integral())
    assert Plotfile(tmp_path / "plt").domain == field.mesh.domain


def test_only_a_plotfile_is_replaced(tmp_path):
    field = sampled(square(), slope)
    for name in ("old", "new"):
        write_plotfile(tmp_path / "plt", {name: field})
    assert (Plotfile(tmp_path / "plt").names, list(tmp_path.iterdir())) == (("new",), [tmp_path / "plt"])
    for path in (tmp_path, tmp_path / "plt" / "job_info"):
        with pytest.raises(InputError, match="not a plotfile"):
            write_plotfile(path, {"u": field})


@pytest.mark.parametrize(("name", "ratio", "words"), [("a b", 2, "without spaces"), ("u", (2, 1), "one refinement")])
def test_what_readers_would_misread_is_refused(tmp_path, name, ratio, words):
    with pytest.raises(InputError, match=words):
        write_plotfile(tmp_path / "plt", {name: sampled(square(ratio=ratio), slope)})
    assert not list(tmp_path.iterdir())
