import csv
import json
from pathlib import Path

import numpy as np
import pytest
from balance_problems import along, box, imbalance

import amrmg
from amrmg import Dirichlet, Equation, Influx, Neumann, Refinement, Robin, Solver, Stepper, Time
from amrmg.cli.main import main

WALLS = {"x_lower": Dirichlet("1 + y"), "x_upper": Robin(1, 2, "y"), "y_lower": Neumann("x"), "y_upper": Dirichlet(1)}


@pytest.mark.parametrize("time", [None, Time(end=0.013, step=0.004)])
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"velocity": ["9*(1 + x)", "-3*x"]},
        {"diffusion": "1 + u*u", "capacity": "1 + u*u"},
        {"diffusion": along((2, 1), 5)},
        {"flux": ["30*u*u", "-50*u*y"]},
        {"velocity": ["90*x", -3], "bounds": [-9, 9]},
        {"source": "u_x*u_y/9"},
        {"diffusion": "1 + 9*(x > 0.33)", "source": "(x - 0.4)**2 + y*y < 0.2"},
        {"velocity": ["x", 1], "boundary": WALLS | {"y_lower": Influx("1 - u*u*x + u_x/9")}},
    ],
)
def test_they_balance(terms, time):
    usual = {"source": "x", "reaction": "y", "boundary": WALLS, "initial": "1 + x*y", "capacity": "1 + x"}
    mesh = box(2, 16, refine=[Refinement(1, (0, 0.25), (0.75, 1))])
    assert imbalance(amrmg.solve(Equation(**usual | terms), mesh, time=time).books["u"]) < 1e-8


@pytest.mark.parametrize("diffusion", [4, "4 + u/100", "where(r < 0.4, 4, 0.1)"])
def test_a_heated_ring_takes_in_what_it_is_given_whatever_the_conductivity(diffusion):
    walls = {"all": Influx(0), "z_lower": Influx("10*(0.3 < r < 0.61)"), "r_upper": Influx("2*(300 - u)")}
    books = amrmg.solve(Equation(diffusion=diffusion, boundary=walls), box(2, 16, coordinates="axisymmetric")).books
    given = 10 * np.pi * (0.61**2 - 0.3**2)
    assert books["u"]["influx"] == pytest.approx({"z_lower": given, "r_upper": -given, "z_upper": 0}, rel=1e-7)


def test_a_solver_gives_them_for_any_field():
    solver = Solver(Equation(diffusion=3, boundary={"x_lower": Influx(6), "x_upper": Dirichlet(0)}), box(1, 16))
    result = solver.solve()
    assert result.solution.integral() == pytest.approx(1)
    assert solver.books(result.solution) == {
        "u": {"influx": pytest.approx({"x_lower": 6, "x_upper": -6}), "sources": 0}
    }
    assert solver.books(result.solution * 0)["u"]["influx"]["x_upper"] == 0


def test_the_totals_are_true_and_carry_over_a_restart(tmp_path):
    arguments = Equation(source="3*t*t", boundary=Influx("cos(t)")), box(1, 16), Time(end=1, rtol=1e-6)
    whole = amrmg.solve(*arguments[:2], time=arguments[2]).books["u"]
    assert [whole["made"], *whole["entered"].values()] == pytest.approx([1, np.sin(1), np.sin(1)], rel=1e-3)
    Stepper(*arguments).advance(0.37).save(tmp_path / "half.vtkhdf")
    assert Stepper(*arguments, restart=tmp_path / "half.vtkhdf").advance().books["u"] == whole


def test_the_summary_and_the_history_show_them_and_older_rows_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = "domain = {lower = [0], upper = [1], cells = [16]}\ntime = {end = 1, step = 0.25}\n"
    Path("rod.toml").write_text(case + "[equation.u]\nsource = 1\nboundary = {all.influx = 0, x_lower.influx = 2}")
    assert main(["run", "rod.toml"]) == 0
    history = Path("amrmg-output/history.csv")
    history.write_text("".join(",".join(line.split(",")[:7]) + "\n" for line in history.read_text().splitlines()))
    assert main(["run", "rod.toml", "--restart", "auto", "--set", "time.end=2"]) == 0
    first, *_, last = csv.DictReader(history.read_text().splitlines())
    assert (first["time"], first["made_u"]) == ("0.0", "")
    wanted = {"stored_u": 6, "entered_u": 4, "made_u": 2, "influx_u_x_lower": 2}
    assert {key: float(last[key]) for key in wanted} == pytest.approx(wanted)
    assert json.loads(Path("amrmg-output/summary.json").read_text())["fields"]["u"]["stored"] == pytest.approx(6)
