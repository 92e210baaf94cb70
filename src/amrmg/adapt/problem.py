"""All that the adaptive loop knows of a problem.

The loop solves the same problem on a mesh and on a coarser or finer copy of it, and compares the two. It needs no
linearisation and no stencil, so a nonlinear problem, a system or a higher order has only to provide what is here.
`amrmg.adapt.stages` does so for steady equations. Every method is collective.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

from amrmg.equations.terms import Wall
from amrmg.fields.field import Field
from amrmg.geometry.side import Side
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.rough.data import Datum
from amrmg.solvers.result import Result

Fields = Mapping[str, Field]


class Discretisation(Protocol):
    """A problem on one mesh. Fields may have any number of ghosts, and a solve may overwrite its guess.

    A solve that fails raises ConvergenceError with its result. `Result.removed_mean` is set if and only if the
    solution is fixed only up to a constant.
    """

    def improve(self, guess: Fields | None, reduction: float) -> Result:
        """Iterate from `guess`, or from the problem's own, until the residual has fallen by `reduction`.

        Count the fall from the end of the first iteration, which only wipes out the spikes that interpolation left,
        and stop at round-off. Data that are out of balance are accepted, since the mesh may be far too coarse.
        """

    def finish(self, guess: Fields) -> Result:
        """Iterate to the user's tolerances. The result also counts the cycles and seconds of `improve`."""

    def residual(self, values: Fields) -> Fields:
        """source - operator(values) in the uncovered cells, with the true boundary data. It follows `improve`."""


class Problem(Protocol):
    @property
    def orders(self) -> tuple[int, ...]:
        """The powers of the cell width with which the error may fall, ascending. The loop chooses among them."""

    @property
    def has_jumps(self) -> bool:
        """Whether terms may jump, in which case a coarser mesh says little about the error."""

    @property
    def walls(self) -> Mapping[str, Mapping[Side, Wall]]:
        """Every unknown in order, with those of its boundary conditions that depend on position alone."""

    @property
    def data(self) -> Sequence[Datum]:
        """The functions of position, whose narrow features the mesh must resolve."""

    @property
    def parameters(self) -> Mapping[str, float | str]:
        """The names that the user's indicator and weight may use."""

    def on(self, mesh: Hierarchy, order: int) -> Discretisation:
        """Set up on a mesh whose level 0 may have other cell counts than the user's. May raise TooLargeError."""
