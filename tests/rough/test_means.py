"""Means over cells in which data jump, against areas and volumes that are known."""

import math

import numpy as np
import pytest

from amrmg import Dirichlet, Equation, Field, Hierarchy, InputError, Neumann, ResultWarning, solve
from amrmg.equations.checking import check_equation
from amrmg.fields.field import contents
from amrmg.operators.pointwise import Pointwise


def sampled(text, cells, **arguments):
    mesh = Hierarchy((0,) * len(cells), (1,) * len(cells), cells, **arguments)
    field, term = Field(mesh), check_equation(Equation(source=text, boundary=Dirichlet(0)), mesh.domain).source
    storage, arrays = contents(field)
    Pointwise(storage.levels[0]).means([term], {}, [arrays[0]])
    values, points = np.empty((2, *cells))
    for patch in mesh.levels[0].patches:
        place = tuple(slice(low, high + 1) for low, high in zip(patch.box.lo, patch.box.hi, strict=True))
        values[place], points[place] = field[patch], term.at(patch.centres())
    return field.integral(), values, points


DISTANCE = "sqrt((x - 0.47)**2 + (y - 0.52)**2)"
BALL = "(x - 0.47)**2 + (y - 0.52)**2 + (z - 0.5)**2"


@pytest.mark.parametrize(
    ("text", "cells", "measure", "rtol"),
    [
        ("x < 0.3371", (10,), 0.3371, 1e-12),
        ("abs(x - 0.5) < 1e-9", (16,), 2e-9, 1e-5),
        ("(x - 0.31)**2 < 1e-12", (7,), 2e-6, 1e-8),
        ("x*x - 0.62*x + 0.0961 < 1e-8", (7,), 2e-4, 1e-6),
        ("sin(40*pi*x) > 0.5", (7,), 1 / 3, 1e-9),
        ("where(max(0, x - 0.77), 1, 0)", (8,), 0.23, 1e-12),
        ("0.31 < x < 0.3101 and not 0.2 < y < 0.83", (8, 8), 0.37e-4, 1e-9),
        ("max(abs(x - 0.3), abs(y - 0.6), abs(z - 0.5)) < 1e-4", (4, 5, 6), 8e-12, 1e-9),
        ("x + 2*y < 0.9", (9, 8), 0.9 * 0.45 / 2, 1e-3),
        ("abs(x - y - 0.1) < 1e-6", (16, 16), 1.8e-6, 1e-2),
        (f"{DISTANCE} < 0.3", (32, 32), math.pi * 0.09, 1e-4),
        (f"{DISTANCE} < 1e-5", (8, 8), math.pi * 1e-10, 2e-3),
        ("(x - 0.5)**2 + (y - 0.5)**2 < 1e-8", (8, 8), math.pi * 1e-8, 2e-3),
        (f"abs({DISTANCE} - 0.3) < 1e-6", (16, 16), 2 * math.pi * 0.3 * 2e-6, 1e-2),
        (f"{BALL} < 0.09", (12, 12, 12), 4 / 3 * math.pi * 0.027, 1e-3),
        (f"{BALL} < 1e-8", (4, 4, 4), 4 / 3 * math.pi * 1e-12, 5e-3),
        ("abs(x + y - 1.01) < 1e-4 and abs(x - y - 0.01) < 2e-3", (32, 32), 4e-7, 5e-3),
        ("(1 + 1e-9*x)*(abs(x + y - 1.01) < 1e-7)*(abs(x - y - 0.01) < 2e-6)", (8, 8), 4e-13, 5e-3),
        ("x > 0.4 and y > 0.6 and x + y < 1.002", (32, 32), 2e-6, 1e-3),
        ("x + y < 1e-4", (8, 8), 5e-9, 1e-3),
        ("x > 0.5 and y > 0.5 and z > 0.3 and x + y + z < 1.301", (4, 4, 4), 1e-9 / 6, 5e-3),
        ("abs(x + y - 1.01) < 1e-3 and abs(x - y) < 0.2", (32, 32), 4e-4, 1e-2),
        (f"{DISTANCE} < 0.3 and x > 0.76999", (8, 8), 4 / 3 * 1e-5 * math.sqrt(6e-6), 5e-3),
        (f"{DISTANCE} < 0.3 and abs(atan2(y - 0.52, x - 0.47)) > 3.13", (32, 32), 0.09 * (math.pi - 3.13), 5e-3),
        (f"{DISTANCE} < 0.3 and abs(atan2(y - x - 0.05, x + y - 0.99)) > 3.13", (8, 8), 0.09 * (math.pi - 3.13), 2e-2),
        ("(x - 0.4)**2 + (y - 0.61)**2 < 1e-6", (16, 16, 4), math.pi * 1e-6, 2e-3),
        ("x*x - 0.8*x + y*y - 1.2*y + 0.52 < 1e-10", (8, 8), math.pi * 1e-10, 5e-3),
        ("0.5*((x - 0.402)/abs(x - 0.402) - (x - 0.404)/abs(x - 0.404))", (32,), 2e-3, 1e-9),
        ("max(x - 0.402, 0)/(x - 0.402)", (32,), 0.598, 1e-9),
    ],
)
def test_the_measure_of_a_region(text, cells, measure, rtol):
    total, values, _ = sampled(text, cells)
    assert total == pytest.approx(measure, rel=rtol, abs=0)
    assert 0 <= values.min() <= values.max() <= 1


