"""Generated kernels give the bits that NumPy gives, so that it cannot matter when a rank turns to them."""

import math

import numpy as np
import pytest
from composite import as_vector
from generated import kernels_at_once, no_kernels
from hosts import AWKWARD, CUBES, cells, faces, host_mesh

import amrmg
from amrmg.equations.term import Scope, Term
from amrmg.expressions import constant, variable
from amrmg.expressions.expression import apply
from amrmg.expressions.operations import OPERATIONS
from amrmg.kernels import cache, formulas
from amrmg.operators.generated import Generated
from amrmg.operators.pointwise import Pointwise
from amrmg.spaces.storage import storage_of

OPERAND_COUNTS = dict.fromkeys(OPERATIONS, 2) | {"where": 3, "negative": 1}
OPERAND_COUNTS |= dict.fromkeys(["sin", "cos", "tan", "exp", "log", "sqrt", "sinh", "cosh", "tanh", "atan", "abs"], 1)


def random_formulas(random, names):
    """Every operation comes up, and later nodes share earlier ones."""
    nodes = [*map(variable, names), constant(0.7), constant(-2)]
    for operation in random.permutation([*OPERATIONS, "+", "*", "-", "**"]).tolist():
        operands = [nodes[n] for n in random.integers(len(nodes), size=OPERAND_COUNTS[operation])]
        if operation == "**" and random.random() < 0.7:
            operands[1] = constant(random.choice([-3, -1, 0.5, 2, 5, 8]))
        nodes.append(apply(operation, *operands))
    return nodes[len(names) + 2 :]


@pytest.mark.parametrize(
    ("boxes", "face_axis", "seed"),
    [(AWKWARD, None, 0), (AWKWARD, 0, 1), (CUBES, None, 2), (CUBES, 2, 3), (CUBES, 1, 4)],
)
def test_random_formulas_have_the_bits_of_numpy(boxes, face_axis, seed):
    random, mesh = np.random.default_rng(seed), host_mesh(boxes)
    level, axes = storage_of(mesh).levels[1], mesh.domain.axes
    scope = Scope(axes, ("u", "v"), {"t": 0.3})
    names = [*axes, "t", "u", "v", *(["u_x", "v_y"] if face_axis is None else [])]
    terms = [Term("term", scope, form) for form in random_formulas(random, names)]
    given = {name: level.layout.zeros() for name in "uv"}
    for values in given.values():
        values[:] = random.choice([*random.normal(size=50), 0, 1, np.nan, np.inf], len(values))
    kernel, points = Generated(level.space, face_axis, again=True), Pointwise(level, face_axis, iterate=True)
    found, expected = ([level.layout.zeros() for _ in terms] for _ in range(2))
    for scope.scalars["t"] in (0.3, 2.0):
        with kernels_at_once():
            assert kernel.evaluate(terms, given, found) is False  # some are NaN
        with no_kernels():
            points.at_centres(terms, given, expected)
        for term, ours, theirs in zip(terms, found, expected, strict=True):
            np.testing.assert_array_equal(ours, theirs, err_msg=str(term.form))


def test_a_level_of_many_chunks_against_the_formula_itself():
    mesh = amrmg.Hierarchy([0, 0, 0], [1, 2, 1], [50, 41, 23], max_box=64)
    equation = amrmg.Equation(source="exp(x*y) + tanh(z - sin(x)*y)/sqrt(x + y)", boundary=amrmg.Dirichlet(0))
    with kernels_at_once():
        source = amrmg.Solver(equation, mesh).residual(amrmg.Field(mesh))
    (patch,) = mesh.levels[0].patches
    x, y, z = patch.centres()
    np.testing.assert_allclose(source[patch], np.exp(x * y) + np.tanh(z - np.sin(x) * y) / np.sqrt(x + y), rtol=1e-14)


def test_a_run_has_the_same_bits_either_way():
    def run():
        mesh = host_mesh(AWKWARD)
        given = {"k": faces(mesh, lambda x, y: 1 + x), "q": cells(mesh, lambda x, y: y)}
        shared = {"parameters": given, "boundary": amrmg.Dirichlet(0)}
        equations = [
            amrmg.Equation(name="u", diffusion="k*(1 + v**2)", source="q*exp(-v) + sin(t + x)*u_y", **shared),
            amrmg.Equation(name="v", diffusion="1 + x*y*(1 + t)", velocity=["u", "x*y"], source="1 + u*v", **shared),
        ]
        result = amrmg.solve(equations, mesh, time=amrmg.Time(end=0.02, step=0.01, order=1))
        return [as_vector(field).tobytes() for field in result.fields.values()]

    with kernels_at_once():
        generated = run()
    with no_kernels():
        assert run() == generated


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ({"source": "log(x*y - 0.1)"}, "source must be finite, but is nan at x = "),
        ({"source": "exp(1000*x*y)"}, "source must be finite, but is inf at x = "),
        ({"diffusion": "0.9 - x*y"}, "diffusion must not be negative"),
    ],
)
def test_impossible_data_are_still_named(term, message):
    with kernels_at_once(), pytest.raises(amrmg.InputError, match=message):
        amrmg.Solver(amrmg.Equation(**term, boundary=amrmg.Dirichlet(0)), host_mesh(AWKWARD))


@pytest.fixture
def cached_after(tmp_path, monkeypatch):
    """Samples a source as a new process would, and returns the generated files in the cache."""
    mesh = amrmg.Hierarchy([0, 0], [1, 1], [8, 8])
    amrmg.solve(amrmg.Equation(source=1, boundary=amrmg.Dirichlet(0)), mesh)
    monkeypatch.setattr(cache, "directories", lambda: [tmp_path])

    def sample(source, value, policy=kernels_at_once):
        monkeypatch.setattr(formulas, "_loaded", {})
        with policy():
            found = amrmg.Solver(amrmg.Equation(source=source, boundary=amrmg.Dirichlet(0)), mesh)
        assert found.residual(amrmg.Field(mesh))[mesh.levels[0].patches[0]][0, 0] == pytest.approx(value)
        return sorted(tmp_path.glob("formula.*"))

    return sample


def test_formulas_that_differ_in_numbers_share_a_file_and_damage_is_mended(cached_after):
    (path,) = cached_after("3*exp(x*y)", 3 * math.exp(1 / 256))
    assert cached_after("5*exp(x*y)", 5 * math.exp(1 / 256)) == [path]
    path.write_bytes(path.read_bytes()[:-100])
    cached_after("5*exp(x*y)", 5 * math.exp(1 / 256))
    assert cache.read(path.name)


def test_the_cache_is_bounded(cached_after, monkeypatch):
    monkeypatch.setattr(formulas, "_MOST_CACHED", 2)
    counts = [len(cached_after(f"(x*y)**{power}", 256.0**-power)) for power in (2, 3, 4)]
    assert counts == [1, 2, 2]


def test_little_work_compiles_nothing(cached_after):
    assert not cached_after("x*y + x/y - 17", 1 / 256 - 16, policy=lambda: np.errstate())
