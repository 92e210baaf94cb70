"""One solver through many steps: updates, species, ranges of levels, and no leaks."""

import gc
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hosts import AWKWARD, CUBES, NESTED, cell_arrays, cell_error, cells, face_error, faces, host_mesh
from mixtures import Mixture

from amrmg import Dirichlet, Equation, Field, Hierarchy, InputError, Neumann, Robin, Solver
from amrmg.multigrid.multigrid import Multigrid
from amrmg.spaces.storage import storage_of


def quadratic(x, y, *_):
    return 1 + x - 2 * x * x + 3 * x * y + y * y


def test_an_updated_solver_is_as_a_new_one():
    mesh = host_mesh()
    equation = Equation(source="sin(5*x)*y - 0.1", boundary=Dirichlet(0))
    solver, methods = Solver(equation, mesh, remove_mean=True), set()
    for change in [
        {"diffusion": 3, "reaction": 2},
        {"boundary": Robin(1, 2, cells(mesh, quadratic))},
        {"diffusion": cells(mesh, lambda x, y: 1 + x * y)},
        {"diffusion": faces(mesh, lambda x, y: 2 + x)},
        {"boundary": Robin(1, 2, faces(mesh, quadratic)), "source": cells(mesh, quadratic)},
        {"diffusion": cells(mesh, lambda x, y: 1 + 1e3 * (x > 0.5))},
        {"diffusion": [1, 50], "reaction": cells(mesh, lambda x, y: x)},
        {"diffusion": 0.01, "velocity": faces(mesh, lambda x, y: y, lambda x, y: -x)},
        {"diffusion": 10},
        {"velocity": None, "reaction": 0, "boundary": Neumann(0)},
        {"boundary": Dirichlet(1)},
    ]:
        equation = replace(equation, **change)
        solver.update(**change)
        updated, new = solver.solve(), Solver(equation, mesh, remove_mean=True).solve()
        assert (updated.method, updated.residuals) == (new.method, new.residuals)
        np.testing.assert_array_equal(updated.solution.to_vector(), new.solution.to_vector())
        methods.add(updated.method)
    assert len(methods) >= 4


def test_a_source_in_a_cut_cell_follows_a_new_diffusion():
    walls = {"x_lower": Dirichlet(0), "x_upper": Neumann(0)}
    solver = Solver(Equation(source="x < 0.52", boundary=walls), Hierarchy((0,), (1,), (16,)))
    solver.update(diffusion="where(x < 0.52, 1, 1e-4)")
    assert solver.solve().solution.max() == pytest.approx(0.52**2 / 2, rel=0.01)


def test_an_update_of_the_same_kind_builds_nothing(monkeypatch):
    mesh = host_mesh(NESTED)
    diffusion = cells(mesh, lambda *_: 1)
    solver = Solver(Equation(diffusion=diffusion, source=4, boundary=Dirichlet(faces(mesh, quadratic))), mesh)
    monkeypatch.delattr(Multigrid, "__init__")
    diffusion.load(cell_arrays(mesh, lambda *_: 2))
    assert cell_error(solver.solve().solution, quadratic) > 0.01
    solver.update()
    assert cell_error(solver.solve().solution, quadratic) < 1e-8


def test_a_failed_update_leaves_the_equation_as_it_was():
    mesh = host_mesh(NESTED)
    solver = Solver(Equation(source=2, boundary=Dirichlet(quadratic)), mesh)
    with pytest.raises(InputError, match="must not be negative"):
        solver.update(diffusion=cells(mesh, lambda x, _: 0.5 - x))
    with pytest.raises(InputError, match="did you mean 'diffusion'"):
        solver.update(difusion=1)
    assert cell_error(solver.solve().solution, quadratic) < 1e-8


def test_full_multigrid_takes_wall_data_from_fields():
    mesh = Hierarchy((0, 0), (1, 1), (66, 50))
    first = [
        Solver(Equation(source=2, boundary=Dirichlet(data)), mesh, cycle="FMG").solve().residuals[1]
        for data in (quadratic, faces(mesh, quadratic), cells(mesh, quadratic))
    ]
    assert max(first) < 1e-6


