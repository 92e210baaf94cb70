import numpy as np
import pytest

from amrmg.expressions import differentiate, parse
from amrmg.expressions.operations import FUNCTIONS

ONE_ARGUMENT = sorted(set(FUNCTIONS) - {"atan2", "min", "max", "where"})


def read(text):
    return parse(text, "exact", ["x", "y"])


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x*x*y)" for name in ONE_ARGUMENT),
        "atan2(x*x, y - x)",
        "-x**3/(y + x) - x",
        "x**(x*y) + 2**x",
        "sqrt(x + y)**3",
        "abs(0.5 - x)**3",
        "min(x**2, 0.25, y) + max(x**3, y*x**2)",
        "where(x < 0.5, sin(x), x**2)*(x > 0.3)",
        "sqrt(max(0, x - 0.5))",
    ],
)
def test_against_central_differences(text):
    x, y, step = np.array([0.2, 0.4, 0.6, 0.9]), 0.7, 1e-6
    function = read(text)
    for _ in range(2):
        above, below = (function.evaluate({"x": x + shift, "y": y}) for shift in (step, -step))
        function = differentiate(function, "x")
        np.testing.assert_allclose(function.evaluate({"x": x, "y": y}), (above - below) / (2 * step), 1e-6, 1e-8)


@pytest.mark.parametrize(
    ("text", "curvature"),
    [("x**1", 0), ("x**2", 2), ("x + sqrt(y)", 0), ("exp(-sqrt(x**2 + y**2)**2)", -2), ("tanh(1e4*(x - 1))", 0)],
)
def test_finite_at_the_origin(text, curvature):
    assert differentiate(differentiate(read(text), "x"), "x").evaluate({"x": 0, "y": 0}) == curvature


def test_a_step_has_no_slope():
    assert differentiate(read("where(x < 0.5, 1, 816)"), "x").constant == 0
