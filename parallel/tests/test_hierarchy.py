"""Building a hierarchy on several ranks."""

import numpy as np
import pytest
from hierarchies import random_hierarchy_arguments
from mpi4py import MPI

from amrmg.errors import InputError
from amrmg.mesh import memory
from amrmg.mesh.hierarchy import Hierarchy, simulate
from amrmg.mesh.refinement import Refinement
from amrmg.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi(min_size=2)

WORLD = MPI.COMM_WORLD
SQUARE = {"lower": (0, 0), "upper": (1, 1), "cells": (32, 32)}


@pytest.mark.parametrize("seed", range(9))
def test_every_rank_gets_the_simulated_layout_and_its_own_patches(seed):
    arguments = random_hierarchy_arguments(seed)
    mesh = Hierarchy(**arguments)
    owned = mesh.comm.allgather([[patch.index for patch in level.local_patches] for level in mesh.levels])
    for level, expected in zip(mesh.levels, simulate(WORLD.size, **arguments).levels, strict=True):
        for name in ("boxes", "owners", "parents"):
            np.testing.assert_array_equal(getattr(level, name), getattr(expected, name))
            assert not getattr(level, name).flags.writeable
        assert sorted(box for levels in owned for box in levels[level.index]) == list(range(len(level.boxes)))


def test_groups_of_ranks_build_different_meshes():
    group = WORLD.Split(WORLD.rank % 2)
    mesh = Hierarchy(**SQUARE | {"cells": (32, 32 + WORLD.rank % 2)}, max_box=8, comm=group)
    assert set(mesh.levels[0].owners) == set(range(group.size))
    group.Free()


@pytest.mark.parametrize(
    "change",
    [
        {"cells": (32, 10**9)},
        {"cells": (32, 0)},
        {"refine": [Refinement(1, (0, 0), (1, 1))]},
        {"ratio": 4},
        {"max_box": 8},
        {"partitioner": "curve"},
        {"periodic": True},
    ],
)
def test_one_rank_with_other_arguments_is_an_error_on_all(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Hierarchy(**SQUARE | (change if WORLD.rank == 1 else {}))


def test_memory_is_summed_over_the_ranks_of_a_node(monkeypatch):
    monkeypatch.setattr(memory, "_node_bytes", lambda: 1000 << 20)
    monkeypatch.setattr(memory.platform, "node", lambda: "shared")
    with pytest.raises(InputError, match=r"cells.*memory"):
        memory.require_memory(Communicator.of(), 600 << 20, 10)
    monkeypatch.setattr(memory.platform, "node", lambda: f"node{WORLD.rank}")
    memory.require_memory(Communicator.of(), 600 << 20, 10)
    with pytest.raises(InputError, match="on node1"):
        memory.require_memory(Communicator.of(), 1200 << 20 if WORLD.rank == 1 else 0, 10)