def test_many_species_in_one_call():
    mesh, rates = host_mesh(NESTED), (1, 2, 5)
    solver, unknowns = Solver(Equation(reaction=1, boundary=Dirichlet(0)), mesh), [Field(mesh) for _ in rates]
    sources = [cells(mesh, lambda x, y, k=k: k * (2 * k + quadratic(x, y))) for k in rates]
    walls = [Dirichlet(lambda x, y, k=k: k * quadratic(x, y)) for k in rates]
    solver.solve_each(unknowns, sources, diffusion=[faces(mesh, lambda *_, k=k: k) for k in rates], boundary=walls)
    for k, u in zip(rates, unknowns, strict=True):
        assert cell_error(u, lambda x, y, k=k: k * quadratic(x, y)) < 1e-7
    with pytest.raises(InputError, match=r"u\[1\]: .* must not be negative"):
        solver.solve_each(unknowns, diffusion=[1, -1, 1])
    with pytest.raises(InputError, match="one entry per unknown"):
        solver.solve_each(unknowns, diffusion=[1])


ODD = [[((0, 0), (63, 63))], [((22, 0), (105, 77)), ((22, 78), (57, 113))]]


@pytest.mark.parametrize(
    ("boxes", "levels"),
    [
        (NESTED, (0, 0)),
        (NESTED, (0, 1)),
        (NESTED, (1, 1)),
        (NESTED, (1, 2)),
        (NESTED, (2, 2)),
        (CUBES, (1, 1)),
        (ODD, (1, 1)),
    ],
)
def test_a_range_of_levels_takes_coarse_data_and_leaves_the_other_levels(boxes, levels):
    mesh = host_mesh(boxes)
    truth, arrays = cell_arrays(mesh, quadratic), cell_arrays(mesh, quadratic)
    for number, level in enumerate(arrays):
        for array in level if number != levels[0] - 1 else ():
            array[...] = 0 if levels[0] <= number <= levels[1] else 99
    u, before = Field(mesh).load(arrays), [[array.copy() for array in level] for level in arrays]
    walls = Neumann("exact") if levels[0] else Dirichlet("exact")
    equation = Equation(
        diffusion=faces(mesh, lambda *_: 2), source=4, exact="1 + x - 2*x*x + 3*x*y + y*y", boundary=walls
    )
    solver = Solver(equation, mesh, levels=levels, rtol=1e-12)
    assert solver.solve(u).cycles <= (25 if boxes is ODD else 18)
    u.store(arrays)
    for number in range(len(boxes)):
        for found, wanted, old in zip(arrays[number], truth[number], before[number], strict=True):
            if levels[0] <= number <= levels[1]:  # covered cells hold means, not point values
                np.testing.assert_allclose(found, wanted, atol=1e-8 if number == levels[1] else 1e-3)
            else:
                np.testing.assert_array_equal(found, old)


def test_a_projection_on_one_fine_level():
    mesh = host_mesh(AWKWARD)
    solver = Solver(Equation(diffusion=cells(mesh, lambda x, y: 1 + x), boundary=Neumann(0)), mesh, levels=(2, 2))
    velocity = faces(mesh, quadratic)
    with pytest.raises(InputError, match="needs u"):
        solver.project(velocity)
    solver.project(velocity, u=Field(mesh))
    divergence = velocity.divergence()
    assert max(abs(divergence[patch]).max() for patch in mesh.levels[2].patches) < 1e-8
    with pytest.raises(InputError, match="first <= last <= 2"):
        Solver(Equation(boundary=Neumann(0)), mesh, levels=(1, 3))


def test_solves_and_rebuilds_leak_no_memory():
    def rebuild():
        mesh = host_mesh([[((0,), (7,))], [((4,), (9,))]])
        diffusion, u = faces(mesh, lambda x: 1 + x), Field(mesh)
        solver = Solver(Equation(source=1, boundary=Dirichlet(0)), mesh, rtol=1e-3)
        return lambda: (solver.update(diffusion=diffusion), solver.solve(u), solver.fluxes(u))

    def growth(work, count):
        held = []
        for _ in range(2):
            for _ in range(count):
                work()
            gc.collect()
            sys._clear_type_cache()  # it keeps up to 4,096 names that NumPy made on the fly
            held.append(tracemalloc.get_traced_memory()[0])
        return held[1] - held[0]

    step = rebuild()
    step()
    tracemalloc.start()
    try:
        assert growth(step, 15) < 3_000
        assert growth(lambda: rebuild()(), 3) < 10_000
    finally:
        tracemalloc.stop()


