"""The printed tables of Brandt and de Vries, which the example scripts hold."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from amrmg import Hierarchy, solve
from amrmg.nodes.fas import NodeFasLevel

EXAMPLES = Path(__file__).parents[2] / "examples"
BRANDT = runpy.run_path(str(EXAMPLES / "brandt_table_1.py"))
DE_VRIES = runpy.run_path(str(EXAMPLES / "de_vries_tables.py"))["TABLES"]
# Of the tables with many time steps, the default suite takes these rows.
QUICK_ROWS = {"4.4a": (0, 1), "4.5a": (0, 1, 2), "B.1": (1, 2), "B.2": (0, 4, 7), "C.1a": (0, 1)}

# The errors after each grid's sweeps in the last cycle, from h down to 32h and back. Two lost zeros are restored.
LAST_CYCLE = {
    False: (412e-5, 394e-5, 34e-4, 206e-5, 562e-6, 54e-5, 625e-6, 879e-6, 984e-6, 102e-5, 103e-5),
    True: (448e-6, 411e-6, 313e-6, 167e-6, 594e-7, 231e-7, 261e-7, 176e-7, 337e-7, 438e-7, 518e-7),
}


@pytest.mark.parametrize("spacing", BRANDT["PRINTED"])
def test_brandts_table_1(spacing):
    work, usual, extrapolated, converged = BRANDT["computed_row"](spacing)
    printed = BRANDT["PRINTED"][spacing]
    assert work == pytest.approx(printed[0], rel=2e-3)
    assert (usual, extrapolated) == pytest.approx(printed[1:3], rel=0.025 if spacing == 16 else 0.01)
    assert converged == pytest.approx(printed[3], rel=0.01)


@pytest.mark.parametrize("extrapolated", [False, True])
def test_brandts_errors_within_the_last_cycle(monkeypatch, extrapolated):
    errors = []

    def watched(operation):
        def run(net, *arguments):
            operation(net, *arguments)
            x, y = net.operator.grid.points(slice(None))
            errors.append(abs(net.y - np.sin(3 * x + 3 * y)).max())

        return run

    for name in ("relax", "solve_directly"):
        monkeypatch.setattr(NodeFasLevel, name, watched(getattr(NodeFasLevel, name)))
    mesh = Hierarchy((0, 0), (3, 2), (96, 64), centering="node")
    result = solve(BRANDT["POISSON"], mesh, **BRANDT["ONE_PASS"], coarse_grids=5, tau_extrapolation=extrapolated)
    assert result.status == "fixed_count"
    assert errors[-11:] == pytest.approx(LAST_CYCLE[extrapolated], rel=0.01)


@pytest.mark.parametrize(
    ("name", "row"),
    [
        pytest.param(name, row, marks=[] if number in QUICK_ROWS.get(name, (0, 3)) else [pytest.mark.slow])
        for name, table in DE_VRIES.items()
        for number, row in enumerate(table.printed)
    ],
    ids=str,
)
def test_de_vries(name, row):
    table = DE_VRIES[name]
    assert table.computed(row) == pytest.approx(list(table.printed[row]), abs=table.tolerance)
