"""A problem as plain data, in units in which its lengths and its unknowns are of size 1.

Terms are formulas that read the same as amrmg expressions and as NumPy code.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

AXES = {"cartesian": "xyz", "axisymmetric": "rz", "spherical": "r"}
NAME = re.compile(r"(?<![\w.])[a-z]\w*")
NUMPY_NAMES = {name: getattr(np, name) for name in ("sin", "cos", "exp", "log", "sqrt", "tanh", "where", "pi")}
NUMPY_NAMES |= {"min": np.minimum, "max": np.maximum}


def names_in(formula):
    return set(NAME.findall(str(formula)))


def evaluate(formula, **variables):
    return eval(str(formula), NUMPY_NAMES | variables)


def plus(first, second):
    return second if first in (None, 0) else f"{first} + {second}"


def times(first, second):
    if 0 in (first, second):
        return 0
    if 1 in (first, second):
        return second if first == 1 else first
    return "*".join(f"({factor})" if " " in str(factor) else str(factor) for factor in (first, second))


@dataclass(frozen=True)
class Region:
    level: int
    lower: tuple
    upper: tuple


@dataclass
class Grid:
    coordinates: str
    lower: tuple
    upper: tuple
    cells: tuple
    periodic: tuple
    ratio: tuple
    centering: str = "cell"
    regions: tuple = ()
    max_box: int | None = None

    @property
    def dimension(self):
        return len(self.cells)

    @property
    def axes(self):
        return AXES[self.coordinates][: self.dimension]

    @property
    def straight_axes(self):
        return [axis for axis, name in enumerate(self.axes) if name != "r"]

    @property
    def sides(self):
        """(axis, end) of each side that needs a condition; end is 0 for the lower one."""
        sides = [(axis, end) for axis in range(self.dimension) for end in (0, 1) if not self.periodic[axis]]
        return [side for side in sides if self.axes[side[0]] != "r" or self.position(side) > 0]

    @property
    def volume(self):
        return math.prod(self.measure(axis, self.lower[axis], self.upper[axis]) for axis in range(self.dimension))

    def position(self, side):
        axis, end = side
        return (self.lower, self.upper)[end][axis]

    def length(self, axis):
        return self.upper[axis] - self.lower[axis]

    def spacing(self, axis):
        return self.length(axis) / self.cells[axis]

    def power(self, axis):
        """Areas across this axis grow with this power of the coordinate."""
        return 0 if self.axes[axis] != "r" else 1 if self.coordinates == "axisymmetric" else 2

    def measure(self, axis, start, stop):
        """This axis's factor in a volume, per unit of angle."""
        power = self.power(axis) + 1
        return (stop**power - start**power) / power


@dataclass(frozen=True)
class Wall:
    """value u + derivative du/dn = equals; or with another `kind`, an "influx" of `equals` or an "open" wall."""

    value: float
    derivative: float
    equals: str | float
    kind: str = "robin"


INSULATED = Wall(0, 1, 0)


@dataclass
class Unknown:
    """The terms of `amrmg.Equation`. `spelling` says which of them are given as a "function" or a "field"."""

    name: str
    diffusion: str | float | list = 1
    potential: str | None = None
    velocity: list | None = None
    flux: list | None = None
    storage: str | None = None
    bounds: list | None = None
    reaction: str | float = 0
    source: str | float = 0
    capacity: str | float = 1
    inertia: float = 0
    initial: str | float | None = None
    initial_rate: str | None = None
    walls: dict = field(default_factory=dict)
    spelling: dict = field(default_factory=dict)
    diffusion_factor: str | None = None  # the part of the diffusion, or the slope of the potential, that follows it

    @property
    def has_tensor(self):
        return isinstance(self.diffusion, list) and isinstance(self.diffusion[0], list)

    def diffusion_along(self, axis):
        return self.diffusion[axis] if isinstance(self.diffusion, list) else self.diffusion

    def multiply_diffusion(self, factor):
        listed = isinstance(self.diffusion, list)
        self.diffusion = [times(each, factor) for each in self.diffusion] if listed else times(self.diffusion, factor)


@dataclass
class Books:
    """The integral of `stored` grows by `supplied`, which the scheme may miss by `slack`.

    In a steady problem `stored` is what the reaction takes up, and `supplied` is a rate.
    """

    stored: str
    supplied: float = 0.0
    slack: float = 0.0


@dataclass
class Problem:
    """`time`, `adapt` and `options` are the arguments of `amrmg.Time`, `amrmg.Adapt` and the solver."""

    grid: Grid
    time: dict | None = None
    adapt: dict | None = None
    options: dict = field(default_factory=dict)
    unknowns: list = field(default_factory=list)
    features: set = field(default_factory=set)

    # What the laws may rely on.
    contrast: float = 1.0  # of the diffusion
    hole: str | None = None  # true where cells have no equation
    books: Books | None = None
    bounds: tuple | None = None
    exact: dict | None = None  # a formula for each unknown
    exact_within: float | None = None  # for a solution too rough to show an order
    mean: tuple | None = None  # the true mean of the first unknown, and how far it may be missed

    def has(self, *features):
        return not self.features.isdisjoint(features)

    def note(self, feature):
        self.features.add(feature)
        return feature

    @property
    def variables(self):
        axes, names = self.grid.axes, [unknown.name for unknown in self.unknowns]
        return [*axes, "t", *names, *(f"{name}_{axis}" for name in names for axis in axes)]

    @property
    def is_linear(self):
        return not any(feature.startswith("nonlinear") for feature in self.features)

    @property
    def is_finite_volume(self):
        return not self.has("nodes", "order 4")
