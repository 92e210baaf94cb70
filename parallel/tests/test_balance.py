"""Balance laws on several ranks have the bits of one rank."""

import pytest
from balance_problems import along, box, cahn_hilliard, ions
from mpi4py import MPI
from schemes import bits

import amrmg
from amrmg import Dirichlet, Equation, Influx, InputError, Time

pytestmark = pytest.mark.mpi(min_size=2)

STEPS = Time(end=3e-3, step=1e-3, order=1)
DISC = "(1 + 99*((x - 0.5)**2 + (y - 0.5)**2 < 0.1))"
FRONT = Equation(
    diffusion=0,
    flux=["u*u/2", "u"],
    storage="u + u**3",
    bounds=[0, 1],
    initial="x + y < 0.6",
    boundary=Influx("x*y*(1 - u)"),
)


@pytest.mark.parametrize(
    ("equations", "dimension", "time"),
    [
        (
            Equation(diffusion=along((2, 1)), source="x", boundary={"x": Dirichlet("y"), "y": Influx("u_x/9 - u")}),
            2,
            None,
        ),
        (cahn_hilliard("xy", "0.5*cos(2*pi*x)*cos(3*pi*y)"), 2, STEPS),
        (ions("xy", "4*x*y"), 2, STEPS),
        (Equation(diffusion=[[DISC, f"{DISC}/2"], [f"{DISC}/2", DISC]], source="x - 0.5", boundary=Influx(0)), 2, None),
        (FRONT, 2, Time(end=0.03, step=0.01, order=1)),
        (Equation(source="exp(-50*((x - 0.4)**2 + (y - 0.5)**2 + (z - 0.6)**2))", boundary="open"), 3, None),
    ],
)
def test_the_bits_of_one_rank(equations, dimension, time):
    shared, alone = (
        amrmg.solve(equations, box(dimension, 20, **options), time=time)
        for options in ({"max_box": 8}, {"comm": MPI.COMM_SELF})
    )
    assert list(map(bits, shared.fields.values())) == list(map(bits, alone.fields.values()))
    assert shared.books == alone.books


def test_a_box_of_one_cell_at_a_closed_wall():
    equation, owners = Equation(diffusion=0, flux=["-u"], initial=1, boundary=Influx(0)), [0, 1]
    boxes = [[amrmg.Box((0,), (5,)), amrmg.Box((6,), (6,))]]
    meshes = (
        amrmg.Hierarchy.from_boxes(amrmg.Domain((0,), (1,), (7,)), boxes, [owners]),
        amrmg.Hierarchy((0,), (1,), (7,), comm=MPI.COMM_SELF),
    )
    shared, alone = (amrmg.solve(equation, mesh, time=Time(end=0.4, step=0.04, order=1)) for mesh in meshes)
    assert shared.books == alone.books
    assert shared.books["u"]["stored"] == pytest.approx(1)
    assert shared.solution.min() == alone.solution.min() > 0


def test_a_tensor_that_is_indefinite_in_one_corner_is_refused_on_all_ranks():
    corner = "2*(x > 0.9)*(y > 0.9)"
    with pytest.raises(InputError, match="indefinite"):
        amrmg.solve(Equation(diffusion=[[1, corner], [corner, 1]], boundary=Dirichlet(0)), box(2, 20, max_box=8))
