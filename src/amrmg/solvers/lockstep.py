"""Independent linear solves on one mesh, such as species, that take their cycles together and so share messages.

Each does exactly what it would do alone, so which of them go together may depend on the ranks.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from amrmg.mesh.hierarchy import Hierarchy
from amrmg.multigrid.multigrid import Multigrid
from amrmg.parallel.program import Program
from amrmg.solvers.linear import Solving

# Each solve needs an operator of its own, and their arrays leave the cache. Beyond so many cells on a rank, in all
# solves together, that costs more than the messages.
_CELLS_TOGETHER = 1 << 17
_MOST_TOGETHER = 16


def count_together(mesh: Hierarchy) -> int:
    if mesh.comm.size == 1:
        return 1
    return min(max(_CELLS_TOGETHER * mesh.comm.size // mesh.cells, 1), _MOST_TOGETHER)


def _exchanges(multigrid: Multigrid) -> Hashable:
    """Equal for cycles that make the same exchanges."""
    steps = [
        (type(step.smoother), step.sweeps, step.twice, step.islands is None, *step.link.transfer.ratio.tolist())
        for step in multigrid.cycle.steps
    ]
    return multigrid.method.dtype, multigrid.operator.storage.ghosts, multigrid.cycle.lowest, *steps


def _advance(solves: Sequence[Solving]) -> None:
    Program.in_lockstep([each.cycles.multigrid.cycle.program() for each in solves]).run()
    changes = [each.cycles.accelerate(each.rule, each.cycles.add_correction()) for each in solves]
    Program.in_lockstep([each.cycles.residual_program() for each in solves]).run()
    norms = solves[0].cycles.comm.maxima([each.cycles.largest for each in solves]).tolist()
    for each, norm, change in zip(solves, norms, changes, strict=True):
        each.cycles.conclude(each.rule, each.cycles.norms(norm), change)


def run_in_lockstep(solves: Sequence[Solving]) -> None:
    """Take each as far as its own stopping rule asks. Collective."""
    alike: dict[Hashable, list[Solving]] = {}
    for each in solves:
        alike.setdefault(_exchanges(each.cycles.multigrid), []).append(each)
    with np.errstate(all="ignore"):
        for unfinished in alike.values():
            for each in unfinished[1:]:
                each.cycles.stop_sharing_scratch()
            while unfinished := [each for each in unfinished if each.rule.goes_on()]:
                _advance(unfinished)
