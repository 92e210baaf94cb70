import os
import resource
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from composite import as_vector, random_field
from evolving import error_of, square
from hierarchies import random_hierarchy_arguments
from processes import python

from amrmg import Dirichlet, Equation, Hierarchy, InputError, Time, solve
from amrmg.io.checkpoint import newest_whole, read_checkpoint
from amrmg.io.vtkhdf import write_vtkhdf

# The file in data/ holds this problem at t = 0.25. Never write it anew: it stands for users' old files.
FORMAT_1 = Path(__file__).parent / "data" / "format-1.vtkhdf"
COOLING = Equation(exact="(1 + x*x + y)*exp(-t)", boundary=Dirichlet("exact"))


@pytest.fixture
def path(tmp_path):
    write_vtkhdf(path := tmp_path / "mine.vtkhdf", {"u": random_field(square())})
    return path


def test_a_format_1_file_opens_whole_and_restarts():
    checkpoint = read_checkpoint(FORMAT_1, square(8, ()))
    assert [level.cells for level in checkpoint.mesh.levels] == [64, 96]
    assert checkpoint.state["history_times"] == pytest.approx([0.25, 0.2, 0.15])
    for age, at in enumerate(checkpoint.state["history_times"]):
        assert checkpoint.history[f"u {age}"].integral() == pytest.approx(11 / 6 * np.exp(-at), rel=2e-3)
    result = solve(COOLING, square(8), time=Time(end=0.5, step=0.05), restart=FORMAT_1)
    assert result.steps == 10
    assert error_of(result) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_values_come_back_in_other_boxes(tmp_path, seed):
    arguments = random_hierarchy_arguments(seed)
    field = random_field(Hierarchy(**arguments), seed)
    write_vtkhdf(tmp_path / "a.vtkhdf", {"u": field})
    found = read_checkpoint(tmp_path / "a.vtkhdf", Hierarchy(**arguments | {"refine": (), "max_box": 12}))
    np.testing.assert_array_equal(as_vector(found.fields["u"]), as_vector(field))


def flip(path, dataset):
    with h5py.File(path) as file:
        offset = file[dataset].id.get_offset() + 9
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


HARMS = {
    "a bit of a value": (lambda path: flip(path, "VTKHDF/Level1/CellData/u"), "damaged"),
    "a bit of a box": (lambda path: flip(path, "VTKHDF/Level1/AMRBox"), "damaged"),
    "a bit of the header": (lambda path: flip(path, "amrmg/contents"), "damaged"),
    "cut in half": (lambda path: os.truncate(path, path.stat().st_size // 2), "cut short"),
    "cut by a byte": (lambda path: os.truncate(path, path.stat().st_size - 1), "cut short"),
    "empty": (lambda path: path.write_bytes(b""), "not an HDF5 file"),
    "text": (lambda path: path.write_text("[domain]"), "not an HDF5 file"),
    "foreign": (lambda path: h5py.File(path, "w").close(), "amrmg did not write it"),
    "missing": (lambda path: path.unlink(), "No such file"),
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_harmed_file_is_refused_by_name(path, harm):
    do_harm, words = HARMS[harm]
    do_harm(path)
    with pytest.raises(InputError, match=f"mine.vtkhdf.*{words}"):
        read_checkpoint(path, square())


def test_a_later_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file["amrmg"].attrs["format"] = 4
    with pytest.raises(InputError, match="newer than this amrmg"):
        read_checkpoint(path, square())


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [("u", {"cells": 32}, "domain.cells"), ("u", {"ratio": 4}, "mesh.ratio"), ("T", {}, "has u, but not T")],
)
def test_a_file_of_another_problem_is_refused(path, name, settings, words):
    with pytest.raises(InputError, match=f"mine.vtkhdf.*{words}"):
        solve(Equation(name=name, boundary=Dirichlet(0)), square(**settings), restart=path)


def test_the_newest_whole_file_is_found(path):
    older, newer = path.with_name("older.vtkhdf"), path.with_name("newer.vtkhdf")
    older.write_bytes(path.read_bytes())
    newer.write_bytes(path.read_bytes()[:-100])
    for second, each in enumerate((older, path, newer)):
        os.utime(each, (second, second))
    found, reasons = newest_whole(path.parent, square())
    assert (found, len(reasons)) == (path, 1)
    assert "newer.vtkhdf" in reasons[0]
    assert newest_whole(path.parent / "nowhere", square()) == (None, [])


def test_a_full_disk_leaves_the_last_good_file(path):
    before, limits, field = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE), random_field(square(), 1)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) - 500, limits[1]))
    try:
        with pytest.raises(InputError, match=r"cannot write.*mine\.vtkhdf"):
            write_vtkhdf(path, {"u": field})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [before]


def test_a_kill_in_mid_write_leaves_the_last_good_file(path):
    script = (
        "import os, amrmg; from amrmg.io import vtkhdf\n"
        f"vtkhdf.write_pieces = lambda *_: os.kill(os.getpid(), {signal.SIGKILL})\n"
        "vtkhdf.write_vtkhdf('mine.vtkhdf', {'u': amrmg.Field(amrmg.Hierarchy((0, 0), (1, 1), (16, 16)))})"
    )
    before = path.read_bytes()
    assert python(path.parent, "-c", script).returncode == -signal.SIGKILL
    assert path.read_bytes() == before
    assert newest_whole(path.parent, square()) == (path, [])
