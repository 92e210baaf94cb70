"""The ghosts beyond the walls of the domain. Each follows from its mirror image inside."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from amrmg.amr.wall_conditions import Conditions, Given, Reflection
from amrmg.errors import InputError
from amrmg.geometry.boxes import Boxes, grow, list_cells, nonempty
from amrmg.geometry.side import Side, sides_across
from amrmg.kernels.compiled import Doubles
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout

_NUDGE, _TRACE = 1 + 2**-10, 1e-30


class Walls:
    """Axis after axis, each over the ghosts of those before it, which fills edges and corners too."""

    def __init__(self, layout: Layout) -> None:
        grid, self._layers = layout.grid, []
        axes = [axis for axis in range(grid.dimension) if not grid.is_periodic(axis)]
        for axis in axes:
            stored, count = grow(layout.own_boxes, layout.ghosts), int(grid.shape[axis])
            for later in (each for each in axes if each > axis):
                stored[:, :, later] = stored[:, :, later].clip(0, grid.shape[later])
            # Ghosts deeper than the domain is wide mirror those beyond the opposite wall.
            for depth in range(0, int(layout.ghosts[axis]), count):
                for side in sides_across(axis):
                    boxes, first = stored.copy(), count + depth if side.upper else -depth - count
                    boxes[:, :, axis] = boxes[:, :, axis].clip(first, first + count)
                    if nonempty(boxes).any():
                        self._layers.append(_Layer(layout, side, boxes))

    def fill(self, arrays: Sequence[Doubles], conditions: Conditions, time: float, *, is_scalar: bool) -> None:
        """Needs all ghosts inside the domain. It does not communicate, and may fail on one rank alone."""
        for layer in self._layers:
            layer.fill(arrays, conditions[layer.side], time, is_scalar)

    def before_sources(
        self, arrays: Sequence[Doubles], conditions: Conditions, time: float, *, is_scalar: bool
    ) -> list[list[_Held]]:
        """Make the ghosts states that sources can act on. A line through the wall may leave the range of the states.

        So the value at the wall stands in for a ghost if it is given, and else the ghost's image.
        """
        return [layer.before_sources(arrays, conditions[layer.side], time, is_scalar) for layer in self._layers]

    def after_sources(
        self,
        arrays: Sequence[Doubles],
        conditions: Conditions,
        time: float,
        held: Sequence[Sequence[_Held]],
        *,
        is_scalar: bool,
    ) -> None:
        """As `fill`, but given values keep what the sources did to them. Else an inflow would be of first order."""
        for layer, by_component in zip(self._layers, held, strict=True):
            changed = layer.values(arrays)
            layer.fill(arrays, conditions[layer.side], time, is_scalar)
            layer.keep_changes(arrays, by_component, changed)


class _Held(NamedTuple):
    """One component's `values` before the sources, and how much of their change goes into the ghosts."""

    values: Floats
    weights: Floats | float


