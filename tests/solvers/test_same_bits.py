"""The answer does not depend on how the work is cut up."""

import numpy as np
import pytest
from composite import as_vector, general_equation
from hierarchies import random_hierarchy_arguments
from robustness import nested

from amrmg import Hierarchy, solve
from amrmg.multigrid import schedule
from amrmg.options import SMOOTHERS
from amrmg.spaces import layout


def bits(arguments, terms=None, **options):
    mesh = Hierarchy(**arguments)
    result = solve(general_equation(mesh.domain, 0, **terms or {}), mesh, rtol=1e-2, **options)
    return result.residuals, as_vector(result.solution).tobytes()


@pytest.mark.parametrize(("dimension", "smoother"), [(3, "auto"), (3, "ilu"), *((2, name) for name in SMOOTHERS[1:])])
def test_any_box_size_and_partitioner(smoother, dimension):
    arguments = nested((9, 8, 7)) if dimension == 3 else random_hierarchy_arguments(SMOOTHERS.index(smoother), 2)
    small, large = {"max_box": 4, "partitioner": "metis"}, {"max_box": 64, "partitioner": "curve"}
    assert bits(arguments | small, smoother=smoother) == bits(arguments | large, smoother=smoother)


@pytest.mark.parametrize(
    ("cells", "smoother", "terms"),
    [
        ((19, 18, 27), "auto", {}),
        ((60, 170), "auto", {}),  # shares thick enough to fuse
        ((38, 37), "auto", {"velocity": [1, -1]}),
        *(((38, 37), smoother, {}) for smoother in SMOOTHERS[1:]),
    ],
)
def test_any_thread_count(cells, smoother, terms, monkeypatch):
    monkeypatch.setattr(layout, "_CELLS_PER_THREAD", 256)
    arguments = nested(cells)
    assert bits(arguments, terms, smoother=smoother, threads=3) == bits(arguments, terms, smoother=smoother)


@pytest.mark.parametrize(
    "arguments",
    [
        nested((300, 90), (1, 0.3), periodic=True),
        nested((25, 42, 43), periodic=(False, True, True)),
        nested((24, 24, 24), ratio=4),
    ],
)
def test_fused_sweeps_equal_plain_ones(arguments, monkeypatch):
    fused_tiles = []
    wave = schedule.Scheduler._wave

    def counted(*given):
        tiles = wave(*given)
        fused_tiles.append(len(tiles))
        return tiles

    monkeypatch.setattr(schedule.Scheduler, "_wave", counted)
    monkeypatch.setattr(schedule, "cache_bytes", lambda: 1 << 16)
    fused = bits(arguments)
    assert max(fused_tiles) > 20

    def one_stage_at_a_time(self, stages):
        tiles = [self.layout.tiles.copy() for _ in stages]
        for table, stage in zip(tiles, stages, strict=True):
            table[:, schedule.STAGE] = stage
        return [schedule.Phase([table], [], True) for table in tiles]

    monkeypatch.setattr(schedule.Scheduler, "phases", one_stage_at_a_time)
    plain = bits(arguments)
    np.testing.assert_array_equal(fused[0], plain[0])
    assert fused[1] == plain[1]
