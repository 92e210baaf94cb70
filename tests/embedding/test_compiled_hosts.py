"""The example hosts in C and Fortran, built with the flags of `amrmg config` and run on two ranks."""

import io
import re
import shlex
import shutil
from contextlib import redirect_stdout
from ctypes import addressof, c_double, c_int
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from processes import SEARCH_PATH, run

from amrmg.cli.main import main
from amrmg.embedding import bridge
from amrmg.embedding.build import SOURCES

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
UNDISTURBED = {
    "middle": "0.125000",
    "error handlers changed": "0",
    "errors heard of": "1",
    "signal actions changed": "0",
    "rand disturbed": "0",
}


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    with redirect_stdout(io.StringIO()) as printed:
        assert main(["config", str(tmp_path_factory.mktemp("library") / "with a space"), "--build"]) == 0
    return shlex.split(printed.getvalue())


def succeed(directory, *command):
    done = run(directory, *command)
    assert done.returncode == 0, done.stderr
    return done.stdout


def figures_of_host(directory, *arguments):
    printed = succeed(directory, "mpirun", "-n", "2", "./host", *arguments)
    return dict(line.split(": ", 1) for line in printed.splitlines())


def test_host_in_c(flags, tmp_path):
    succeed(tmp_path, "mpicc", "-std=c99", "-Wall", "-Werror", EXAMPLES / "host_in_c.c", *flags, "-o", "host")
    figures = figures_of_host(tmp_path)
    assert 1 <= int(figures["cycles"]) <= 14
    for name in ("solution", "flux", "operator", "projection"):
        assert float(figures[f"{name} error"]) < 1e-7
    assert figures["code for a negative diffusion"] == "2"
    assert "diffusion must not be negative" in figures["message"]


def test_a_host_keeps_its_error_handlers_signals_and_random_numbers(flags, tmp_path):
    succeed(tmp_path, "mpicc", HERE / "watchful_host.c", *flags, "-o", "host")
    assert figures_of_host(tmp_path) == UNDISTURBED


def test_a_host_that_is_loaded_by_plain_dlopen(flags, tmp_path):
    succeed(tmp_path, "mpicc", "-shared", "-fPIC", "-Dmain=host", HERE / "watchful_host.c", *flags, "-o", "host.so")
    succeed(tmp_path, "cc", HERE / "loader.c", "-ldl", "-o", "host")
    assert figures_of_host(tmp_path, "./host.so") == UNDISTURBED


@pytest.mark.skipif(not shutil.which("gfortran"), reason="no Fortran compiler")
def test_host_in_fortran(flags, tmp_path):
    arguments = ["-ffpe-trap=invalid,zero,overflow", EXAMPLES / "host_in_fortran.f90", *flags, "-o", "host"]
    if Path(shutil.which("mpicc", path=SEARCH_PATH)).with_name("mpifort").exists():
        succeed(tmp_path, "mpifort", *arguments)
    else:
        mpi = [flag for flag in shlex.split(succeed(tmp_path, "mpicc", "-show"))[1:] if not flag.startswith("-I")]
        succeed(tmp_path, "gfortran", HERE / "mpi_module.f90", *arguments, *mpi)
    figures = figures_of_host(tmp_path)
    assert max(float(figures[f"error on rank {rank}"]) for rank in (0, 1)) < 1e-8
    assert "did you mean 'rtol'" in figures["message"]


def test_the_fortran_module_has_every_function_of_the_header():
    declared = set(re.findall(r"(amrmg_\w+)\(", (SOURCES / "amrmg.h").read_text()))
    assert declared == set(re.findall(r"function (amrmg_\w+)\(", (SOURCES / "amrmg.f90").read_text()))


def test_config_says_what_is_missing(tmp_path, capsys, monkeypatch):
    assert main(["config", str(tmp_path)]) == 2
    assert "add --build" in capsys.readouterr().err
    monkeypatch.setenv("CC", "no-such-compiler")
    assert main(["config", str(tmp_path), "--build"]) == 2
    assert "cannot run no-such-compiler" in capsys.readouterr().err


def call(name, *arguments):
    return bridge.dispatch(
        name, tuple(each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments)
    )


def created(name, *arguments):
    handle = c_int()
    assert call(name, *arguments, addressof(handle)) == (0, "")
    return handle.value


