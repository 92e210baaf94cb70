"""Plans, side tables and coarse grids belong to the mesh, and outlive a regrid on the levels that it leaves alone."""

import gc
import weakref

import numpy as np
import pytest
from composite import as_vector, field_of
from evolving import square

from amrmg import Dirichlet, Equation, Hierarchy, InputError, Neumann, Refinement, Solver
from amrmg.amr.regrid import recut, regions_of, regrid
from amrmg.fields.field import contents
from amrmg.mesh.hierarchy import from_layouts
from amrmg.mesh.layout import LevelLayout
from amrmg.mesh.settings import MeshSettings
from amrmg.operators import side_table
from amrmg.spaces.storage import storage_of

# A conductor whose rim cuts cells, and a peak that only the deepest level resolves: both depend on what is covered.
ROUGH = Equation(
    diffusion="where(0.4 < y < 0.51, 1000, 1)",
    source="(0.4 < y < 0.51) + 50*exp(-((x - 0.5)**2 + (y - 0.5)**2)/0.017**2)",
    boundary=Dirichlet(0),
)


def deeper(mesh):
    near_middle = field_of(mesh, lambda x, y: (abs(x - 0.5) < 0.07) & (abs(y - 0.5) < 0.07))
    return regrid(mesh, [array != 0 for array in contents(near_middle)[1]], max_level=2, keep=regions_of(mesh))


def fresh_copy(mesh):
    layouts = [LevelLayout(level.boxes, level.owners, level.parents) for level in mesh.levels]
    return from_layouts(MeshSettings(mesh.domain, mesh.ratio, mesh.max_box, mesh.partitioner), layouts, mesh.comm)


def test_a_second_solver_builds_no_table_and_no_grid(monkeypatch):
    mesh = square(64)
    Solver(Equation(source=1, boundary=Dirichlet(0)), mesh).solve()
    for name in ("SideTable", "CoarseFaces"):
        monkeypatch.setattr(side_table, name, None)
    monkeypatch.setattr("amrmg.multigrid.coarse_grids.CoarseGrid", None)
    other = Solver(Equation(diffusion="2 + x", reaction="1 + u**2", source=2, boundary=Neumann(0)), mesh)
    np.testing.assert_allclose(as_vector(other.solve().solution), 1, atol=1e-8)


@pytest.mark.filterwarnings("ignore::amrmg.ResultWarning")
def test_a_regrid_keeps_the_unchanged_levels_and_changes_no_bit():
    old = recut(Hierarchy((0, 0), (1, 1), (16, 16), refine=[Refinement(1, (0.25, 0.25), (0.75, 0.75))]))
    assert Solver(ROUGH, old).solve().warnings
    new = deeper(old)
    kept, fresh = Solver(ROUGH, new).solve(), Solver(ROUGH, fresh_copy(new)).solve()
    assert len(new.levels) == 3
    assert storage_of(new).transfers[0] is storage_of(old).transfers[0]
    assert kept.warnings == fresh.warnings == []
    np.testing.assert_array_equal(as_vector(kept.solution), as_vector(fresh.solution))
    with pytest.raises(InputError, match="must live on the mesh"):
        Solver(Equation(source=field_of(old, np.hypot), boundary=Dirichlet(0)), new)


def test_the_tables_go_with_their_mesh_without_the_garbage_collector():
    mesh = square()
    side_table.side_table(storage_of(mesh).levels[1], mesh.ratio).coarse_faces(storage_of(mesh).transfers[0])
    space = weakref.ref(storage_of(mesh).spaces[1])
    gc.disable()
    try:
        del mesh
        assert space() is None
    finally:
        gc.enable()
