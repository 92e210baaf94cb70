"""The flux register and the driver."""

import numpy as np
import pytest
from hierarchies import random_hierarchy_arguments
from schemes import bits, diffusion_and_drift, filled, fromm, in_a_box, noise

import amrmg
from amrmg import FaceField, Field, FluxRegister, Hierarchy, InputError, Refinement, Subcycler

CURVED = [
    {
        "lower": (0, 0),
        "upper": (1, 1),
        "cells": (12, 10),
        "coordinates": "axisymmetric",
        "ratio": ratio,
        "refine": refine,
    }
    for ratio, refine in [(2, [Refinement(2, (0, 0.4), (0.3, 0.6))]), ((4, 1), [Refinement(1, (0.3, 0), (0.6, 0.6))])]
] + [
    {
        "lower": (0,),
        "upper": (1,),
        "cells": (16,),
        "coordinates": "spherical",
        "refine": [Refinement(2, (0.3,), (0.5,))],
    }
]


def longest_step(mesh):
    return min(mesh.levels[0].spacing[: mesh.domain.dimension]) / 16


@pytest.mark.parametrize("arguments", [*map(random_hierarchy_arguments, range(12)), *CURVED])
def test_it_conserves_to_round_off_whatever_the_boxes(arguments):
    found = []
    for max_box in (4, 64):
        mesh = Hierarchy(**arguments | {"max_box": max_box})
        state = filled(mesh, noise, lambda *at: 1 + 0 * noise(*at), ghosts=2)
        run = Subcycler(state, in_a_box(mesh.domain), boundary="even", substeps=3 if len(mesh.levels) < 3 else None)
        for _ in range(2):
            run.step(longest_step(mesh) / 2)
        found.append(bits(run.state))
    np.testing.assert_allclose(run.state.integral(), state.integral(), rtol=2e-15)
    assert abs(run.state - state).max()[0] > 0.05
    assert found[0] == found[1]


def test_the_public_parts_make_the_same_step_as_the_driver():
    mesh = Hierarchy((0, 0), (1, 1), (16, 16), periodic=True, refine=[Refinement(2, (0.9, 0.4), (1, 0.6))])
    state, dt = filled(mesh, noise), longest_step(mesh)
    state.average_down()
    run, earlier, fluxes, register = (
        Subcycler(state, diffusion_and_drift),
        state.copy(),
        FaceField(mesh),
        FluxRegister(state),
    )
    starts, ends = [0.0] * 3, [0.0] * 3

    def advance(level, time, dt):
        starts[level], ends[level] = time, time + dt
        state.fill_ghosts(time=time, level=level, between=((starts, earlier), (ends, state)))
        amrmg.for_each_block(lambda _, old, new: np.copyto(old, new), earlier, state, level=level)
        amrmg.for_each_block(diffusion_and_drift, time, dt, state, fluxes, level=level)
        fluxes.apply_to(state, dt, level)
        register.add(fluxes, dt, level)
        if level < 2:
            for part in (0, 0.5):
                with pytest.raises(InputError, match="reflux when both have reached the same time"):
                    register.reflux(state, level)
                advance(level + 1, time + part * dt, dt / 2)
            register.reflux(state, level)

    advance(0, 0, dt)
    run.step(dt)
    assert bits(state) == bits(run.state)
    for level in range(3):
        register.add(fluxes, dt, level)
    with pytest.raises(InputError, match="level 1 must be refluxed before level 0"):
        register.reflux(state, 0)


def test_one_step_for_all_levels_needs_no_register():
    mesh = Hierarchy(**CURVED[0])
    state, fluxes = filled(mesh, noise), FaceField(mesh)
    state.average_down()
    run, before = Subcycler(state, in_a_box(mesh.domain), boundary="even", substeps=1), state.integral()
    state.fill_ghosts("even")
    amrmg.for_each_block(in_a_box(mesh.domain), 0, 1e-3, state, fluxes)
    fluxes.apply_to(state, 1e-3)
    run.step(1e-3)
    assert state.integral() == pytest.approx(before, rel=1e-15)
    assert abs(state - run.state).max() < 1e-15


def test_a_wave_that_decays_while_it_crosses_levels_is_of_second_order():
    def decay(block, time, dt, u):
        u *= np.exp(-(1 + np.sin(2 * np.pi * block.centres()[0])) * ((time + dt) ** 2 - time**2))

    errors, x = [], np.linspace(0, 1, 4001)[:, None]
    for size in (256, 512):
        mesh = Hierarchy(
            (0,), (1,), (size,), periodic=True, refine=[Refinement(2, (0.25,), (0.5,)), Refinement(1, (0,), (0.75,))]
        )
        run = Subcycler(filled(mesh, lambda x: 2 + np.cos(2 * np.pi * x), ghosts=2), fromm, sources=decay)
        for _ in range(2 * size):
            run.step(0.5 / size)

        def exact(at):
            return (2 + np.cos(2 * np.pi * at)) * np.exp(
                -np.trapezoid(2 * x * (1 + np.sin(2 * np.pi * (at + x))), x, axis=0)
            )

        error = abs(run.state - filled(mesh, exact))
        errors.append([error.integral(), error.max()])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 2], abs=0.25)


