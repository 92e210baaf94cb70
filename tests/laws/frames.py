"""The same problem as someone else would state it: from another zero, in other units, or seen from another side."""

from dataclasses import dataclass, replace

from laws.problem import NAME, Region, Wall, plus, times


@dataclass(frozen=True)
class Frame:
    """The new unknown is `size` (u + `offset`), a new coordinate `length` (x + `origin`), the new time `duration` t.

    Unknowns after the first have `other_size`. Every equation is multiplied by `factor`. The axes in `mirrored` point
    the other way, and axis a comes to stand at `places[a]`.
    """

    offset: float = 0
    size: float = 1
    other_size: float = 1
    length: float = 1
    origin: float = 0
    duration: float = 1
    factor: float = 1
    mirrored: tuple = ()
    places: tuple = (0, 1, 2)

    def __str__(self):
        return f"Frame({', '.join(f'{key}={value}' for key, value in self._changes().items())})"

    def _changes(self):
        return {key: value for key, value in vars(self).items() if value != getattr(Frame, key)}

    def then(self, other):
        """With the changes of both, which must be of different things."""
        return replace(self, **other._changes())

    def size_of(self, name):
        return self.size if name == "u" else self.other_size

    def restate(self, problem):
        """What the laws know of the problem is left as it was, since answers are brought back to its own frame."""
        view = _View(self, problem)
        return replace(
            problem,
            grid=view.grid(),
            unknowns=[view.unknown(unknown) for unknown in problem.unknowns],
            time=problem.time and view.time(),
            adapt=problem.adapt and view.adapt(),
        )


def _undo(name, scale, shift=0):
    shifted = f"({name} - {shift})" if shift else name
    return shifted if scale == 1 else f"({shifted}/{scale})"


def _scaled(scale, term):
    return times(scale, term) if isinstance(term, str) else scale * term


class _View:
    def __init__(self, frame, problem):
        self.frame, self.problem = frame, problem
        axes = problem.grid.axes
        self.stretch = [frame.length * (-1 if axis in frame.mirrored else 1) for axis in range(len(axes))]
        self.origin = [0 if name == "r" else frame.length * frame.origin for name in axes]
        self.meanings = {"t": _undo("t", frame.duration)}
        for unknown in problem.unknowns:
            size = frame.size_of(unknown.name)
            self.meanings[unknown.name] = _undo(unknown.name, size, size * frame.offset)
        for axis, old in enumerate(axes):
            new = axes[frame.places[axis]]
            self.meanings[old] = _undo(new, self.stretch[axis], self.origin[axis])
            for u in (unknown.name for unknown in problem.unknowns):
                self.meanings[f"{u}_{old}"] = _undo(f"{u}_{new}", frame.size_of(u) / self.stretch[axis])

    def term(self, term, scale=1, shift=0):
        if isinstance(term, list):
            return list(self.placed([self.term(each, scale, shift) for each in term]))
        if not isinstance(term, str):
            return None if term is None else scale * term + shift
        scaled = times(scale, NAME.sub(lambda name: self.meanings.get(name[0], name[0]), term))
        return plus(shift, scaled)

    def placed(self, by_axis):
        return tuple(by_axis[self.frame.places.index(place)] for place in range(len(by_axis)))

    def corners(self, lower, upper):
        spans = [
            sorted((stretch * low + origin, stretch * high + origin))
            for stretch, origin, low, high in zip(self.stretch, self.origin, lower, upper, strict=True)
        ]
        return tuple(zip(*self.placed(spans), strict=True))

    def grid(self):
        grid = self.problem.grid
        lower, upper = self.corners(grid.lower, grid.upper)
        regions = tuple(Region(each.level, *self.corners(each.lower, each.upper)) for each in grid.regions)
        by_axis = {key: self.placed(getattr(grid, key)) for key in ("cells", "periodic", "ratio")}
        return replace(grid, lower=lower, upper=upper, regions=regions, **by_axis)

    def time(self):
        spans = ("end", "step", "max_step")
        return {key: value * self.frame.duration if key in spans else value for key, value in self.problem.time.items()}

    def adapt(self):
        scales = {"tolerance": abs(self.frame.size)}
        return {key: self.term(value, scales.get(key, 1)) for key, value in self.problem.adapt.items()}

    def unknown(self, unknown):
        frame = self.frame
        size, factor = frame.size_of(unknown.name), frame.factor
        offset = size * frame.offset
        source = self.term(unknown.source, factor * size)
        if offset and unknown.reaction != 0:
            source = plus(source, self.term(unknown.reaction, factor * offset))
        # A linear problem may start from the default guess in any frame; Newton's method needs one within reach.
        needs_guess = unknown.initial is None and offset and (self.problem.time or not self.problem.is_linear)
        return replace(
            unknown,
            diffusion=self.diffusion(unknown, factor),
            flux=self.term(self.stretched(unknown.flux), factor * size),
            storage=self.term(unknown.storage, factor * size * frame.duration),
            bounds=unknown.bounds and sorted(size * end + offset for end in unknown.bounds),
            potential=self.term(unknown.potential, size, offset),
            velocity=self.term(self.stretched(unknown.velocity), factor),
            reaction=self.term(unknown.reaction, factor),
            source=source,
            capacity=self.term(unknown.capacity, factor * frame.duration),
            inertia=self.term(unknown.inertia, factor * frame.duration**2),
            initial=offset if needs_guess else self.term(unknown.initial, size, offset),
            initial_rate=self.term(unknown.initial_rate, size / frame.duration),
            walls={
                (frame.places[axis], end ^ (axis in frame.mirrored)): self.wall(wall, size)
                for (axis, end), wall in unknown.walls.items()
            },
        )

    def stretched(self, vector):
        return vector and [_scaled(*pair) for pair in zip(self.stretch, vector, strict=True)]

    def diffusion(self, unknown, factor):
        if not unknown.has_tensor:
            return self.term(unknown.diffusion, factor * self.frame.length**2)
        rows = zip(self.stretch, unknown.diffusion, strict=True)
        return list(self.placed([self.term(self.stretched(row), factor * stretch) for stretch, row in rows]))

    def wall(self, wall, size):
        if wall.kind != "robin":
            return replace(wall, equals=self.term(wall.equals, size * self.frame.factor * self.frame.length))
        if wall.value == 0:
            return replace(wall, equals=self.term(wall.equals, size / self.frame.length))
        equals = self.term(wall.equals, size, wall.value * size * self.frame.offset)
        return Wall(wall.value, wall.derivative * self.frame.length, equals)
