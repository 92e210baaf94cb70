"""What the solver refuses."""

import numpy as np
import pytest
from composite import field_of
from robustness import nested

from amrmg import Dirichlet, Equation, Field, Hierarchy, InputError, Robin, Solver, solve


@pytest.fixture(scope="module")
def mesh():
    return Hierarchy(**nested((8, 8)))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ({"diffusion": "x - 0.5"}, {}, "diffusion must not be negative.*x = "),
        ({"source": "log(x - 0.5)"}, {}, "source must be finite.*x = "),
        ({"velocity": [1, "sqrt(-y)"]}, {}, "velocity.*must be finite"),
        ({"velocity": [1]}, {}, "velocity"),
        ({"reaction": lambda x, y: x[..., :1]}, {}, "one real number per point"),
        ({"boundary": {"x": Dirichlet(0)}}, {}, "y_lower has no condition"),
        ({"boundary": Dirichlet("1/x")}, {}, "dirichlet must be finite"),
        ({"boundary": Robin("x", 0)}, {}, "both zero"),
        ({}, {"smother": "ilu"}, "smoother"),
        ({}, {"cycle": "X"}, "cycle"),
        ({}, {"omega": 2}, "between 0 and 2"),
        ({}, {"pre_sweeps": 0, "post_sweeps": 0}, "both be 0"),
    ],
)
def test_bad_terms_and_options(mesh, terms, options, message):
    with pytest.raises(InputError, match=message):
        solve(Equation(**{"boundary": Dirichlet(0)} | terms), mesh, **options)


@pytest.mark.parametrize("name", ["u", "source"])
def test_bad_fields_leave_the_solver_usable(mesh, name):
    solver = Solver(Equation(source=1, boundary=Dirichlet(0)), mesh)
    expected = solver.solve().solution.max()
    with pytest.raises(InputError, match="on the solver's mesh"):
        solver.solve(**{name: Field(Hierarchy(**nested((8, 8))))})
    with pytest.raises(InputError, match=f"{name} must be finite.*x = 0.9375"):
        solver.solve(**{name: field_of(mesh, lambda x, y: np.where(x > 0.9, np.nan, 0))})
    assert solver.solve().solution.max() == expected


@pytest.mark.parametrize("cycle", ["auto", "V"])
def test_wall_data_may_come_from_a_field(cycle):
    mesh = Hierarchy(**nested((32, 32)))
    plane = field_of(mesh, lambda x, y: x + 2 * y)
    result = solve(Equation(exact="x + 2*y", boundary=Dirichlet(plane)), mesh, cycle=cycle)
    assert result.summary()["fields"]["u"]["error_max"] < 1e-7
    with pytest.raises(InputError, match=r"robin\.value cannot depend on a field"):
        solve(Equation(boundary=Robin(plane, 1)), mesh)


@pytest.mark.parametrize(
    "terms",
    [{"boundary": Dirichlet("one")}, {"boundary": Robin("one", 1, 1)}, {"boundary": Dirichlet(1), "diffusion": "one"}],
)
def test_a_point_that_only_a_coarse_grid_has_is_no_fault(terms):
    # Zero at a wall face and at a cell centre of the 8 x 8 grid.
    distance = "abs(x*(x - 0.0625)) + abs(y - 0.0625)"
    equation = Equation(parameters={"d": distance, "one": "d/d"}, **terms)
    solution = solve(equation, Hierarchy((0, 0), (1, 1), (16, 16))).solution
    assert (solution.min(), solution.max()) == pytest.approx((1, 1))
