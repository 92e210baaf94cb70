"""Sources in a Subcycler, split from the fluxes or returned with them."""

import numpy as np
import pytest
from schemes import beside, filled, fromm, in_a_box

from amrmg import Dirichlet, Hierarchy, Refinement, Robin, Subcycler


def orders(error_at):
    return np.log2(error_at(64) / error_at(128))


def after(run, count, dt):
    for _ in range(count):
        run.step(dt)
    return run.state


@pytest.mark.parametrize(
    "inflow", [Dirichlet(1), Robin(2, 0, 2), lambda x: np.exp(-3 * x), lambda x, inside: np.exp(-3 * x)]
)
def test_what_decays_after_it_flows_in_is_of_second_order(inflow):
    def decay(block, time, dt, u):
        u *= np.exp(-3 * dt)

    def error_at(size):
        mesh = Hierarchy((0,), (1,), (size,), refine=[Refinement(1, (0,), (0.25,))])
        steady = filled(mesh, lambda x: np.exp(-3 * x), ghosts=2)
        run = Subcycler(steady, fromm, sources=decay, boundary={"x_lower": inflow, "x_upper": lambda x: np.exp(-3 * x)})
        return abs(after(run, size, 0.5 / size) - steady).max()

    assert orders(error_at) == pytest.approx(2, abs=0.25)


def test_sources_see_no_place_past_a_periodic_side_and_no_value_past_a_wall():
    seen = []

    def watch(block, time, dt, u):
        x = block.centres()[0]
        seen.append([u.min(), x.min(), 1 - x.max()])

    mesh = Hierarchy(
        (0, 0, 0), (1, 1, 1), (8, 8, 8), periodic=(True, False, False), refine=[Refinement(1, (0, 0, 0), (0.25, 1, 1))]
    )
    boundary = {"y": Dirichlet(0), "z_lower": lambda inside: inside, "z_upper": Dirichlet("y*(1 - y)")}
    Subcycler(filled(mesh, lambda *_: 1, ghosts=2), in_a_box(mesh.domain), sources=watch, boundary=boundary).step(1e-3)
    assert np.min(seen, axis=0).tolist() == [0, 1 / 32, 1 / 32]


def sound_waves(block, time, dt, u, out):
    """Of pressure and velocity in a sphere. The pressure pushes on a shell's sides too, and that is a source."""
    below, above = beside(block, u, 0, -1), beside(block, u, 0, 0)
    out[0][...] = ((below + above)[:, ::-1] - (above - below)) / 2
    (r,), source = block.faces(0), np.zeros_like(u[block.inside])
    source[:, 1] = u[block.inside][:, 0] * 3 * np.diff(r**2) / np.diff(r**3)
    return source


def test_a_returned_source_keeps_a_sphere_at_rest():
    mesh = Hierarchy((0,), (1,), (32,), coordinates="spherical", refine=[Refinement(2, (0,), (0.2,))])
    rest = filled(mesh, lambda r: 1, lambda r: 0)
    assert abs(after(Subcycler(rest, sound_waves, boundary=["even", "odd"]), 20, 0.2 / 32) - rest).max().max() < 1e-13


def test_a_force_drives_nothing_through_a_mirror():
    def gravity(block, time, dt, u):
        u[:, 1] -= dt * (
            (block.centres()[0] < 0.5) | (block.centres()[0] > 1)
        )  # not in the last cell, but in its ghost

    mesh = Hierarchy((0,), (1,), (32,), refine=[Refinement(1, (0,), (0.25,))])
    walls = {"x_lower": ["even", "odd"], "x_upper": lambda inside: inside * [1, -1]}
    run = Subcycler(
        filled(mesh, lambda x: 1, lambda x: 0),
        lambda block, *given: sound_waves(block._replace(origin=(1,)), *given) * 0,
        sources=gravity,
        boundary=walls,
    )
    assert after(run, 20, 0.5 / 32).integral()[0] == pytest.approx(1, rel=1e-14)
    assert run.state.max()[0] > 1.1
