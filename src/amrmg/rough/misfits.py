"""Cut cells whose means are right but do not stand for them, because the solution itself changes within the cell.

Each function gives, for some cells, the height of such a feature and its integral. Both are zero where there is none.
"""

from __future__ import annotations

import numpy as np

from amrmg.expressions import Expression
from amrmg.geometry.boxes import Indices
from amrmg.rough.averages import evaluator, jump_sets, varying_axes
from amrmg.rough.data import Datum
from amrmg.rough.frame import Frame, Pieces, moved
from amrmg.rough.neighbours import range_around
from amrmg.rough.quadrature import Rule, arithmetic_rule
from amrmg.rough.series import HalfCells
from amrmg.spaces.grid import Floats

# A sink is strong if its rate times h^2/diffusion, or a wall's value/derivative times h, exceeds this.
_STRONG = 0.1
_FILM_CONTRAST = 4.0
_COATING_SHARE = 0.01  # of the resistance between a cell and what lies beyond its wall


def _beside(datum: Datum, frame: Frame, form: Expression, cells: Indices, boxes: Pieces) -> Floats:
    """[axis, side, cell]: at the neighbours' centres. Beyond a wall, the one on the other side stands in."""
    grid, values = frame.grid, []
    for axis in datum.axes:
        index = cells[:, axis]
        for step in (-1, 1):
            other = np.where(grid.inside(axis, index + step) == index, index - step, index + step)
            values.append(frame.values(form, moved(boxes.centres, axis, grid.centres(axis, other))))
    return np.reshape(values, (len(datum.axes), 2, len(cells)))


def _rule(datum: Datum, frame: Frame, boxes: Pieces, *forms: Expression) -> Rule:
    terms = [datum.term.like(form) for form in forms]
    sets = list(dict.fromkeys(each for term in terms for each in jump_sets(term)))
    return arithmetic_rule(frame, sets, boxes, datum.axes, varying_axes(frame, *terms), forms)


def _largest(rule: Rule, values: Floats) -> Floats:
    largest = np.zeros(rule.count)
    np.fmax.at(largest, rule.box, values)
    return largest


def small_sinks(datum: Datum, frame: Frame, cells: Indices, boxes: Pieces) -> tuple[Floats, Floats]:
    """A strong sink in a part of a cell or wall face draws down the solution there alone."""
    assert datum.medium is not None
    width, heights = frame.grid.spacing[datum.axes].max(), np.zeros(len(cells))
    around = _beside(datum, frame, datum.form, cells, boxes).max(axis=1).min(axis=0)
    ((_, most),) = frame.bounds([datum.form], boxes.low, boxes.high)
    media = _beside(datum, frame, datum.medium, cells, boxes).max(axis=(0, 1))
    limits = _STRONG * media / (width**2 if datum.side is None else width)
    if len(asked := np.flatnonzero((most > 2 * around) & (most > limits) & (media > 0))):
        rule = _rule(datum, frame, Pieces.whole(boxes.low[:, asked], boxes.high[:, asked]), datum.form)
        values = frame.values(datum.form, rule.points)
        means, largest = rule.means(values), _largest(rule, values)
        # The rim of a large sink is no feature: there the centres around see it.
        seen = np.fmax(range_around(datum, frame, datum.form, cells[asked])[1], 0)
        is_strong = (means if datum.side is None else largest) > limits[asked]
        heights[asked] = np.where(is_strong & (means > 2 * seen) & (2 * means < largest), largest, 0.0)
    return heights, np.zeros(len(cells))


def heated_films(datum: Datum, frame: Frame, cells: Indices, boxes: Pieces) -> tuple[Floats, Floats]:
    """A source within a thin resistive layer leaves it on both sides, but a cell's centre is on one."""
    assert datum.medium is not None
    heights, integrals = np.zeros((2, len(cells)))
    outside = _beside(datum, frame, datum.medium, cells, boxes).min(axis=1).max(axis=0)
    ((least, _),) = frame.bounds([datum.medium], boxes.low, boxes.high)
    if len(asked := np.flatnonzero(_FILM_CONTRAST * least < outside)):
        rule = _rule(datum, frame, Pieces.whole(boxes.low[:, asked], boxes.high[:, asked]), datum.form, datum.medium)
        contrasts = outside[asked][rule.box] / frame.values(datum.medium, rule.points)
        is_film = (contrasts > _FILM_CONTRAST) & np.isfinite(contrasts)
        held = np.where(is_film, abs(frame.values(datum.form, rule.points)), 0.0)
        elsewhere = abs(_beside(datum, frame, datum.form, cells[asked], boxes[asked])).max(axis=1).min(axis=0)
        is_found = (rule.means(np.where(is_film, contrasts, 0.0)) > 1) & (rule.means(held) > elsewhere)
        volumes = (boxes.high - boxes.low).prod(axis=0) * boxes.centres[0] ** frame.grid.domain.radial_power
        heights[asked] = np.where(is_found, _largest(rule, held), 0.0)
        integrals[asked] = np.where(is_found, rule.means(held) * volumes[asked], 0.0)
    return heights, integrals


def coatings(datum: Datum, frame: Frame, cells: Indices, boxes: Pieces) -> tuple[Floats, Floats]:
    """A diffusion that follows the unknowns is taken at a Robin wall for the whole half cell behind it."""
    assert datum.medium is not None
    assert datum.side is not None
    (axis, upper), evaluate = (datum.side.axis, datum.side.upper), evaluator(datum.term, {})
    half, skin = (HalfCells.of(datum.term, frame, axis, cells, bool(upper), reach) for reach in (1.0, 0.0))
    inside, at_wall = (each.rule.means(evaluate(each.rule.points, each.rule.box)) for each in (half, skin))
    beyond = frame.values(datum.medium, boxes.centres) * 2 / frame.grid.spacing[axis]
    ratios = at_wall / inside
    is_found = half.rule.jumps(evaluate) & (abs(ratios - 1) > _COATING_SHARE * (beyond + ratios))
    return np.where(is_found, np.maximum(inside, at_wall), 0.0), np.zeros(len(cells))


MISFITS = {"sink": small_sinks, "film": heated_films, "coating": coatings}
