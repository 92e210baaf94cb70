"""Runs scripts for a law, and keeps what it needs to report."""

import warnings
from itertools import groupby

from mpi4py import MPI

import amrmg
from laws.answers import cells_of, gather
from laws.frames import Frame
from laws.scripts import script

OWN_FRAME = Frame()


class Runs:
    is_parallel = MPI.COMM_WORLD.size > 1

    def __init__(self):
        self.scripts, self.warnings = [], []

    def execute(self, text):
        """The variables that the script leaves."""
        self.scripts.append(text)
        variables = {}
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            exec(text, variables)
        # A release without the class has no way to warn.
        kind = getattr(amrmg, "ResultWarning", ())
        self.warnings += [str(each.message) for each in raised if issubclass(each.category, kind)]
        return variables

    def solve(self, problem, frame=OWN_FRAME, ending=None, *, one_rank=False):
        variables = self.execute(script(frame.restate(problem), ending, one_rank=one_rank))
        answer = gather(variables["result"], problem, frame)
        if "first" in variables:
            answer.first = gather(variables["first"], problem, frame)
            times, meshes = zip(*variables["steps"], strict=True)
            answer.meshes = tuple(cells_of(mesh, problem, frame) for mesh, _ in groupby(meshes))
            answer.times = [time / times[-1] for time in times]
        return answer
