"""The memory guard, on made-up system files."""

import resource
import tracemalloc

import pytest

import amrmg
from amrmg.engines import estimate_bytes
from amrmg.errors import InputError
from amrmg.mesh import memory
from amrmg.mesh.hierarchy import Hierarchy, simulate
from amrmg.mesh.refinement import Refinement
from amrmg.parallel.communicator import Communicator

SQUARE = {"lower": (0, 0), "upper": (1, 1), "cells": (16, 16)}
GIB = 2**30


@pytest.fixture
def system_files(tmp_path, monkeypatch):
    """A machine with 1 GiB available, and a function that adds files to it."""

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    write({"proc/meminfo": "MemTotal: 9999999 kB\nMemAvailable:   1048576 kB"})
    return write


@pytest.mark.usefixtures("system_files")
@pytest.mark.parametrize(
    "changes",
    [
        {"cells": (10**7, 10**7)},
        {"cells": (10**5000, 4)},
        {"cells": (6000, 6000)},
        {"cells": (4000, 4000), "max_box": 2},
        {"refine": [Refinement(40, (0, 0), (1, 1))]},
        {"refine": [Refinement(10**400, (0, 0), (1, 1))]},
        {"refine": [Refinement(9, (0, 0), (1, 0.45))]},
    ],
)
def test_oversized_meshes_are_refused_before_anything_is_allocated(changes):
    Hierarchy(**SQUARE)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"\d cells.*memory"):
            Hierarchy(**SQUARE | changes)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("system_files")
def test_simulation_is_limited_by_boxes_and_not_by_fields():
    assert simulate(4, **SQUARE | {"cells": (10**6, 10**6)}, max_box=10**5).cells == 10**12
    with pytest.raises(InputError, match=r"cells in [\d,]+ boxes.*memory"):
        simulate(4, **SQUARE | {"cells": (10**6, 10**6)}, max_box=8)
    with pytest.raises(InputError, match=r"cells.*memory"):
        simulate(4, lower=[0] * 3, upper=[1] * 3, cells=[2**30] * 3, max_box=2**30)


@pytest.mark.usefixtures("system_files")
def test_the_refusal_gives_the_figures():
    memory.require_memory(Communicator(), GIB, 1000)
    with pytest.raises(InputError, match=r"1,000 cells .* 2\.1 GB of memory, but 1\.1 GB"):
        memory.require_memory(Communicator(), 2 * GIB, 1000)


def test_the_tightest_enclosing_control_group_counts(system_files):
    system_files({"proc/self/cgroup": "0::/job/step", "cgroup/job/step/memory.max": "max"})
    assert memory.available_bytes() == GIB
    cache = "anon 250\nactive_file 100\ninactive_file 50"
    system_files({"cgroup/job/memory.max": 1000, "cgroup/job/memory.current": 400, "cgroup/job/memory.stat": cache})
    assert memory.available_bytes() == 750


def test_first_generation_control_groups_count(system_files):
    system_files(
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/seen/only/outside",
            "cgroup/memory/memory.limit_in_bytes": 1000,
            "cgroup/memory/memory.usage_in_bytes": 400,
            "cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100",
        }
    )
    assert memory.available_bytes() == 700


def test_the_address_space_limit_counts(system_files, monkeypatch):
    system_files({"proc/self/statm": "10 5 3"})
    monkeypatch.setattr(resource, "getrlimit", lambda _: (30 * resource.getpagesize(),) * 2)
    assert memory.available_bytes() == 20 * resource.getpagesize()
    with pytest.raises(InputError, match="address space"):
        memory.require_memory(Communicator(), GIB // 2, 1000)


def test_double_precision_corrections_are_counted(system_files):
    mesh, equation = (
        Hierarchy((0, 0), (1, 1), (400, 400)),
        amrmg.Equation(diffusion="1 + x", boundary=amrmg.Dirichlet()),
    )
    system_files({"proc/meminfo": "MemAvailable: 20000 kB"})
    amrmg.Solver(equation, mesh)
    with pytest.raises(InputError, match="needs at least"):
        amrmg.Solver(equation, mesh, krylov="gmres")


def test_gmres_keeps_no_more_cycles_than_fit(system_files):
    mesh, equation = (
        Hierarchy((0, 0), (1, 1), (400, 400)),
        amrmg.Equation(exact="x*y*y", boundary=amrmg.Dirichlet("exact")),
    )
    solver = amrmg.Solver(equation, mesh, krylov="gmres", cycle="V")
    solver.solve()
    system_files({"proc/meminfo": "MemAvailable: 12000 kB"})
    tracemalloc.start()
    result = solver.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12000 * 1024
    assert result.summary()["fields"]["u"]["error_max"] < 1e-6


def test_the_estimate_for_a_uniform_flow_is_near_what_a_solver_holds():
    mesh, equation = (
        Hierarchy((0, 0), (1, 1), (200, 200)),
        amrmg.Equation(velocity=[1e4, 1], boundary=amrmg.Dirichlet()),
    )
    amrmg.Solver(equation, mesh)  # loads the kernels and SciPy
    tracemalloc.start()
    solver = amrmg.Solver(equation, mesh)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert "float64" in solver.method
    assert estimate_bytes(equation, mesh)[0] == pytest.approx(held, rel=0.3)
