"""Orders of accuracy, and media with jumps."""

import numpy as np
import pytest
from robustness import EXACT, VORTEX, nested, wave

from amrmg import Dirichlet, Equation, Hierarchy, Neumann, Refinement, Robin, solve


def figures(equation, mesh, rtol=1e-11):
    return solve(Equation(**equation), Hierarchy(**mesh), rtol=rtol).summary()["fields"]["u"]


WALLS = {"all": EXACT, "x_upper": Neumann("exact"), "x_lower": Robin(1, 2, "exact")}
ON_AXIS = {"span": (0, 0.5), "levels": 2}


@pytest.mark.parametrize(
    ("cells", "settings", "terms"),
    [
        ((32,), {"levels": 2}, {"diffusion": "1 + x*x", "reaction": 1, "boundary": WALLS}),
        ((32, 32), {"levels": 2}, {"diffusion": "1 + x*y", "boundary": WALLS}),
        ((32, 32), {"ratio": 4}, {"diffusion": ["1 + y", 3]}),
        ((32, 32), {"ratio": (2, 1), "levels": 2}, {}),
        ((16, 16, 16), {}, {"diffusion": "1 + x*z", "boundary": WALLS}),
        ((32, 32), {"coordinates": "axisymmetric", **ON_AXIS}, {"exact": "exp(-r*r)*cos(2*z)"}),
        ((32,), {"coordinates": "spherical", **ON_AXIS}, {"exact": "exp(-r*r)"}),
        ((32, 32), {}, {"diffusion": 1e-6, "velocity": [-1, 0.5]}),
        ((32, 32), {"ratio": 4}, {"diffusion": 1e-6, "velocity": [1, 1]}),
    ],
)
def test_second_order_in_the_max_norm(cells, settings, terms):
    meshes = (nested(tuple(factor * count for count in cells), **settings) for factor in (1, 2))
    coarse, fine = (figures(wave(mesh, **terms), mesh)["error_max"] for mesh in meshes)
    assert 1.8 < np.log2(coarse / fine) < 2.3


def test_second_order_in_a_vortex():
    meshes = nested((64, 64)), nested((128, 128))
    terms = {"diffusion": 1e-6, "velocity": VORTEX, "reaction": 0.1}
    coarse, fine = (figures(wave(mesh, **terms), mesh, 1e-8)["error_l2"] for mesh in meshes)
    assert 1.7 < np.log2(coarse / fine) < 3


@pytest.mark.parametrize("contrast", [816, 1 / 1.5])
@pytest.mark.parametrize(
    ("cells", "axis", "ratio", "place"),
    [
        *(((16, 16), "x", 2, sixteenths / 16) for sixteenths in (1, 3, 4, 5, 8, 10)),
        ((16, 16), "y", 4, 0.25),
        ((16,), "x", 2, 9 / 32),
        ((8, 8, 8), "z", 2, 0.625),
        ((8, 8, 8), "y", 2, 0.5),
    ],
)
def test_layers_are_exact_wherever_they_meet_a_patch(contrast, cells, axis, ratio, place):
    equation = {
        "diffusion": f"where({axis} < {place}, {contrast}, 1)",
        "source": 0,
        "exact": f"where({axis} < {place}, {axis}, {place} + {contrast}*({axis} - {place}))/{max(contrast, 1)}",
        "boundary": {"all": Neumann(0), axis: EXACT},
    }
    assert figures(equation, nested(cells, levels=2, ratio=ratio), 1e-13)["error_max"] < 1e-9


def test_a_jump_on_a_patch_edge_keeps_second_order_with_a_source():
    equation = {
        "diffusion": "where(x < 0.25, 100, 1)",
        "exact": "sin(3*(x - 0.25))*cos(2*y)*where(x < 0.25, 0.01, 1)",
        "boundary": EXACT,
    }
    coarse, fine = (figures(equation, nested((count, count)))["error_max"] for count in (32, 64))
    assert 1.8 < np.log2(coarse / fine) < 2.3


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_a_disc_across_a_patch_edge_bends_a_uniform_field_as_theory_says(contrast):
    """The field inside is uniform, and that outside gains a dipole."""
    square, strength = "((x - 0.5)**2 + (y - 0.5)**2)", (1 - contrast) / (1 + contrast)
    equation = {
        "diffusion": f"where({square} < 0.04, {contrast}, 1)",
        "source": 0,
        "exact": f"(x - 0.5)*(1 + {strength}*0.04/max({square}, 0.04))",
        "boundary": Dirichlet("exact"),
    }
    mesh = nested((96, 96), refine=[Refinement(1, (0.5, 0.25), (0.875, 0.625))])
    assert figures(equation, mesh, 1e-9)["error_l2"] < 3e-3
