import math
import pickle

import numpy as np
import pytest

from amrmg.errors import InputError
from amrmg.expressions import check_parameters, constant, differentiate, parse, variable


def read(text, **parameters):
    return parse(text, "source", ["x", "y"], parameters)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 + 1", 19),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x**-2", 1 / 9),
        ("+x - -y", 2.5),
        ("0 < x < 2", 0),
        ("y < 0 < x <= 3", 1),
        ("x > 0 and not y > 0", 1),
        ("x == 2 or y != -0.5", 0),
        ("x and y", 1),
        ("min(x, 1, y) + max(x, 7, y)", 6.5),
        ("where(x > y, 1, 2)", 1),
        ("atan2(x, 0)", math.pi / 2),
        ("  x  # a note\r\n  + y\n", 2.5),
        ("1e1\N{NO-BREAK SPACE}\N{MINUS SIGN} x", 7),
        ("x \N{EN DASH} 1", 2),
        (4, 4),
    ],
)
def test_meaning(text, value):
    assert read(text).evaluate({"x": 3, "y": -0.5}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getpid()", "not Python code"),
        ("open('file')", "unknown function 'open'"),
        ("[x for x in y]", "cannot read"),
        ("x[0]", "may hold only"),
        ("'text'", "may hold only"),
        ("1j", "may hold only"),
        ("x % 2", "may hold only"),
        ("sin(x=1)", "may hold only"),
        ("x if y else 1", "where"),
        ("(x > 0) & (y > 0)", "'and'"),
        ("0,5", "decimal mark"),
        ("2x", "products"),
        ("(x", "brackets"),
        ("x\0", "cannot read"),
        ("", "empty"),
        ("ln(x)", "did you mean 'log'"),
        ("sin(x, y)", "1 argument, not 2"),
        ("min(x)", "2 or more"),
        ("sin", "is a function"),
        ("0*z", "unknown name 'z'"),
        ("widht", "did you mean 'width'"),
        (True, "expected a number"),
        pytest.param("x" + " " * 50_000, "limit is 50000", id="long"),
        pytest.param("(" * 300 + "x" + ")" * 300, "100 brackets", id="brackets"),
        pytest.param("-" * 20_000 + "x", "1000 operations", id="signs"),
        pytest.param("x+" * 20_000 + "x", "1000 operations", id="very long sum"),
        pytest.param("x+" * 1_001 + "x", "1000 operations", id="long sum"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(InputError, match=r"^source: ") as refusal:
        read(text, width=1)
    assert words in str(refusal.value)


def test_constants_fold_in_floating_point():
    assert read("9**9**9**9").constant == math.inf
    assert read("1" + "0" * 400).constant == math.inf
    assert read("1/0").constant == math.inf
    assert math.isnan(read("(-1)**0.5").constant)
    assert read("0*x + 1*y**0").constant == 1


def test_equal_formulas_are_one_object():
    x = variable("x")
    assert read("(2*x + 0)/1 - x**2") is np.float64(2) * x - x**2
    assert read("x + y").substitute({"x": variable("y"), "y": x}) is read("y + x")
    assert read("x*y").substitute({"y": 0}) is constant(0)


def test_only_live_choices_are_jumps():
    assert read("2*(x > 1)").has_jumps
    assert not read("where(a > 1, abs(x), y)", a=2).has_jumps
    assert read("where(a > 1, abs(x), y)", a=2).variables == {"x"}


def test_parameters_come_in_any_order_and_spelling():
    parameters = {"a": "2*lambda", "lambda": "\N{MICRO SIGN} + x", "\N{MICRO SIGN}": constant(1)}
    assert read("a", **parameters) is read("2*(1 + x)")


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"a": "b", "b": "c", "c": "a"}, "parameters.c is defined in terms of itself through 'a'"),
        ({"a": "a + 1"}, "parameters.a is defined in terms of itself"),
        ({"a": "q"}, "parameters.a: unknown name 'q'"),
        ({"a": [1]}, "parameters.a: expected a number"),
        ({"a b": 1}, "parameters.a b: a name"),
        *(({name: 1}, f"parameters.{name}: .* already has a meaning") for name in ("x", "t", "pi", "exp")),
    ],
)
def test_faulty_parameters(parameters, words):
    with pytest.raises(InputError, match=words):
        check_parameters(parameters, ["x"])


def test_deep_and_doubling_parameters_stay_small():
    parameters = {"p0": "x"} | {f"p{n + 1}": f"(p{n} + p{n})/2" for n in range(1500)}
    deep = read("p1500", **parameters)
    assert deep.evaluate({"x": 3}) == 3
    assert differentiate(differentiate(deep**2, "x"), "x").constant == 2
    assert pickle.loads(pickle.dumps(deep)) is deep
    assert len(str(deep)) < 3000


def test_expanded_size_is_limited():
    parameters = {"p0": "x"} | {f"p{n + 1}": f"p{n}" + "+1" * 900 for n in range(12)}
    with pytest.raises(InputError, match="limit is 10000"):
        read("p12", **parameters)


@pytest.mark.parametrize("text", ["x - (y - 1)", "(-x)**2 - x**-2/(x*y)", "(x**y)**2", "where((x < y) < 1, -(x*y), 2)"])
def test_text_reads_back(text):
    assert str(read(text)) == text
