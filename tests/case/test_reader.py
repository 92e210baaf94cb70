import pytest

from amrmg.case.reader import parse_case
from amrmg.case.templates import BUILT_IN, template_text
from amrmg.errors import InputError

SQUARE = """
[domain]
lower = [0, 0]
upper = [1, 1]
cells = [16, 16]

[equation.u]
exact = "sin(3*x + 3*y)"
boundary.all = { dirichlet = "exact" }
"""


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("equation.u.difusion=1", "'equation.u.difusion'; did you mean 'diffusion'"),
        ("solvers.rtol=1", "did you mean 'solver'"),
        ("domain={lower=[0], upper=[1]}", "domain.cells is missing"),
        ("domain=1", "domain must be a table"),
        ("domain.cells=[8]", "domain.cells needs 2"),
        ("domain.cells=[8, 8.5]", "domain.cells must be a whole number"),
        ("domain.cells=[10000000, 10000000]", "cells"),
        ("domain.upper=[1, 0]", "domain.upper must exceed"),
        ("equation.source=1", "[equation.u]"),
        ("equation={x={}}", "'x' cannot name an unknown"),
        ("equation.u.source=__import__('os')", "equation.u.source"),
        ("equation.u.source=true", "equation.u.source"),
        ("equation.u.diffusion=[1, 1, 1]", "equation.u.diffusion"),
        ("equation.u.boundary={x={neumann=0}}", "side y_lower no condition"),
        ("equation.u.boundary.z=periodic", "unknown key 'equation.u.boundary.z'"),
        ("equation.u.boundary.x_upper=periodic", "x_upper is periodic, so x_lower"),
        ("equation.u.boundary.x=0", 'equation.u.boundary.x must be "periodic", "open" or'),
        ("equation.u.boundary.x={neuman=0}", "did you mean 'neumann'"),
        ("equation.u.boundary.x={neumann='q'}", "equation.u.boundary"),
        ("equation.u.boundary.x={robin={value=1, equals=0}}", "equation.u.boundary.x.robin.derivative is missing"),
        ("parameters.u=1", "parameters.u"),
        ("parameters.unused=1+", "parameters.unused"),
        ("mesh.ratio=3", "mesh.ratio"),
        ("mesh.max_box=big", "mesh.max_box"),
        ("mesh.refine={level=1}", "mesh.refine must be a list"),
        ("mesh.refine=[{level=1, lower=[0, 0]}]", "mesh.refine[0].upper is missing"),
        ("mesh.refine=[{level=0, lower=[0, 0], upper=[1, 1]}]", "mesh.refine"),
        ("mesh.refine=[{level=1, lower=[0], upper=[1]}]", "mesh.refine"),
        ("solver.rtol=-1", "solver.rtol"),
        ("solver.cycle=X", "solver.cycle"),
        ("solver.threads=2", "--threads"),
        ("output.directory=1", "output.directory"),
        ("output.formats=hdf5", "output.formats must be a list"),
        ("output.formats=['hdf']", "did you mean 'hdf5'"),
    ],
)
def test_refusals_name_the_key(setting, words):
    with pytest.raises(InputError) as refusal:
        parse_case(SQUARE, [setting]).simulate_mesh(1)
    assert words in str(refusal.value)


def test_planned_keys_may_state_the_present_behaviour():
    case = parse_case(SQUARE, ["domain.centering=cell", "equation.u.capacity=1"])
    assert (case.domain, case.solver_options) == (parse_case(SQUARE).domain, {})


@pytest.mark.parametrize(
    ("boundary", "periodic"),
    [
        ("all='periodic'", (True, True)),
        ("all='periodic', y={neumann=0}", (True, False)),
        ("all={neumann=0}, y_lower='periodic', y_upper='periodic'", (False, True)),
        ("all={neumann=0}, x='periodic', x_lower={dirichlet=0}, x_upper={dirichlet=1}", (False, False)),
    ],
)
def test_the_most_specific_side_decides_periodicity(boundary, periodic):
    assert parse_case(SQUARE, [f"equation.u.boundary={{{boundary}}}"]).domain.periodic == periodic


def test_the_built_in_case_has_work_for_64_ranks():
    mesh = parse_case(template_text(BUILT_IN)).simulate_mesh(64)
    assert [len(set(level.owners)) for level in mesh.levels] == [64]