def test_species_get_their_fluxes_in_the_same_call():
    mixture = Mixture(host_mesh(NESTED), (1, 4))
    mixture.in_one_call()
    for k, flux in zip(mixture.rates, mixture.fluxes, strict=True):
        assert face_error(flux, lambda x, y, k=k: -2 * k * x, lambda x, y, k=k: -k) < 1e-6
    with pytest.raises(InputError, match="fluxes must be a list with one entry per unknown"):
        mixture.solver.solve_each(mixture.u, fluxes=mixture.fluxes[:1])
    with pytest.raises(InputError, match=r"u\[0\]: out must be a FaceField"):
        mixture.solver.solve_each(mixture.u, fluxes=mixture.sources)


def test_a_new_mesh_takes_over_level_0_only_from_one_that_has_gone():
    def base_of(mesh):
        u = Solver(Equation(source=2, boundary=Dirichlet(quadratic)), mesh).solve().solution
        assert cell_error(u, quadratic) < 1e-8
        return storage_of(mesh).spaces[0]

    first = host_mesh(NESTED)
    base = base_of(first)
    second = host_mesh(NESTED[:2])
    assert base_of(second) is not base
    del first
    gc.collect()
    third = host_mesh(NESTED[:2])
    assert base_of(third) is base
    del second, third
    gc.collect()
    assert base_of(Hierarchy((0, 0), (1, 2), (16, 16))) is not base


def test_closures_follow_every_update():
    """What a solver keeps between updates never shows in its bits."""
    mesh, random = host_mesh(AWKWARD), np.random.default_rng(1)
    choices = {
        "diffusion": [
            *(
                kind(mesh, lambda x, y, at=at: np.where(x + 1e-9 < at, 1, 9))
                for kind in (cells, faces)
                for at in (0.25, 0.97)
            ),
            faces(mesh, lambda x, y: 1 + x),
            2,
        ],
        "velocity": [[5, 1], [-5, 1], faces(mesh, lambda x, y: 10 * y - 5)],
        "reaction": [1, 1e5, cells(mesh, lambda x, y: 1 + x)],
        "boundary": [Dirichlet(1), Robin(-1, 1, 2), Robin(3, 1, "x"), Robin("1 + x", 1, 0)],
    }
    for names in (["diffusion", "reaction", "boundary"], list(choices)):
        terms = {name: choices[name][0] for name in names}
        solver, u = Solver(Equation(**terms), mesh), cells(mesh, quadratic)
        for name in random.choice(names, 25).tolist():
            terms[name] = choices[name][random.integers(len(choices[name]))]
            solver.update(**{name: terms[name]})
            fresh = Solver(Equation(**terms), mesh)
            np.testing.assert_array_equal(solver.apply(u).to_vector(), fresh.apply(u).to_vector())


def test_a_hole_across_a_patch_edge_leaves_no_trace():
    mesh = host_mesh(NESTED)
    holed = cells(mesh, lambda x, y: np.where((x - 0.25) ** 2 + (y - 0.5) ** 2 < 0.02, 0, 1))
    equation, u = Equation(diffusion=cells(mesh, lambda x, y: 1 + x * y), boundary=Dirichlet(0)), cells(mesh, quadratic)
    solver = Solver(replace(equation, diffusion=holed), mesh)
    solver.update(diffusion=equation.diffusion)
    np.testing.assert_array_equal(solver.apply(u).to_vector(), Solver(equation, mesh).apply(u).to_vector())


def test_values_under_a_range_of_levels_outlast_other_work_on_the_mesh():
    mesh = host_mesh(NESTED)
    solver = Solver(Equation(velocity=[10, 5], source=1, boundary=Dirichlet(0)), mesh, levels=(1, 1))
    quiet, disturbed = cells(mesh, quadratic), cells(mesh, quadratic)
    other = Solver(Equation(velocity=[1, 1], boundary=Dirichlet(7)), mesh)
    solver.solve(quiet)
    solver.solve(disturbed, monitor=lambda *_: other.solve())
    np.testing.assert_array_equal(disturbed.to_vector(), quiet.to_vector())
