"""The correction equation A e = r on one grid of nodes, and its link to the next coarser one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.kernels.nodes import row_defects
from amrmg.kernels.sweeps import PROLONG
from amrmg.multigrid.level import Stages
from amrmg.nodes.composite import Junction
from amrmg.nodes.operator import NodeOperator
from amrmg.nodes.transfer import NodeTransfer, Rule, cubic, linear
from amrmg.parallel.profile import Profile


@dataclass
class Work:
    """Brandt's measure: a sweep over the whole mesh is one unit, and nothing but sweeps counts."""

    mesh_cells: int
    swept_cells: int = 0

    @property
    def units(self) -> float:
        return self.swept_cells / self.mesh_cells


class NodeCorrection:
    def __init__(self, operator: NodeOperator, cells: int, work: Work, profile: Profile) -> None:
        self.operator, self.name, self.cells, self.work, self.profile = operator, operator.name, cells, work, profile
        self.e, self.r = operator.grid.zeros(), operator.grid.zeros()
        self.matrix = np.zeros((0, 0))

    def defect(self, e: Doubles, r: Doubles) -> Doubles:
        """r - A e, and zero at the nodes with no equation."""
        operator, out = self.operator, np.zeros(len(e))
        row_defects(operator.rows, operator.columns, self.matrix, operator.halo.extended(e), r, out)
        return out


class NodeLink:
    """A level's transfers, as `Cycle` calls them."""

    interface = None  # no fluxes are matched

    def __init__(self, fine: NodeCorrection, coarse: NodeCorrection, junction: Junction, restriction: Rule) -> None:
        self.fine, self.coarse, self.junction = fine, coarse, junction
        self._grids = coarse.operator.grid, fine.operator.grid
        self.restrict = NodeTransfer(fine.operator.grid, coarse.operator.grid, junction.covered, restriction)
        self.prolong = NodeTransfer(*self._grids, fine.operator.rows, linear)
        self._incoming = np.zeros(0)

    @cached_property
    def interpolate(self) -> NodeTransfer:
        """For a first guess, which needs a higher order than a correction."""
        return NodeTransfer(*self._grids, self.fine.operator.rows, cubic)

    def run(self, stages: Stages) -> None:
        if PROLONG in stages:
            self.fine.e[self.prolong.nodes] += self._incoming

    def send_residual(self) -> None:
        fine, coarse = self.fine, self.coarse
        with fine.profile.section(fine.name, "to coarse"):
            if self.junction.is_patch:  # the coarse equations on the patch's edge see the fine values inside
                injected = np.zeros(len(coarse.e))
                self.junction.inject.put(fine.e, injected)
                coarse.r[:] = coarse.defect(injected, coarse.r)
            self.restrict.put(fine.defect(fine.e, fine.r), coarse.r)

    def fetch_correction(self) -> None:
        with self.fine.profile.section(self.fine.name, "from coarse"):
            self._incoming = self.prolong(self.coarse.e)
            self.junction.set_edges(self.coarse.e, self.fine.e)
