"""Programs that were written against a release keep working. No statement of those in `data` may change."""

import inspect
import json
import shlex
from functools import reduce
from pathlib import Path

import pytest
from processes import python, run

import amrmg

DATA = Path(__file__).parent / "data"
# For each public name, the parameters that may be given by position, and those that only have a name.
NAMES = json.loads((DATA / "names.json").read_text())


@pytest.mark.parametrize("name", NAMES)
def test_a_name_takes_its_parameters_in_the_same_places(name):
    by_place, by_name = NAMES[name]
    found = inspect.signature(reduce(getattr, name.split("."), amrmg)).parameters
    assert list(found)[: len(by_place)] == by_place
    assert set(by_name) <= set(found) or any(each.kind == each.VAR_KEYWORD for each in found.values())


def test_the_host_in_python_passes_its_own_assertions(tmp_path):
    done = python(tmp_path, DATA / "host.py", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_host_in_c_builds_and_is_right(tmp_path):
    flags = shlex.split(python(tmp_path, "-m", "amrmg", "config", tmp_path / "library", "--build").stdout)
    assert run(tmp_path, "mpicc", DATA / "host.c", *flags, "-o", "host").returncode == 0
    done = run(tmp_path, "mpirun", "-n", "2", "./host")
    errors = [float(line.split(": ")[1]) for line in done.stdout.splitlines() if " error: " in line]
    assert done.returncode == 0
    assert len(errors) == 4
    assert max(errors) < 1e-7
