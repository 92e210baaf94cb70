"""A fixed batch with one problem of each kind that has gone wrong in silence, and proof that the judge can object."""

import pytest

import amrmg
from laws.families import BALANCE_LAWS, FAMILIES, next_seed
from laws.judge import Outcome, judge

# A seed, its family, and features of its problem. If the generator changes, the next seed of that kind is taken.
KINDS = [
    (160, "driven", "hole", "jumping source", "patches"),
    (238, "driven", "nonlinear wall", "fas"),
    (311, "driven", "fast flow", "3D"),
    (57, "driven", "singular"),
    (2385, "driven", "constraint", "controlled steps", "1D"),
    (1834, "closed", "pulse", "controlled steps", "1D"),
    (16, "closed", "latent heat", "fixed steps", "1D", "constant diffusion"),
    (96, "closed", "strip on a wall", "reaction", "constant diffusion"),
    (292, "closed", "narrow spot", "following mesh", "1D"),
    (224, "settling", "fixed steps", "patches", "1D"),
    (71, "bounded", "controlled steps", "1D"),
    (77, "regridded", "fixed steps", "2D"),
    (31, "manufactured", "order 4", "patches", "2D"),
    (815, "manufactured", "nodes", "1D", "fixed steps"),
    (33, "manufactured", "adaptive", "narrow spot", "1D"),
    (125, "layers", "jump off faces", "2D", "patches"),
    (19, "front", "nonlinear root"),
    (11, "kinetics"),
    (0, "fluxes", "tensor", "influx", "patches", "2D"),
    (0, "fluxes", "nonlinear storage", "fixed steps", "1D"),
    (0, "conserved", "nonlinear shock", "fixed steps", "1D"),
    (0, "free_space", "axisymmetric"),
]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: ", ".join(kind[1:]))
def test_the_laws_hold(kind):
    verdicts = judge(next_seed(*kind))
    assert verdicts
    for verdict in verdicts:
        assert verdict.outcome is Outcome.HELD, verdict.reproduction()


def test_the_batch_has_every_family():
    assert {kind[1] for kind in KINDS} == {family.__name__ for family in FAMILIES | BALANCE_LAWS}


def test_a_small_fault_is_found_and_its_script_runs(monkeypatch, capsys):
    solve = amrmg.solve

    def slightly_off(equations, mesh, **options):
        result = solve(equations, mesh, **options)
        for patch in mesh.levels[0].local_patches:
            result.solution[patch][0] += 1e-3
        return result

    monkeypatch.setattr(amrmg, "solve", slightly_off)
    wrong = {each.law: each for each in judge(next_seed(0, "layers", "1D", "ratio 4")) if each.outcome is Outcome.WRONG}
    assert wrong.keys() >= {"restatement", "warm_start"}
    exec(wrong["restatement"].reproduction(), {})
    assert len(capsys.readouterr().out.splitlines()) == 2
