"""`Solver.update` for nonlinear equations and systems: the answer of a new solver, from the old one's grids."""

from dataclasses import replace

import numpy as np
import pytest
from hosts import NESTED, cell_arrays, cell_error, cells, faces, host_mesh

from amrmg import Dirichlet, Equation, InputError, Neumann, Robin, Solver
from amrmg.multigrid.multigrid import Multigrid


def assert_same(updated, new):
    assert (updated.method, updated.residuals) == (new.method, new.residuals)
    for name, field in new.fields.items():
        np.testing.assert_array_equal(updated.fields[name].to_vector(), field.to_vector())


@pytest.mark.parametrize("method", ["newton", "modified-newton", "fas"])
def test_an_updated_nonlinear_solver_is_as_a_new_one(method):
    mesh = host_mesh(NESTED)
    equation = Equation(source="5*x*y - u**3", boundary=Dirichlet(0))
    solver = Solver(equation, mesh, nonlinear=method)
    solver.solve()
    for change in [
        {"source": "2 - exp(u)"},
        {"diffusion": 3, "reaction": 2},
        {"boundary": Robin(1, 2, "x")},
        {"diffusion": cells(mesh, lambda x, y: 1 + x * y)},
        {"diffusion": faces(mesh, lambda x, y: 2 + x)},
        {"diffusion": "where(x < 0.43, 30, 1)"},
        {"diffusion": "where(y < 0.61, 1, 0.1)", "boundary": Dirichlet("y")},
        {"diffusion": "where(abs(x - 0.2) < 0.1, 0, 1)", "reaction": 0, "source": "where(x > 0.5, 2 - exp(u), 0)"},
        {"diffusion": "1 + x"},
        {"diffusion": "1 + k*u**2", "parameters": {"k": 0.5}},
        {"parameters": {"k": 0.1}},
        {"diffusion": "2 + u", "parameters": {}, "boundary": {"all": Dirichlet(1), "x_lower": Neumann("-u**2/9")}},
        {"diffusion": 0.1, "velocity": ["y", "-x"], "boundary": Dirichlet(0)},
        {"velocity": ["1 - y", "x"]},
        {"velocity": None, "source": 1},
    ]:
        equation = replace(equation, **change)
        solver.update(**change)
        new = Solver(equation, mesh, nonlinear=method)
        assert solver.method == new.method
        assert_same(solver.solve(), new.solve())


@pytest.mark.parametrize("options", [{}, {"nonlinear": "fas"}, {"order": 4}])
def test_a_system_reads_its_fields_again_and_builds_no_grids(options, monkeypatch):
    """With k = 2, u = x**2 and v = y**2 solve it."""
    mesh = host_mesh(NESTED)
    k = cells(mesh, lambda *_: 1.9)
    pair = [
        Equation(source="x**2*y**2 - u*v - k", boundary=Dirichlet("x**2"), parameters={"k": k}),
        Equation(name="v", source="u - x**2 - 2", boundary=Dirichlet("y**2")),
    ]
    solver = Solver(pair, mesh, **options)
    assert cell_error(solver.solve().fields["u"], lambda x, _: x**2) > 1e-3
    k.load(cell_arrays(mesh, lambda *_: 2))
    new = Solver(pair, mesh, **options).solve()
    monkeypatch.delattr(Multigrid, "__init__")
    solver.update()
    updated = solver.solve()
    assert_same(updated, new)
    assert cell_error(updated.fields["u"], lambda x, _: x**2) < 1e-4


def test_a_failed_update_leaves_a_nonlinear_equation_as_it_was():
    mesh = host_mesh(NESTED)
    solver = Solver(Equation(diffusion="1 + x", source="1 - u**3", boundary=Dirichlet(0)), mesh)
    before = solver.solve()
    with pytest.raises(InputError, match="must not be negative"):
        solver.update(diffusion="0.5 - x", source="7 - u**3")
    assert_same(solver.solve(), before)
