"""The composite operator of Douglas et al., section 3, assembled cell by cell with nothing from the package.

A value is a linear form: a dict from cells (level, index) to weights. Boundary data are zero. In 3D the paper
interpolates along a face by a tensor product, which needs nine uncovered cells; here, as docs/methods.md says, two
parabolas and a mixed term from the nearest diagonal cells take its place.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import product

import numpy as np
from scipy.sparse import csr_array


def combine(*terms):
    total = defaultdict(float)
    for factor, form in terms:
        for cell, weight in form.items():
            total[cell] += factor * weight
    return total


def polynomial(points, at):
    """The value at `at` of the polynomial through the (position, form) pairs."""
    places = [place for place, _ in points]
    weights = np.linalg.solve(np.vander(places, increasing=True).T, at ** np.arange(len(places)))
    return combine(*zip(weights, (form for _, form in points), strict=True))


class Reference:
    """`cells` are the uncovered ones; `walls[axis, sign]` is (a, b) in a u + b du/dn = 0, absent where periodic."""

    def __init__(self, cells, lower, upper, shape, ratio, walls, diffusion, reaction):
        self.numbers = {cell: number for number, cell in enumerate(cells)}
        self.lower, self.length, self.shape = np.array(lower), np.subtract(upper, lower), np.array(shape)
        self.ratio, self.walls, self.diffusion, self.reaction = np.array(ratio), walls, diffusion, reaction
        self.axes = range(len(shape))

    def spacing(self, level):
        return self.length / (self.shape * self.ratio**level)

    def moved(self, cell, *steps):
        """The cell after these (axis, distance) steps; None beyond a wall."""
        level, index = cell[0], list(cell[1])
        for axis, distance in steps:
            size = int(self.shape[axis] * self.ratio[axis] ** level)
            index[axis] += distance
            if (axis, 1) in self.walls and not 0 <= index[axis] < size:
                return None
            index[axis] %= size
        return level, tuple(index)

    def parent(self, cell):
        return cell[0] - 1, tuple((cell[1] // self.ratio).tolist())

    def along_face(self, coarse, offsets):
        """The coarse solution at `offsets[axis]` coarse cells from a centre, from uncovered cells only."""

        def change(*steps):
            other = self.moved(coarse, *steps)
            return combine((1, {other: 1}), (-1, {coarse: 1})) if other in self.numbers else None

        parabolas = {}
        for axis in offsets:
            known = {step: form for step in (-2, -1, 1, 2) if (form := change((axis, step)))}
            steps = next(pair for pair in ((-1, 1), (-2, -1), (1, 2)) if set(pair) <= set(known))
            parabolas[axis] = [(0, {}), *((step, known[step]) for step in steps)]
        terms = [(1, {coarse: 1}), *((1, polynomial(parabolas[axis], offsets[axis])) for axis in offsets)]
        if len(offsets) == 2:
            a, b = offsets
            corners = {(p, q): form for p, q in product((-2, -1, 1, 2), repeat=2) if (form := change((a, p), (b, q)))}
            nearest = [(p, q) for p, q in corners if abs(p * q) == min(abs(s * t) for s, t in corners)]
            for p, q in nearest:
                left = combine((1, corners[p, q]), (-1, polynomial(parabolas[a], p)), (-1, polynomial(parabolas[b], q)))
                terms.append((offsets[a] * offsets[b] / (p * q * len(nearest)), left))
        return combine(*terms)

    def ghost(self, cell, axis, sign):
        """The value one cell beyond a wall or a coarse-fine face. Positions count cells outward from the face."""
        inside = [(-0.5, {cell: 1}), (-1.5, {self.moved(cell, (axis, -sign)): 1})]
        beyond = self.moved(cell, (axis, sign))
        if beyond is None:
            a, b = self.walls[axis, sign]
            b /= self.spacing(cell[0])[axis]
            # The parabola's slope at the wall is (8 wall - 9 first + second)/3.
            wall = combine((3 * b / (a + 8 * b / 3), inside[0][1]), (-b / 3 / (a + 8 * b / 3), inside[1][1]))
            return polynomial([*inside, (0, wall)], 0.5)
        offsets = (cell[1] % self.ratio + 0.5) / self.ratio - 0.5
        tangents = {other: offsets[other] for other in self.axes if other != axis and self.ratio[other] > 1}
        return polynomial([*inside, (self.ratio[axis] / 2, self.along_face(self.parent(beyond), tangents))], 0.5)

    def matrix(self):
        rows = defaultdict(list)
        for cell in self.numbers:
            spacing = self.spacing(cell[0])
            centre = self.lower + (np.array(cell[1]) + 0.5) * spacing
            rows[cell].append((self.reaction(*centre), {cell: 1}))
            for axis, sign in product(self.axes, (-1, 1)):
                beyond = self.moved(cell, (axis, sign))
                coarse = self.parent(beyond) if beyond else None
                if beyond in self.numbers:
                    value = {beyond: 1}
                elif beyond is None or coarse in self.numbers:
                    value = self.ghost(cell, axis, sign)
                else:
                    continue  # the finer cells beyond supply this flux
                face = centre.copy()
                face[axis] += sign * spacing[axis] / 2
                conductance = self.diffusion(*face) / spacing[axis] ** 2
                outflow = combine((conductance, {cell: 1}), (-conductance, value))
                rows[cell].append((1, outflow))
                if coarse in self.numbers:
                    rows[coarse].append((-1 / self.ratio.prod(), outflow))
        entries = [
            (weight, self.numbers[cell], self.numbers[other])
            for cell, terms in rows.items()
            for other, weight in combine(*terms).items()
        ]
        weights, row, column = zip(*entries, strict=True)
        return csr_array((weights, (row, column)))
