"""One level of a cycle for several unknowns, made of each unknown's own level and the reactions between them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from amrmg.kernels import coupling as kernels
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.simd import LANES, padded
from amrmg.kernels.sweeps import RED
from amrmg.kernels.tables import EXTENT, OWN, STAGE
from amrmg.multigrid.cycle import Step
from amrmg.multigrid.level import Correction, Stages
from amrmg.multigrid.smoothers import RedBlack
from amrmg.parallel.program import perform, perform_in_lockstep
from amrmg.parallel.threads import perform_shares, run_shares
from amrmg.spaces.reductions import is_uniform

_JACOBI_DAMPING = 0.7


class CoupledLevel:
    """Takes over the storage of its members, so that kernels see all unknowns in one array.

    The members' own reactions become the diagonal of `couplings`.
    """

    fuses_sweeps = True

    def __init__(self, members: Sequence[Correction], couplings: Doubles) -> None:
        self.members, self.couplings = members, couplings
        first, count, dtype = members[0], len(members), members[0].e.dtype
        self.layout = layout = first.layout
        self.name, self.profile = first.name, first.profile
        self.has_diagonal = not first.stencil.has_reaction
        (self.e, e_parts), (self.r, r_parts) = layout.components(count, dtype), layout.components(count, dtype)
        self._work, self._work_parts = layout.components(count, dtype)
        lengths = np.array([len(member.stencil.values) for member in members])
        self._stencils = padded(int(lengths.sum()), dtype)
        starts = lengths.cumsum() - lengths
        for member, e, r, start, length in zip(members, e_parts, r_parts, starts, lengths, strict=True):
            member.e, member.r, member.stencil.values = e, r, self._stencils[start : start + length]
        self.diagonal = list(couplings.reshape(count * count, -1)[:: count + 1])
        for member, entry in zip(members, self.diagonal, strict=True):
            if not is_uniform(member.operator.reaction):
                entry[:], member.operator.reaction = member.operator.reaction, entry
        self._rows = np.array([member.stencil.rows + start for member, start in zip(members, starts, strict=True)])
        self._widths = np.array([member.stencil.width for member in members])
        self._inverses = padded(count * count * layout.size, dtype)
        self._exchange = first.operator.storage.space.exchange(count)
        self.factors = np.ones(count)
        self._shares = [tiles.copy() for tiles in first.operator.shares]
        for thread, tiles in enumerate(self._shares):
            tiles[:, STAGE] = thread
        threads, longest = len(self._shares), (int(layout.blocks[:, EXTENT].max(initial=0)) // LANES + 1) * LANES
        self._row_scratch = padded(threads * count * longest, dtype).reshape(threads, -1)
        self._matrix_scratch = padded(threads * count * count * LANES, np.float64).reshape(threads, -1)

    def factorise(self) -> None:
        self.factors[:] = [1 / member.unit for member in self.members]
        for member, entry in zip(self.members, self.diagonal, strict=True):
            if self.has_diagonal and is_uniform(member.operator.reaction):
                entry.fill(member.operator.reaction[0])
        tables, matrices = (
            (self.layout.blocks, self._rows, self._widths),
            (self._matrices_to_invert(), self.factors, self.has_diagonal),
        )
        run_shares(
            kernels.invert_cells, self._shares, *tables, self._stencils, *matrices, self._matrix_scratch, self._inverses
        )

    def _matrices_to_invert(self) -> Doubles:
        return self.couplings

    def _right_side_of_cells(self) -> Reals:
        return self.r

    def _subtract_others(self) -> None:
        perform(kernels.subtract_coupled, self.couplings, self.factors, self.has_diagonal, self.e, self.r, self._work)

    def _share_ghosts(self) -> None:
        with self.profile.section(self.name, "exchange"):
            self._exchange.run(self.e, self.e)

    def _relax(self, out: Reals, omega: float, colour: int, passes: int) -> None:
        tables = self.layout.blocks, self._rows, self.members[0].operator.dimension, self._widths
        arrays = self._stencils, self._inverses, self.e, self._right_side_of_cells(), self._row_scratch, out
        perform_shares(kernels.relax_cells, self._shares, *tables, *arrays, omega, colour, passes)

    def sweep_colours(self, omega: float, sweeps: int, *, is_zero: bool) -> None:
        if self.fuses_sweeps and self._exchange.idle and len(self._shares) == 1 and not self.profile.enabled:
            self._relax(self.e, omega, RED, 2 * sweeps)
            return
        for done in range(2 * sweeps):
            if done or not is_zero:
                self._share_ghosts()
            self._relax(self.e, omega, (RED + done) % 2, 1)

    def take_jacobi_step(self) -> None:
        self._share_ghosts()
        self._relax(self._work, _JACOBI_DAMPING, kernels.EVERY_CELL, 1)
        np.copyto(
            self.e, self._work, where=np.tile(self.members[0].operator.storage.flags & OWN, len(self.members)) != 0
        )

    @contextmanager
    def others_held(self) -> Iterator[None]:
        """For a while, each member's right-hand side includes the present reactions that its stencil lacks."""
        self._subtract_others()
        own = [member.r for member in self.members]
        for member, shifted in zip(self.members, self._work_parts, strict=True):
            member.r = shifted
        yield
        for member, r in zip(self.members, own, strict=True):
            member.r = r

    def residual(self, out: Reals) -> None:
        with self.others_held():
            for member, part in zip(self.members, np.split(out, len(self.members)), strict=True):
                member.residual(part)


class CoupledStep:
    """Stands in for both the link and the smoother of a step. The unknowns' transfers share their messages.

    Where red-black sweeps suit every unknown, each cell's unknowns are relaxed together. Elsewhere each unknown
    has its own sweep, and a damped Jacobi step on whole cells follows.
    """

    def __init__(self, steps: Sequence[Step], fine: CoupledLevel, coarse: CoupledLevel) -> None:
        self.steps, self.fine, self.coarse = steps, fine, coarse
        self.interface = steps[0].link.interface
        omegas = [step.smoother.omega for step in steps if isinstance(step.smoother, RedBlack)]
        self._omega = min(omegas) if len(omegas) == len(steps) else None

    def send_residual(self) -> None:
        perform_in_lockstep([step.link.send_residual for step in self.steps])

    def send_fluxes(self) -> None:
        perform_in_lockstep([step.link.send_fluxes for step in self.steps])

    def fetch_correction(self) -> None:
        perform_in_lockstep([step.link.fetch_correction for step in self.steps])

    def _run(self, stages: Stages) -> None:
        perform_in_lockstep([partial(step.link.run, stages) for step in self.steps])

    def _sweep_in_turn(self) -> None:
        for step in self.steps:
            with self.fine.others_held():
                step.smoother.smooth(1, (), (), False)
        self.fine.take_jacobi_step()

    def smooth(self, sweeps: int, before: Stages, after: Stages, from_zero: bool) -> None:
        level = self.fine
        if from_zero:
            perform(level.e.fill, 0)
        self._run(before)
        if self._omega is not None:
            level.sweep_colours(self._omega, sweeps, is_zero=from_zero)
        else:
            for _ in range(sweeps):
                perform(self._sweep_in_turn)
        if after:
            with level.others_held():
                self._run(after)