class _Layer:
    """Ghosts beyond one side, whose mirror images are known by the time that they are filled."""

    def __init__(self, layout: Layout, side: Side, boxes: Boxes) -> None:
        self.side, self._grid = side, layout.grid
        self._index, block = list_cells(boxes)
        images, wall = self._index.copy(), side.upper * self._grid.shape[side.axis]
        images[:, side.axis] = 2 * wall - 1 - images[:, side.axis]
        self._ghosts, self._images = layout.address(block, self._index), layout.address(block, images)
        self._distances = abs(self._index - images)[:, side.axis] * self._grid.spacing[side.axis]

    @cached_property
    def _centres(self) -> dict[str, Floats]:
        grid, found = self._grid, {}
        for axis, name in enumerate(grid.domain.axes):
            index = self._index[:, axis] % grid.shape[axis] if grid.is_periodic(axis) else self._index[:, axis]
            found[name] = grid.domain.lower[axis] + (index + 0.5) * grid.spacing[axis]
        return found

    @cached_property
    def _on_wall(self) -> list[dict[str, Floats]]:
        """The nearest points of the wall; and if some ghosts lie past its rim, the points as far inside that."""
        domain, axis = self._grid.domain, self.side.axis
        points = dict(self._centres)
        points[domain.axes[axis]] = np.full(len(self._ghosts), (domain.lower, domain.upper)[self.side.upper][axis])
        ends = dict(zip(domain.axes, zip(domain.lower, domain.upper, strict=True), strict=True))
        nearest = {name: along.clip(*ends[name]) for name, along in points.items()}
        if all((nearest[name] == along).all() for name, along in points.items()):
            return [nearest]
        return [nearest, {name: (2 * nearest[name] - along).clip(*ends[name]) for name, along in points.items()}]

    def fill(
        self,
        arrays: Sequence[Doubles],
        conditions: Sequence[Reflection | Given],
        time: float,
        is_scalar: bool,
        images: Sequence[Floats] = (),
    ) -> None:
        """By default from the true `images`."""
        variables, of_all, images = {}, None, images or [array.take(self._images) for array in arrays]
        if any(isinstance(each, Given) for each in conditions):
            inside = np.column_stack(images)
            variables = {**self._centres, "t": time, "inside": inside[:, 0] if is_scalar else inside}
        for number, (array, condition) in enumerate(zip(arrays, conditions, strict=True)):
            if isinstance(condition, Reflection):
                array[self._ghosts] = self._reflected(images[number], condition, time)
            elif condition.all_components:
                of_all = of_all or self._by_component(condition.name, condition.values(variables), len(arrays))
                array[self._ghosts] = self._checked(condition.name, of_all[number])
            else:
                array[self._ghosts] = self._checked(condition.name, condition.values(variables))

    def values(self, arrays: Sequence[Doubles]) -> list[Floats]:
        return [array.take(self._ghosts) for array in arrays]

    def keep_changes(self, arrays: Sequence[Doubles], held: Sequence[_Held], changed: Sequence[Floats]) -> None:
        for array, (before, weights), now in zip(arrays, held, changed, strict=True):
            array[self._ghosts] += np.where(weights, weights * (now - before), 0.0)

    def before_sources(
        self, arrays: Sequence[Doubles], conditions: Sequence[Reflection | Given], time: float, is_scalar: bool
    ) -> list[_Held]:
        images, nudged = [array.take(self._images) for array in arrays], self.values(arrays)
        if any(isinstance(each, Given) for each in conditions):  # what a nudge inside leaves alone is given outright
            self.fill(arrays, conditions, time, is_scalar, [each * _NUDGE + _TRACE for each in images])
            nudged = self.values(arrays)
            self.fill(arrays, conditions, time, is_scalar)
        held = []
        for array, condition, image, other in zip(arrays, conditions, images, nudged, strict=True):
            if isinstance(condition, Given):
                held.append(_Held(values := array.take(self._ghosts), 1.0 * (values == other)))
            elif condition.is_wall_value:
                name, *data, _ = condition
                value, _, equals = (self._datum(name, each, time, extended=False) for each in data)
                held.append(_Held(np.broadcast_to(equals / value, image.shape), 2.0))
            else:
                held.append(_Held(image, 0.0))
            array[self._ghosts] = held[-1].values
        return held

    def _reflected(self, images: Floats, condition: Reflection, time: float) -> Floats:
        name, *data, _ = condition
        if data in ([0.0, 1.0, 0.0], [1.0, 0.0, 0.0]):
            return -images if condition.value else images
        value, derivative = (self._datum(name, each, time, extended=False) for each in data[:2])
        of_mean, of_slope = value / 2, derivative / self._distances
        if not np.all(of_mean + of_slope):
            raise InputError(f"{name} leaves some ghosts undetermined: value/2 + derivative/distance is zero for them")
        equals = self._datum(name, condition.equals, time, extended=True)
        return np.asarray((of_slope - of_mean) / (of_slope + of_mean) * images + equals / (of_slope + of_mean))

    def _datum(self, name: str, datum: Any, time: float, *, extended: bool) -> Floats | float:
        """It is evaluated on the wall only. Past its rim it is `extended` along a line, or else held."""
        if isinstance(datum, float):
            return datum
        places = self._on_wall if extended else self._on_wall[:1]
        nearest, *inside = (self._checked(name, datum({**points, "t": time})) for points in places)
        return nearest + (nearest - inside[0]) if inside else nearest

    def _by_component(self, name: str, values: Any, count: int) -> list[Any]:
        if isinstance(values, list | tuple) and len(values) == count:
            return list(values)
        if isinstance(values, np.ndarray) and values.shape == (len(self._ghosts), count):
            return list(values.T)
        raise InputError(
            f"{name} must return a list with an entry for each of the {count} components, or an array like `inside`"
        )

    def _checked(self, name: str, given: Any) -> Floats:
        values = np.asarray(given)
        if values.dtype.kind not in "biuf" or values.shape not in ((), self._ghosts.shape):
            raise InputError(f"{name} must give one real number per point, not {values.dtype} of shape {values.shape}")
        if not np.isfinite(values).all():
            raise InputError(f"{name} is NaN or infinite near {self._place(self._centres, values)}")
        return values.astype(np.float64, copy=False)

    @staticmethod
    def _place(points: Mapping[str, Floats], values: Floats) -> str:
        first = int(np.argmin(np.isfinite(values)))
        return ", ".join(f"{name} = {along[first]:.6g}" for name, along in points.items())
