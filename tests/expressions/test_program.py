import tracemalloc

import numpy as np
import pytest

from amrmg.expressions import evaluate_all, parse

pytestmark = pytest.mark.filterwarnings("error")


def read(text):
    return parse(text, "source", ["x", "y"])


def test_results_span_only_the_axes_they_use():
    x, y = np.arange(3)[:, None], np.arange(4.0)[None, :]
    both, one, none = evaluate_all([read("sin(x)*y"), read("sin(x)"), read("2")], {"x": x, "y": y})
    np.testing.assert_array_equal(both, np.sin(x) * y)
    assert (one.shape, none.shape, none.dtype) == ((3, 1), (), np.float64)


@pytest.mark.parametrize("exponent", [*range(-9, 10), 0.5, 2.5])
def test_powers(exponent):
    x = np.array([0.3, 1.7])
    np.testing.assert_allclose(read(f"x**{exponent}").evaluate({"x": x}), np.array([0.3, 1.7]) ** exponent, rtol=1e-14)
    assert x.tolist() == [0.3, 1.7]


@pytest.mark.parametrize(
    "text",
    ["min(1, sqrt(x))", "max(sqrt(x), 1)", "sqrt(x) > 0", "not sqrt(x)", "where(sqrt(x) > 0, 1, 1)", "sqrt(x) or 1"],
)
def test_nan_is_not_swallowed(text):
    assert np.isnan(read(text).evaluate({"x": np.array([-1.0, 1.0])})).tolist() == [True, False]
    assert np.isnan(read(text.replace("(x)", "(-1)")).constant)


@pytest.mark.parametrize("text", ["where(x > 0, sqrt(x), 0)", "x > 0 and log(x) < 1"])
def test_nan_in_the_branch_not_taken_is_harmless(text):
    assert read(text).evaluate({"x": np.array([-1.0, 1.0])}).tolist() == [0, 1]


def test_temporaries_are_freed():
    x = np.ones(100_000)
    series = read(" + ".join(f"{n}*x" for n in range(50)))
    tracemalloc.start()
    total = series.evaluate({"x": x})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total[0] == sum(range(50))
    assert peak < 4 * x.nbytes