def test_a_profile_within_a_thin_strip():
    total, _, _ = sampled("where(abs(x - 0.3) < 1e-3, 1 + cos(500*pi*(x - 0.3)), 0)", (8,))
    assert total == pytest.approx(2e-3 + 4e-3 / math.pi, rel=1e-4)


@pytest.mark.parametrize(
    ("coordinates", "text", "cells", "measure"),
    [
        ("spherical", "r < 0.137", (5,), 4 / 3 * math.pi * 0.137**3),
        ("axisymmetric", "r < 0.37 and z > 0.41", (5, 4), math.pi * 0.37**2 * 0.59),
    ],
)
def test_means_are_by_volume(coordinates, text, cells, measure):
    assert sampled(text, cells, coordinates=coordinates)[0] == pytest.approx(measure, rel=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "where(x < 0.3, exp(x), 5 + y)",  # on a face, to rounding
        "where(x < 0.33, x, 0.33)",
        f"where({DISTANCE} < 0.3, (0.09 - {DISTANCE}**2)**2, 0)",
        "where(x < 0.33, sqrt(0.33 - x), 0)",
        "where(y > 2, x < 0.33, sin(x))",
        "where(x == 0.33, 7, x*y)",
    ],
)
def test_point_values_stay_where_nothing_jumps_inside_a_cell(text):
    _, values, points = sampled(text, (10, 10))
    assert np.array_equal(values, points)


def test_the_bits_do_not_depend_on_the_boxes():
    text = f"where({DISTANCE} < 0.3, exp(x), 0) + (abs(x - 0.7*y - 0.1) < 1e-3)"
    small, large = (sampled(text, (24, 20), max_box=size)[1] for size in (4, 64))
    assert np.array_equal(small, large)


def test_a_fault_between_the_centres_is_named():
    with pytest.raises(InputError, match=r"source must be finite, but is nan at x = 0\.30"):
        sampled("where(0.3 < x < 0.301, log(x - 1), 0)", (8,))


def test_a_shape_that_the_bounds_cannot_find_is_warned_of():
    """Two thin strips that all but coincide share a short stretch, and the bounds leave all of them undecided."""
    shape = "abs(x + y - 1.01) < 1e-13 and abs(x + 1.0000001*y - 1.01000005) < 1e-13"
    with pytest.warns(ResultWarning, match="source has a peak"):
        solve(Equation(source=shape, reaction=1, boundary=Neumann(0)), Hierarchy((0, 0), (1, 1), (8, 8)))
