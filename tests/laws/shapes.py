"""Formulas in space and time, with their integrals where those are known."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """A fixed mesh that gives no warning must find the `integral` to within the share `slack`."""

    formula: str | float
    integral: float
    slack: float = 0.0


JUMP_SLACK = 2e-3
SPOT_SLACK = 2e-2


def wave(dice, grid):
    """Smooth, between -1 and 1, periodic where the grid is, and even in r."""
    factors = []
    for axis, name in enumerate(grid.axes):
        number, phase = dice.number(1.5 / grid.length(axis), 3.5 / grid.length(axis)), dice.number(0, 3)
        if grid.periodic[axis]:
            factors.append(f"sin({2 / grid.length(axis)}*pi*{name} + {phase})")
        else:
            factors.append(f"cos({number}*r)" if name == "r" else f"sin({number}*{name} + {phase})")
    return "*".join(factors)


def interval(dice, grid, axis, *, on_faces=False, thin=False):
    """Within the middle of the axis, clear of the cells at the walls. A `thin` one is 0.2 to 2.5 cells wide."""
    lower, cells, spacing = grid.lower[axis], grid.cells[axis], grid.spacing(axis)
    if on_faces:
        first = dice.integer(2, cells // 2 - 1)
        return lower + first * spacing, lower + dice.integer(cells // 2 + 1, cells - 2) * spacing
    start = dice.number(0.26, 0.45) * cells
    width = min(dice.magnitude(0.2, 2.5), 0.29 * cells) if thin else dice.number(0.15, 0.29) * cells
    return round(lower + start * spacing, 7) + 3e-8, round(lower + (start + width) * spacing, 7) + 3e-8


def whole(grid, axes):
    return Shape(1, math.prod(grid.measure(axis, grid.lower[axis], grid.upper[axis]) for axis in axes))


def block(dice, grid, axes, **kind):
    """1 in a box and 0 outside it, as a function of these axes."""
    spans = {axis: interval(dice, grid, axis, **kind) for axis in axes}
    tests = [
        f"({start:.15g} < {grid.axes[axis]})*({grid.axes[axis]} < {stop:.15g})" for axis, (start, stop) in spans.items()
    ]
    return Shape("*".join(tests), math.prod(grid.measure(axis, *span) for axis, span in spans.items()), JUMP_SLACK)


def _centre(dice, grid):
    return [round(grid.lower[axis] + dice.number(0.45, 0.55) * grid.length(axis), 5) for axis in range(grid.dimension)]


def ball(dice, grid):
    """A test that is true in an ellipsoid, which is clear of the walls."""
    radius = dice.number(0.12, 0.2)
    squares = [
        f"(({name} - {middle})/{grid.length(axis)})**2"
        for axis, (name, middle) in enumerate(zip(grid.axes, _centre(dice, grid), strict=True))
    ]
    return f"({' + '.join(squares)} < {radius}**2)"


def spot(dice, grid, width):
    """A Gaussian of height 1. Its tails at the walls are negligible for widths up to a tenth of the shortest side."""
    centre = _centre(dice, grid)
    squares = " + ".join(f"({name} - {middle})**2" for name, middle in zip(grid.axes, centre, strict=True))
    moments = [(1, middle, middle**2 + width**2 / 2)[grid.power(axis)] for axis, middle in enumerate(centre)]
    return Shape(
        f"exp(-({squares})/{width}**2)", math.prod(moments) * (width * math.pi**0.5) ** grid.dimension, SPOT_SLACK
    )


def hill(dice, grid, width):
    """A Gaussian that may be wide, and so is made periodic where the grid is."""
    distances = [
        f"{grid.length(axis)}/pi*sin(pi*({name} - {middle})/{grid.length(axis)})"
        if grid.periodic[axis]
        else f"{name} - {middle}"
        for axis, (name, middle) in enumerate(zip(grid.axes, _centre(dice, grid), strict=True))
    ]
    return f"exp(-({' + '.join(f'({each})**2' for each in distances)})/{width}**2)"


def pulse(dice, time):
    """A square or Gaussian pulse of height 1 within the run."""
    end = time["end"]
    start = dice.number(0.3 * end, 0.5 * end)
    length = dice.magnitude(1e-3 * end, 0.15 * end)
    if dice.chance(0.7):
        return Shape(f"({start} < t)*(t < {start + length:.9g})", length)
    return Shape(f"exp(-((t - {start})/{length / 2})**2)", length / 2 * math.pi**0.5)
