"""Cut cells within which the solution itself changes: a fixed mesh warns, and a tolerance refines."""

import pytest

from amrmg import Adapt, Dirichlet, Equation, Field, Hierarchy, Neumann, ResultWarning, Robin, solve

pytestmark = pytest.mark.filterwarnings("error::amrmg.ResultWarning")

LINE, SQUARE = Hierarchy((0,), (1,), (20,)), Hierarchy((0, 0), (1, 1), (32, 32))
BALL = Hierarchy((0,), (1,), (20,), coordinates="spherical")
ENDS = {"x_lower": Neumann(0), "x_upper": Dirichlet(0)}


def film(inside):
    return Equation(diffusion=f"where({inside}, 1e-3, 1)", source=f"({inside})/1e-3", boundary=ENDS)


def contact(value):
    return Equation(source=1, boundary={"x": Neumann(0), "y_lower": Neumann(0), "y_upper": Robin(value, 1, 0)})


def coated(wall):
    diffusion = "(1 + 1e-9*u)*where(x > 0.999, 1e-3, 1)"
    return Equation(diffusion=diffusion, source=0, boundary={"x_lower": Dirichlet(1), "x_upper": wall})


BEAD = Equation(reaction="1e12*(r < 1e-3)", source=0, boundary={"r_upper": Dirichlet(1)})


@pytest.mark.parametrize(
    ("equation", "mesh", "words"),
    [
        (film("0.41 < x < 0.411"), LINE, "resistive layer"),
        (film("x > 0.999"), LINE, "resistive layer"),
        (BEAD, BALL, "strong sink"),
        (Equation(source="-1e12*(r < 1e-3)*u", boundary={"r_upper": Dirichlet(1)}), BALL, "strong sink"),
        (contact("1e6*(0.41 < x < 0.4101)"), SQUARE, "strong sink"),
        (contact("10*(0.41 < x < 0.415)"), SQUARE, "strong sink"),
        (coated(Robin(1e3, 1, 0)), LINE, "coating"),
    ],
)
def test_a_fixed_mesh_warns(equation, mesh, words):
    with pytest.warns(ResultWarning, match=words):
        solve(equation, mesh)


@pytest.mark.parametrize(
    ("equation", "mesh"),
    [
        (Equation(reaction="1e6*((x - 0.5)**2 + (y - 0.5)**2 < 0.04)", boundary=Dirichlet(1)), SQUARE),
        (Equation(reaction="100*(0.41 < x < 0.411)", boundary=Dirichlet(1)), LINE),
        (Equation(diffusion="where(0.41 < x < 0.411, 1e-3, 1)", source="x < 0.6", boundary=ENDS), LINE),
        (contact("100*(0.2 < x < 0.41)"), SQUARE),
        (coated(Neumann(1)), LINE),
    ],
)
def test_means_that_stand_for_their_cells_pass(equation, mesh):
    assert not solve(equation, mesh).warnings


def test_a_tolerance_refines():
    adapt = Adapt(tolerance=1e-2, max_level=14)
    assert solve(film("0.41 < x < 0.411"), LINE, adapt=adapt).solution.max() == pytest.approx(1.089, abs=0.01)
    # The body, the coating and the wall each resist by 1, so u falls by a third across the body.
    assert solve(coated(Robin(1e3, 1, 0)), LINE, adapt=adapt).solution.integral() == pytest.approx(5 / 6, abs=0.01)


@pytest.mark.parametrize("mesh", [LINE, SQUARE])
@pytest.mark.parametrize("function", ["source", "reaction"])
def test_a_function_that_jumps_with_an_averaged_term_warns(mesh, function):
    """Together these hold u at 300, but not in a cell where one is sampled and the other averaged."""
    terms = {"reaction": "5*(x > 0.337)", "source": "1500*(x > 0.337)"}
    terms[function] = lambda x: (1500 if function == "source" else 5) * (x > 0.337)
    with pytest.warns(ResultWarning, match=f"{function} jumps with .* write both as expressions"):
        solve(Equation(**terms, boundary=Dirichlet(300)), mesh)


@pytest.mark.parametrize("source", [lambda x: x - 0.337, lambda x: 1.0 * (x > 0.7), lambda x, u: x * x - u])
def test_a_function_that_is_smooth_where_the_reaction_jumps_draws_no_warning(source):
    assert solve(Equation(reaction="5*(x > 0.337)", source=source, boundary=Dirichlet(0)), LINE).warnings == []


def sampled(function):
    field = Field(LINE)
    for patch in LINE.levels[0].local_patches:
        field[patch] = function(*patch.centres())
    return field


def test_a_field_that_jumps_with_an_averaged_term_warns_unless_it_holds_means():
    def held(reaction):
        return solve(Equation(reaction=sampled(reaction), source="1500*(x > 0.337)", boundary=Dirichlet(300)), LINE)

    with pytest.warns(ResultWarning, match="reaction jumps with .*source"):
        held(lambda x: 5.0 * (x > 0.337))
    assert held(lambda x: 5 * ((x + 0.025 - 0.337) / 0.05).clip(0, 1)).solution.min() == pytest.approx(300, abs=1e-9)
    assert held(lambda x: 5 + x * x).warnings == []
