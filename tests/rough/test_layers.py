"""Plane layers whose jumps lie anywhere near the sides and corners of patches, and near walls."""

from dataclasses import dataclass

import numpy as np
import pytest

from amrmg import Dirichlet, Equation, Hierarchy, Neumann, Refinement, solve


@dataclass(frozen=True)
class Stack:
    """Layers between `jumps` along one axis of the unit square or cube."""

    axis: str
    jumps: list[float]
    values: list[float]

    @property
    def diffusion(self):
        formula = repr(self.values[-1])
        for jump, value in zip(self.jumps[::-1], self.values[-2::-1], strict=True):
            formula = f"where({self.axis} < {jump}, {value}, {formula})"
        return formula

    def in_series(self):
        """The solution rises from 0 to 1 with the resistance."""
        layers = list(zip([0, *self.jumps], [*self.jumps, 1], self.values, strict=True))
        whole = sum((end - start) / value for start, end, value in layers)
        exact = " + ".join(f"(min(max({self.axis}, {a}), {b}) - {a})/{value * whole}" for a, b, value in layers)
        walls = {"all": Neumann(0), self.axis: Dirichlet("exact")}
        return Equation(diffusion=self.diffusion, source=0, exact=exact, boundary=walls)


def error(result):
    return result.summary()["fields"]["u"]["error_max"]


def random_case(seed):
    """Every other stack has its jumps exactly on faces or centres of some level."""
    random = np.random.default_rng(seed)
    names = ("xy", "xy", "rz", "xy", "xyz")[seed % 5]
    cells, axis = random.integers(8, 11, len(names)), 1 if names == "rz" else random.integers(len(names))
    ratio = (2, 4, tuple(random.permutation([4, 2, 1][: len(names)]).tolist()))[seed % 3]
    refine, edges = [], [0, cells[axis]]
    for level in (1, 1, 2)[: 3 if ratio == 2 else 2]:
        low = random.integers(0, cells - 1)
        high = np.minimum(low + random.integers(1, 5, len(names)), cells)
        refine.append(Refinement(level, tuple((low + 0.01) / cells), tuple((high - 0.01) / cells)))
        edges += [low[axis], high[axis]]
    jumps = random.choice(edges, 4) + random.uniform(-1.2, 1.2, 4)
    jumps = (np.round(4 * jumps) / 4 if seed % 2 else jumps) / cells[axis]
    jumps = np.unique(jumps[(jumps > 0) & (jumps < 1)]).tolist()
    values = 10 ** (random.uniform(-1, 1, len(jumps) + 1) * random.choice([0.003, 0.3, 2]))
    coordinates = "axisymmetric" if names == "rz" else "cartesian"
    corners = (0,) * len(names), (1,) * len(names)
    mesh = Hierarchy(*corners, tuple(cells.tolist()), ratio=ratio, refine=refine, coordinates=coordinates)
    return Stack(names[axis], jumps, values.tolist()), mesh


@pytest.mark.parametrize("seed", range(30))
def test_random_layers_in_series_are_exact(seed):
    stack, mesh = random_case(seed)
    result = solve(stack.in_series(), mesh, rtol=1e-12)
    assert error(result) < 1e-8
    assert result.cycles <= 25


def stepped(**arguments):
    """An L whose inner corner is at (0.4, 0.5), and a patch that meets the wall x = 1."""
    corners = ((0.1, 0.2), (0.4, 0.5)), ((0.4, 0.2), (0.6, 0.8)), ((0.9, 0.3), (1, 0.6))
    refine = [Refinement(1, tuple(np.add(low, 1e-3)), tuple(np.subtract(high, 1e-3))) for low, high in corners]
    return Hierarchy((0, 0), (1, 1), (10, 10), refine=refine, **arguments)


@pytest.mark.parametrize("jump", [0.36, 0.96], ids=["inner corner", "wall"])
@pytest.mark.parametrize("ratio", [2, 4])
def test_a_poor_layer_with_no_coarse_cell_in_it(jump, ratio):
    equation = Stack("x", [jump], [1, 1e-3]).in_series()
    small, large = (error(solve(equation, stepped(ratio=ratio, max_box=size), rtol=1e-12)) for size in (4, 64))
    assert small == large < 1e-9


@pytest.mark.parametrize("jump", [0.35, 0.4, 0.425, 0.95])
@pytest.mark.parametrize("contrast", [1.005, 3, 50])
def test_a_jump_exactly_on_a_face_or_a_centre(jump, contrast):
    assert error(solve(Stack("x", [jump], [1, contrast]).in_series(), stepped(), rtol=1e-12)) < 1e-9


@pytest.mark.parametrize("poor", [0, 1e-3])
def test_the_corner_of_a_block_at_a_patch_side_does_not_depend_on_the_order_of_the_axes(poor):
    in_xy_order = (1, 0.5, 1), (9, 8, 7), (4, 2, 2), (0.556, 0.2503, 0.572)

    def integral(order):
        a, b = "xy"[::order]
        block = f"(0.4445 < {a} < 0.6923)*(0.216 < {b} < 0.2966)*(0.4236 < z < 0.5854)"
        upper, cells, ratio, patch = ((*pair[::order], last) for *pair, last in in_xy_order)
        refine = [Refinement(1, patch, upper)]
        mesh = Hierarchy((0, 0, 0), upper, cells, ratio=ratio, refine=refine)
        equation = Equation(diffusion=f"where({block}, {poor}, 1)", boundary=Dirichlet(f"{a}**2 + 3*{b} - z"))
        return solve(equation, mesh).solution.integral()

    assert integral(1) == pytest.approx(integral(-1), rel=1e-9)