def test_codes_and_messages_with_arrays_in_c_order():
    cells, periodic, ratio, counts, boxes, owners = (
        np.array(values, dtype=c_int) for values in ([24, 12], [0, 1], [2, 2], [1], [0, 0, 23, 11], [0])
    )
    domain = np.zeros(2), np.ones(2), cells, periodic, "cartesian", ratio
    mesh = created("mesh_create", MPI.COMM_SELF.py2f(), 2, *domain, 1, counts, boxes, owners)
    u, solver, values = created("field_create", mesh, 0, 0, 1), created("solver_create", mesh), np.zeros((24, 12))
    call("set_term", solver, "source", 2.0)
    call("set_boundary", solver, "x", 1.0, 0.0, 0.0, 0)
    for arguments, message in [
        (("solve", solver, u, 0), "lacks an array for box 0"),
        (("solve", u, u, 0), "not the handle of a solver"),
        (("field_bind", u, 0, 1, -1, values), "owns no box 1"),
        (("field_bind", u, 0, 0, 0, values), "axis must be AMRMG_CELLS"),
        (("field_bind", u, 0, 0, -1, 0), "must not be NULL"),
        (("set_term", solver, None, 1.0), "term cannot be None"),
        (("statistics", solver, 0, 0), "not solved anything"),
    ]:
        code, text = call(*arguments)
        assert (code, message in text) == (bridge.BAD_INPUT, True), text
    call("field_bind", u, 0, 0, -1, values)
    call("set_option", solver, "max_cycles", "0")
    assert call("solve", solver, u, 0)[0] == bridge.NOT_CONVERGED
    call("set_option", solver, "max_cycles", "30")
    call("set_levels", solver, 0, 0)
    residual, x = c_double(1), (np.arange(24) + 0.5) / 24
    assert call("solve", solver, u, 0) == call("statistics", solver, 0, addressof(residual)) == (0, "")
    assert residual.value <= 1e-10
    np.testing.assert_allclose(values, np.outer(x * (1 - x), np.ones(12)), atol=1e-9)
    assert call("residual", solver, u, 0, u) == (0, "")
    assert abs(values).max() < 1e-9
    assert [call("free", handle)[0] for handle in (mesh, u, solver, solver)] == [0, 0, 0, bridge.BAD_INPUT]


@pytest.mark.parametrize(("name", "together"), [("solve_each", 1), ("solve_species", 1), ("solve_species", 2)])
def test_species_and_a_fault_in_the_last(name, together, monkeypatch):
    monkeypatch.setattr(bridge, "count_together", lambda _: together)
    cells, periodic, ratio, counts, boxes, owners = (
        np.array(values, dtype=c_int) for values in ([16], [0], [2], [1], [0, 15], [0])
    )
    domain = np.zeros(1), np.ones(1), cells, periodic, "cartesian", ratio
    mesh = created("mesh_create", MPI.COMM_SELF.py2f(), 1, *domain, 1, counts, boxes, owners)

    def bound(rows, axis):
        handles = np.array([created("field_create", mesh, axis + 1, 0, 0) for _ in rows], dtype=c_int)
        assert all(
            call("field_bind", int(each), 0, 0, axis, row)[0] == 0 for each, row in zip(handles, rows, strict=True)
        )
        return handles

    rates, solver, x = np.array([[1.0], [2], [5], [-1]]), created("solver_create", mesh), (np.arange(16) + 0.5) / 16
    u, source, diffusion, flux = np.zeros((4, 16)), np.full((4, 16), 2.0), rates * np.ones(17), np.zeros((4, 17))
    lists = [bound(u, -1), bound(source, -1), bound(diffusion, 0), *[bound(flux, 0)] * (name == "solve_species")]
    call("set_boundary", solver, "x", 1.0, 0.0, 0.0, 0)
    code, message = call(name, solver, 4, *lists)
    assert (code, message[:30]) == (bridge.BAD_INPUT, "u[3]: equation.u.diffusion mus")
    np.testing.assert_allclose(u, x * (1 - x) / rates * (rates > 0), atol=1e-10)
    np.testing.assert_allclose(flux, np.linspace(-1, 1, 17) * (rates > 0) * (name == "solve_species"), atol=1e-9)
    diffusion[3] = 4
    assert call("solve", solver, int(lists[0][3]), int(lists[1][3])) == (0, "")  # the last diffusion stays
    np.testing.assert_allclose(u[3], x * (1 - x) / 4, atol=1e-10)
    assert call(name, solver, 4, *lists) == (0, "")
    diffusion[3], lists[2][:3] = 8, 0  # the first three go on with the 4 of the last call
    assert call(name, solver, 4, *lists) == (0, "")
    np.testing.assert_allclose(u, x * (1 - x) / [[4], [4], [4], [8]], atol=1e-10)
    lists[1][1] = 9999
    assert call(name, solver, 4, *lists)[1].startswith("u[1]: 9999 is not the handle")
