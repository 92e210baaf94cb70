"""The formulas that the node-centred equations and their Jacobian are made of."""

from __future__ import annotations

from dataclasses import dataclass

from amrmg.equations.system import System
from amrmg.equations.terms import Term
from amrmg.expressions import variable
from amrmg.geometry.side import Side


@dataclass(frozen=True)
class OpenWall:
    """A Neumann or Robin side: the outward derivative, the flux into the domain, and their slopes by the unknown.

    A Robin side `carries` a flow that crosses it. Its half cell then takes a one-sided gradient, which conserves.
    """

    derivative: Term
    derivative_slope: Term
    inflow: Term
    inflow_slope: Term
    carries: bool


class Forms:
    """0 = div(conductivity grad potential) + net source, where the net source includes convection."""

    def __init__(self, system: System) -> None:
        self.system, self.terms = system, system.equations[0]
        terms, name = self.terms, self.terms.name
        self.name, self.gradients = name, [f"{name}_{axis}" for axis in system.scope.axes]
        net_source = system.net_sources[0].form
        for speed, gradient in zip(terms.velocity, self.gradients, strict=False):
            net_source = net_source - speed.form * variable(gradient)
        self.net_source = terms.source.like(net_source)
        self.net_source_slope = self.net_source.slope(name)
        self.gradient_slopes = {
            axis: self.net_source.slope(gradient)
            for axis, gradient in enumerate(self.gradients)
            if gradient in self.net_source.needs
        }
        self.potential = terms.potential or terms.source.like(variable(name))
        self.potential_slope = self.potential.slope(name)
        self.conductivity = terms.conductivity or terms.diffusion
        self.has_jumps = any(term.form.has_jumps for term in self.conductivity)
        self.conductivity_slopes = [term.slope(name) for term in self.conductivity]
        self.set_walls: dict[Side, Term] = {}
        self.open_walls: dict[Side, OpenWall] = {}
        for side, wall in terms.walls.items():
            if wall.derivative.form.constant == 0:
                self.set_walls[side] = wall.equals.like(wall.equals.form / wall.value.form)
            else:
                outward = wall.equals.like((wall.equals.form - wall.value.form * variable(name)) / wall.derivative.form)
                inflow = outward.like(terms.diffusion[side.axis].form * outward.form)
                crosses = bool(terms.velocity) and terms.velocity[side.axis].form.constant != 0
                carries = crosses and wall.value.form.constant != 0
                self.open_walls[side] = OpenWall(outward, outward.slope(name), inflow, inflow.slope(name), carries)

    @property
    def is_singular(self) -> bool:
        """Whether adding a constant to the unknown changes no equation."""
        slopes = [self.net_source_slope, *(wall.derivative_slope for wall in self.open_walls.values())]
        return not self.set_walls and all(slope.form.constant == 0 for slope in slopes)
