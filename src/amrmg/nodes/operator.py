"""The difference equations on one grid of nodes.

Fluxes are taken at the middle of each edge, and gradients are central. A node on a Neumann or Robin side has half
a control volume. Nodes on Dirichlet sides and on the edge of a patch have set values, and no equation.
"""

from __future__ import annotations

import numpy as np

from amrmg.equations.terms import Term
from amrmg.errors import InputError
from amrmg.geometry.side import Side, sides_across, sides_of
from amrmg.kernels.compiled import Doubles, DoubleTable
from amrmg.nodes.forms import Forms
from amrmg.nodes.grid import Mask, NodeGrid

_STABLE_PECLET = 2 * (1 + 1e-12)


class NodeOperator:
    """`rows` are the nodes with an equation. `columns` has for each the node itself, then one neighbour per side."""

    def __init__(self, name: str, forms: Forms, grid: NodeGrid, inner: Mask) -> None:
        self.name, self.forms, self.grid, self.comm = name, forms, grid, grid.comm
        self._set_nodes = {side: np.flatnonzero(grid.on_side(side)) for side in forms.set_walls}
        free = np.ones(len(inner), dtype=bool)
        for nodes in self._set_nodes.values():
            free[nodes] = False
        self.rows, self.edges = np.flatnonzero(free & inner), np.flatnonzero(free & ~inner)
        self.uncovered = self.rows  # those that no finer level has an equation for
        self.points = grid.points(self.rows)
        self._open_rows = {side: np.flatnonzero(grid.on_side(side)[self.rows]) for side in forms.open_walls}
        self.sides = sides_of(grid.dimension)
        keys = [grid.keys[self.rows]]
        for side in self.sides:
            index = grid.index[self.rows]
            index[:, side.axis] += side.outward
            keys.append(grid.keys_of(index))
            if side in self._open_rows:
                keys[-1][self._open_rows[side]] = keys[0][self._open_rows[side]]
        self.halo, self.columns = grid.reach(np.stack(keys, axis=1))
        self.u = grid.zeros()
        self.given = {name: grid.zeros() for name in forms.system.stepped_names}
        self._sampled: dict[str, Doubles] = {}
        self._conductances: dict[int, Doubles] = {}
        self.wall_values: dict[int, Doubles] = {}

    def sample(self) -> None:
        """Evaluate what does not depend on the unknown, if it may have changed. Does not communicate."""
        forms = self.forms
        for name, term in forms.system.sampled.items():
            if name not in self._sampled or term.follows_scalars:
                self._sampled[name] = term.at(self.points)
        for side, nodes in self._set_nodes.items():
            self.wall_values[side] = np.broadcast_to(forms.set_walls[side].at(self.grid.points(nodes)), nodes.shape)
        for side in self.sides:
            term = forms.conductivity[side.axis]
            if not term.follows_unknowns and (side not in self._conductances or term.follows_scalars):
                self._conductances[side] = self._over_edges(side, term.at(self._midpoints(side)))

    def set_walls(self, u: Doubles) -> None:
        for side, nodes in self._set_nodes.items():
            u[nodes] = self.wall_values[side]

    def _midpoints(self, side: Side) -> list[Doubles]:
        grid, axis = self.grid, side.axis
        steps, cells = grid.index[self.rows, axis] + (side.upper - 0.5), grid.cells[axis]
        steps = steps % cells if grid.period[axis] else np.clip(steps, 0.5, cells - 0.5)
        return [*self.points[:axis], grid.coordinate(axis, steps), *self.points[axis + 1 :]]

    def _over_edges(self, side: Side, values: Doubles) -> Doubles:
        """From a conductivity to the weight of a difference in the equation."""
        weights = np.broadcast_to(values / self.grid.spacing[side.axis] ** 2, self.rows.shape)
        if side in self._open_rows or side.opposite in self._open_rows:
            weights = weights.copy()
            weights[self._open_rows.get(side.opposite, [])] *= 2
            weights[self._open_rows.get(side, [])] = 0
        return weights

    def _at_edges(self, term: Term, side: Side, u: Doubles) -> Doubles:
        mean = (u[self.rows] + u[self.columns[:, 1 + side]]) / 2
        return self._over_edges(side, term.unchecked(self._midpoints(side), {self.forms.name: mean}))

    def _conductance(self, side: Side, u: Doubles) -> Doubles:
        if side in self._conductances:
            return self._conductances[side]
        return self._at_edges(self.forms.conductivity[side.axis], side, u)

    def _at_wall(self, term: Term, side: Side, *, checked: bool = False) -> Doubles:
        rows = self._open_rows[side]
        evaluate = term.at if checked else term.unchecked
        return evaluate([along[rows] for along in self.points], {self.forms.name: self.u[self.rows[rows]]})

    def _of_unknown(self, term: Term, u: Doubles) -> Doubles:
        return np.broadcast_to(term.form.evaluate({self.forms.name: u, **term.scope.scalars}), u.shape)

    def _arguments(self, u: Doubles) -> dict[str, Doubles]:
        """What the net source needs at each row."""
        forms = self.forms
        values = self._sampled | {name: array[self.rows] for name, array in (self.given | {forms.name: u}).items()}
        for axis in forms.gradient_slopes:
            lower, upper = (u[self.columns[:, 2 * axis + end]] for end in (1, 2))
            values[forms.gradients[axis]] = gradient = (upper - lower) / (2 * self.grid.spacing[axis])
            for side in set(sides_across(axis)) & self._open_rows.keys():
                if forms.open_walls[side].carries:  # the missing neighbour's column is the node itself
                    gradient[self._open_rows[side]] *= 2
                    continue
                outward = self._at_wall(forms.open_walls[side].derivative, side)
                gradient[self._open_rows[side]] = outward if side.upper else -outward
        return values

    def residual(self, removed_mean: float) -> Doubles:
        """Zero at the nodes with no equation."""
        forms, u, out = self.forms, self.halo.extended(self.u), self.grid.zeros()
        with self.comm.together():
            potential = self._of_unknown(forms.potential, u)
            own, total = potential[self.rows], np.zeros(len(self.rows))
            for side in self.sides:
                total += self._conductance(side, u) * (potential[self.columns[:, 1 + side]] - own)
            for side, rows in self._open_rows.items():
                total[rows] += self._at_wall(forms.open_walls[side].inflow, side) * (2 / self.grid.spacing[side.axis])
            out[self.rows] = total + (forms.net_source.unchecked(self.points, self._arguments(u)) - removed_mean)
        return out

    def jacobian(self) -> DoubleTable:
        """Minus the derivative of the residual, in the layout of `columns`."""
        forms, u, matrix = self.forms, self.halo.extended(self.u), np.zeros(self.columns.shape)
        with self.comm.together():
            potential, slope = (self._of_unknown(term, u) for term in (forms.potential, forms.potential_slope))
            arguments = self._arguments(u)
            matrix[:, 0] = -forms.net_source_slope.unchecked(self.points, arguments)
            for side in self.sides:
                conductance, others = self._conductance(side, u), self.columns[:, 1 + side]
                matrix[:, 0] += conductance * slope[self.rows]
                matrix[:, 1 + side] = -conductance * slope[others]
                if side not in self._conductances:
                    change = self._at_edges(forms.conductivity_slopes[side.axis], side, u)
                    matrix[:, [0, 1 + side]] -= (change * (potential[others] - potential[self.rows]) / 2)[:, None]
            for side, rows in self._open_rows.items():
                change = self._at_wall(forms.open_walls[side].inflow_slope, side)
                matrix[rows, 0] -= change * (2 / self.grid.spacing[side.axis])
            for axis, term in forms.gradient_slopes.items():
                self._add_drift(matrix, axis, np.zeros(len(matrix)) - term.unchecked(self.points, arguments))
        return matrix

    def _add_drift(self, matrix: DoubleTable, axis: int, speed: Doubles) -> None:
        """Central differences, with as much extra diffusion as a coarse grid needs to stay diagonally dominant."""
        for side in sorted(set(sides_across(axis)) & self._open_rows.keys()):
            rows, change = self._open_rows[side], self._at_wall(self.forms.open_walls[side].derivative_slope, side)
            if self.forms.open_walls[side].carries:
                change = np.full(len(rows), 1 / self.grid.spacing[axis])
                matrix[rows, 1 + side.opposite] -= speed[rows] * side.outward * change
            matrix[rows, 0] += speed[rows] * side.outward * change
            speed[rows] = 0
        pair = matrix[:, 2 * axis + 1 : 2 * axis + 3]
        pair += speed[:, None] * [-0.5, 0.5] / self.grid.spacing[axis]
        excess = np.where(speed != 0, np.maximum(pair.max(axis=1), 0), 0)
        pair -= excess[:, None]
        matrix[:, 0] += 2 * excess

    def require_valid(self) -> None:
        """Raise InputError where a term is impossible at the present values, or the flow too fast for the grid."""
        terms, u = self.forms.terms, self.halo.extended(self.u)
        with self.comm.together():
            counted = np.searchsorted(self.rows, self.uncovered)
            points = [along[counted] for along in self.points]
            arguments = {
                name: np.broadcast_to(values, self.rows.shape)[counted] for name, values in self._arguments(u).items()
            }
            for side, wall in self.forms.open_walls.items():
                self._at_wall(wall.derivative, side, checked=True)
            for term in (
                self.forms.potential,
                terms.inertia,
                terms.capacity,
                terms.reaction,
                terms.source,
                *terms.diffusion,
            ):
                term.at(points, arguments)
            for speed, diffusion, spacing in zip(terms.velocity, terms.diffusion, self.grid.spacing, strict=False):
                carried = abs(speed.at(points, arguments)) * spacing
                if len(counted) and (carried > _STABLE_PECLET * diffusion.at(points, arguments)).any():
                    raise InputError(
                        f"{speed.name} gives a cell Peclet number above 2 on level {self.name}, where the central "
                        "differences of centering = 'node' oscillate; refine the mesh, or use centering = 'cell'"
                    )