def pulse(block, u):
    u[...] = np.exp(-((block.centres()[0] - 0.3) ** 2) / 0.002)


def following(state, **options):
    return Subcycler(state, fromm, tags=lambda block, u: u[block.inside] > 0.01, max_level=3, regrid_every=3, **options)


def test_patches_follow_a_pulse_and_a_restart_has_the_same_bits(tmp_path):
    run = following(Field(Hierarchy((0,), (1,), (32,), periodic=True), ghosts=2), initial=pulse)
    mass = run.state.integral()
    for _ in range(40):
        run.step(0.8 / 32)
        outside = [
            run.state[each][run.state.uncovered(each)] for level in run.mesh.levels[:3] for each in level.patches
        ]
        assert np.concatenate(outside).max() < 0.01
        if run.steps == 17:
            amrmg.save(tmp_path / "a.vtkhdf", {"u": run.state}, time=run.time, metadata={"steps": run.steps})
    assert run.mesh.levels[3].cells < 160
    assert run.state.integral() == pytest.approx(mass, rel=1e-14)
    assert run.state.max() == pytest.approx(1, abs=0.01)
    saved = amrmg.load(tmp_path / "a.vtkhdf")
    again = following(saved.solution, time=saved.time, **saved.metadata)
    while again.steps < 40:
        again.step(0.8 / 32)
    assert (again.time, bits(again.state)) == (run.time, bits(run.state))


def test_a_state_that_was_changed_between_steps_goes_on_as_after_a_restart():
    run = following(Field(Hierarchy((0,), (1,), (32,), periodic=True), ghosts=2), initial=pulse)
    run.step(0.01)
    run.state *= run.state
    again = following(run.state, time=run.time, steps=run.steps)
    for each in (run, again):
        each.step(0.01)
    assert bits(run.state) == bits(again.state)


def test_a_step_whose_regrid_fails_changes_nothing():
    state = filled(Hierarchy((0,), (1,), (16,), periodic=True), noise, ghosts=2)
    run = Subcycler(state, fromm, tags=lambda block, u: u.fill(0), max_level=1, regrid_every=1)
    with pytest.raises(ValueError, match="read-only"):
        run.step(0.01)
    assert (run.time, run.steps, bits(run.state)) == (0, 0, bits(state))


def test_a_flux_that_is_all_rounding_is_not_refused():
    def lake_at_rest(block, time, dt, u, out):
        out[0][:, 0], out[0][:, 1] = 0, 1e-16 * block.faces(0)[0]

    lake = filled(Hierarchy((0,), (1,), (16,), periodic=True), lambda x: 1, lambda x: 0)
    run = Subcycler(lake, lake_at_rest)
    run.step(0.01)
    assert abs(run.state - lake).max().max() < 1e-17


def _fails_on_level_1(block, *arguments):
    diffusion_and_drift(block, *arguments)
    return None if block.level == 0 else 1 / 0


@pytest.mark.parametrize(
    ("fluxes", "error", "message"),
    [
        (_fails_on_level_1, ZeroDivisionError, "division"),
        (lambda block, time, dt, u, out: out[0].fill(np.inf), InputError, "NaN or infinite at x = "),
        (lambda block, time, dt, u, out: out[0][1:-1].fill(0), InputError, "must set every entry of `out`"),
        (lambda block, time, dt, u, out: np.copyto(out[0], out[0] + 1), InputError, "does not start at zero"),
        (lambda block, time, dt, u, out: u.fill(0), ValueError, "read-only"),
        (lambda block, time, dt, u, out: u, InputError, "must write into `out` and return nothing"),
        (
            lambda block, time, dt, u, out: np.copyto(out[0], block.faces(0)[0]),
            InputError,
            "nothing would be conserved",
        ),
    ],
)
def test_a_step_that_fails_changes_nothing(fluxes, error, message):
    mesh = Hierarchy((0,), (1,), (16,), periodic=True, refine=[Refinement(1, (0.25,), (0.5,))])
    chosen = [fluxes]
    run, sound = (
        Subcycler(filled(mesh, noise), each) for each in (lambda *given: chosen[0](*given), diffusion_and_drift)
    )
    with pytest.raises(error, match=message):
        run.step(1e-3)
    chosen[0] = diffusion_and_drift
    for each in (run, sound):
        each.step(1e-3)
    assert (run.time, run.steps, bits(run.state)) == (1e-3, 1, bits(sound.state))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_level": 1}, "tags and max_level go together"),
        ({"sources": 1}, "sources must be a function"),
        (
            {"max_level": 1, "initial": pulse, "tags": lambda block, u: u > 0},
            r"u\[block.inside\] leaves out the ghosts",
        ),
        ({"initial": lambda block, u: 1}, "initial must set `u` itself"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        Subcycler(Field(Hierarchy((0,), (1,), (16,), periodic=True)), fromm, **options)
