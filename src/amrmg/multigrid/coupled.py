"""One level of a cycle for several unknowns, made of each unknown's own level and the reactions between them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from amrmg.kernels import coupling as kernels
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.simd import padded
from amrmg.kernels.sweeps import BLACK, RED
from amrmg.kernels.tables import OWN
from amrmg.multigrid.cycle import Step
from amrmg.multigrid.level import Correction, Stages
from amrmg.multigrid.smoothers import RedBlack
from amrmg.parallel.threads import run_shares

_JACOBI_DAMPING = 0.7


class CoupledLevel:
    """Takes over the storage of its members, so that kernels see all unknowns in one array."""

    def __init__(self, members: Sequence[Correction], couplings: Doubles) -> None:
        self.members, self.couplings = members, couplings
        first, count = members[0], len(members)
        self.layout, self.name, self.profile = first.layout, first.name, first.profile
        (self.e, e_parts), (self.r, r_parts) = self.layout.components(count), self.layout.components(count)
        self._work, self._work_parts = self.layout.components(2 * count)
        lengths = np.array([len(member.stencil.values) for member in members])
        self._stencils = padded(int(lengths.sum()), np.float64)
        starts = lengths.cumsum() - lengths
        for member, e, r, start, length in zip(members, e_parts, r_parts, starts, lengths, strict=True):
            member.e, member.r, member.stencil.values = e, r, self._stencils[start : start + length]
        self._rows = np.array([member.stencil.rows + start for member, start in zip(members, starts, strict=True)])
        self._widths = np.array([member.stencil.width for member in members])
        self._inverses = self.layout.components(count * count)[0]
        self._exchange = first.operator.storage.space.exchange(count)
        self.factors = np.ones(count)

    def factorise(self) -> None:
        self.factors = np.array([1 / member.unit for member in self.members])
        tables = self.layout.blocks, self._rows, self._widths
        run_shares(
            kernels.invert_cells,
            self.members[0].operator.shares,
            *tables,
            self._stencils,
            self.couplings,
            self.factors,
            self._inverses,
        )

    def relax(self, omega: float, colour: int) -> None:
        operator = self.members[0].operator
        with self.profile.section(self.name, "exchange"):
            self._exchange.run(self.e, self.e)
        tables = self.layout.blocks, self._rows, operator.dimension, self._widths
        arrays = self._stencils, self._inverses, self.e, self.r, self._work
        run_shares(kernels.relax_cells, operator.shares, *tables, *arrays, omega, colour)
        if colour == kernels.EVERY_CELL:
            cells = np.tile(operator.storage.flags & OWN, len(self.members)) != 0
            np.copyto(self.e, self._work[len(self.e) :], where=cells)

    @contextmanager
    def others_held(self) -> Iterator[None]:
        """For a while, each member's right-hand side includes the present values of the other unknowns."""
        kernels.subtract_coupled(len(self.members), self.couplings, self.factors, self.e, self.r, self._work)
        own = [member.r for member in self.members]
        for member, shifted in zip(self.members, self._work_parts, strict=False):
            member.r = shifted
        yield
        for member, r in zip(self.members, own, strict=True):
            member.r = r

    def residual(self, out: Reals) -> None:
        with self.others_held():
            for member, part in zip(self.members, np.split(out, len(self.members)), strict=True):
                member.residual(part)


class CoupledStep:
    """Stands in for both the link and the smoother of a step.

    Where red-black sweeps suit every unknown, each cell's unknowns are relaxed together. Elsewhere each unknown
    has its own sweep, and a damped Jacobi step on whole cells follows.
    """

    def __init__(self, steps: Sequence[Step], fine: CoupledLevel, coarse: CoupledLevel) -> None:
        self.steps, self.fine, self.coarse = steps, fine, coarse
        self.interface = steps[0].link.interface
        omegas = [step.smoother.omega for step in steps if isinstance(step.smoother, RedBlack)]
        self._omega = min(omegas) if len(omegas) == len(steps) else None

    def send_residual(self) -> None:
        for step in self.steps:
            step.link.send_residual()

    def send_fluxes(self) -> None:
        for step in self.steps:
            step.link.send_fluxes()

    def fetch_correction(self) -> None:
        for step in self.steps:
            step.link.fetch_correction()

    def smooth(self, sweeps: int, before: Stages, after: Stages, from_zero: bool) -> None:
        level = self.fine
        if from_zero:
            level.e.fill(0)
        for step in self.steps:
            step.link.run(before)
        for _ in range(sweeps):
            if self._omega is not None:
                level.relax(self._omega, RED)
                level.relax(self._omega, BLACK)
                continue
            for step in self.steps:
                with level.others_held():
                    step.smoother.smooth(1, (), (), False)
            level.relax(_JACOBI_DAMPING, kernels.EVERY_CELL)
        if after:
            with level.others_held():
                for step in self.steps:
                    step.link.run(after)
