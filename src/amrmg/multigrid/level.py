"""The operations that cycles ask of one level. They act on the correction equation A e = r."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from amrmg.geometry.boxes import Vector
from amrmg.kernels import sweeps
from amrmg.kernels.compiled import Reals
from amrmg.kernels.sides import NO_GHOSTS, NOTHING_OUTSIDE, set_ghosts
from amrmg.kernels.simd import pad
from amrmg.kernels.sweeps import PROLONG, RED_FROM_ZERO
from amrmg.multigrid.schedule import Scheduler
from amrmg.operators.interface import Interface
from amrmg.operators.stencil import Stencil
from amrmg.parallel.profile import Profile
from amrmg.parallel.program import perform
from amrmg.parallel.threads import perform_shares
from amrmg.spaces.grid import Floats
from amrmg.spaces.transfer import Transfer

Stages = tuple[int, ...]
_ZERO = np.empty(0)


class Correction:
    """One level's share of the correction equation: stencil, unknown and right-hand side."""

    def __init__(self, stencil: Stencil, profile: Profile) -> None:
        operator, dtype = stencil.operator, stencil.values.dtype
        self.operator, self.layout, self.name, self.profile = operator, operator.layout, operator.name, profile
        self.stencil = stencil
        self.e: Reals = self.layout.zeros(dtype)
        self.r: Reals = self.layout.zeros(dtype)
        self.space, self.exchange = operator.storage.space, operator.storage.exchange
        self.unit = 1.0
        self.settings = np.zeros(sweeps.SLOTS + 1, dtype=np.int64)
        self.settings[[sweeps.DIMENSION, sweeps.WIDTH]] = operator.dimension, self.stencil.width
        self._open_ghosts = operator.sides.table.open_ghosts

    def assemble(self, unit: float, *, reaction_only: bool = False) -> None:
        if reaction_only and not self.stencil.has_reaction and unit == self.unit:
            return
        self.unit = unit
        with self.profile.section(self.name, "assemble"):
            self.stencil.assemble(unit)

    def share_ghosts(self, array: Reals) -> None:
        with self.profile.section(self.name, "exchange"):
            self.exchange.run(array, array)

    def set_open_ghosts(self, values: Floats = _ZERO) -> None:
        if len(self._open_ghosts):
            perform(set_ghosts, self._open_ghosts, values, self.e)

    def residual(self, out: Reals, *, scaled: bool = False) -> None:
        """out = r - A e, over the diagonal if `scaled`."""
        self.share_ghosts(self.e)
        arguments = self.layout.blocks, self.stencil.rows, self.settings, self.stencil.values, self.e, self.r
        perform_shares(sweeps.stencil_residual, self.operator.shares, *arguments, out, scaled)


class Sweeper:
    """Runs sequences of stages on a level."""

    def __init__(self, fine: Correction, ratio: Vector) -> None:
        self.fine = fine
        self._parents = fine.layout.blocks
        self._outgoing = self._incoming = self._weights = fine.e[:0]
        self._settings = fine.settings.copy()
        cell_bytes = fine.e.itemsize * (2 if fine.stencil.is_shared else 2 + fine.stencil.width)
        space, threads = fine.space, fine.operator.threads
        self._scheduler = space.derived(
            ("scheduler", threads, cell_bytes, *ratio.tolist()),
            lambda: Scheduler(space, fine.operator.shares, ratio, cell_bytes),
        )

    def run(self, stages: Stages, omega: float = 1.0) -> None:
        if not stages:
            return
        fine = self.fine
        footprint = self._incoming if stages[0] == PROLONG else self._outgoing
        tables = fine.layout.blocks, self._parents, fine.stencil.rows, self._settings
        arguments = (
            *tables,
            fine.stencil.values,
            self._weights,
            fine.e,
            fine.r,
            footprint,
            omega,
            fine.exchange.incoming,
        )
        if stages[0] not in (PROLONG, RED_FROM_ZERO):
            fine.share_ghosts(fine.e)
        for phase in self._scheduler.phases(stages):
            perform_shares(sweeps.run_stages, phase.before, *arguments)
            exchanges = phase.exchanges and not fine.exchange.idle
            if exchanges:
                with fine.profile.section(fine.name, "exchange"):
                    fine.exchange.start(fine.e)
            perform_shares(sweeps.run_stages, phase.during, *arguments)
            if exchanges:
                with fine.profile.section(fine.name, "exchange"):
                    fine.exchange.finish(fine.e, fine.e)


class Link(Sweeper):
    """A sweeper whose stages include the transfers to and from the level `coarse`.

    `dirichlet_weight` tells how nearly a correction vanishes at each wall, from 0 (Neumann) to 1 (Dirichlet).
    """

    def __init__(
        self, fine: Correction, coarse: Correction, transfer: Transfer, dirichlet_weight: Floats, follows_jumps: bool
    ) -> None:
        super().__init__(fine, transfer.ratio)
        self.coarse, self.transfer = coarse, transfer
        interface = fine.operator.interface
        self.interface = interface if interface and interface.transfer is transfer else None
        self.more_outflow: Callable[[], Floats] | None = None  # through the open faces, beyond the stencil's own
        self._to_coarse = self.interface.shared.residual_to_coarse if self.interface else transfer.to_coarse
        dtype = fine.e.dtype
        self._parents = transfer.footprint.blocks
        # Two footprints, since the outgoing one must keep zeros in the ghosts that no flux lands on.
        self._outgoing, self._incoming = transfer.footprint.zeros(dtype), transfer.footprint.zeros(dtype)
        pulls, walls = transfer.pulls
        self._weights = pad(np.concatenate([transfer.shares, pulls * np.append(dirichlet_weight, 1.0)[walls]]), dtype)
        self._settings[sweeps.RATIO :] = *transfer.ratio, follows_jumps, len(transfer.shares)

    def _match_fluxes(self, interface: Interface, with_coarse: bool) -> None:
        fine, flow = self.fine, self.fine.operator.convection
        interface.match_fluxes(
            fine.e, self._incoming, self._outgoing, 1 / fine.unit, NO_GHOSTS if with_coarse else NOTHING_OUTSIDE
        )
        if flow:
            flow.match_correction(
                interface, fine.e, self._incoming if with_coarse else None, self._outgoing, 1 / fine.unit
            )
        if self.more_outflow:
            interface.deliver(self.more_outflow(), self._outgoing)

    def send_residual(self) -> None:
        """After a RESTRICT stage: hand the coarse level its right-hand side, with this level's fluxes."""
        with self.fine.profile.section(self.fine.name, "to coarse"):
            if self.interface:
                perform(self._match_fluxes, self.interface, False)
            self._to_coarse.run(self._outgoing, self.coarse.r)

    def send_fluxes(self) -> None:
        """Correct the coarse right-hand side for the fluxes of both levels' current corrections."""
        if self.interface:
            perform(self._match_fluxes, self.interface, True)
            self.interface.shared.rim_to_coarse.run(self._outgoing, self.coarse.r)

    def fetch_correction(self) -> None:
        """Before a PROLONG stage: bring the coarse correction here, and into the ghosts at open faces."""
        fine = self.fine
        with fine.profile.section(fine.name, "from coarse"):
            self.transfer.from_coarse.run(self.coarse.e, self._incoming)
            if self.interface:
                perform(self.interface.interpolate, self._incoming)
                fine.set_open_ghosts(self.interface.sides.outside)
