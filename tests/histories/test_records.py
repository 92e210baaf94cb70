"""The comparison sees a change in the last bit, and nothing where there is none."""

import json

import amrmg
from histories.problems import POISSON, square
from histories.records import differences, record


def recorded(**options):
    return json.loads(json.dumps(record(lambda: [amrmg.solve(POISSON, square(), **options)])))


def test_a_repeated_solve_shows_no_difference():
    assert differences(recorded(), recorded()) == []


def test_another_cycle_changes_the_bits_but_not_the_values():
    found = differences(recorded(), recorded(cycle="W"))
    assert {"other bits", "other residuals"} < set(found)
    assert not any("moved" in each for each in found)


def test_another_order_moves_the_values_and_a_failure_is_named():
    assert any("values moved" in each for each in differences(recorded(), recorded(order=4)))
    assert "status 'converged' became 'not_converged'" in differences(recorded(), recorded(max_cycles=1))
