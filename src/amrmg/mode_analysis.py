"""Local mode analysis: how well a smoother damps what a coarser grid cannot show (Brandt, sections 2.1 and 6)."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError

Symbol = NDArray[np.complex128]
Offset = tuple[int, ...]

ANALYSED_SMOOTHERS = ("red-black", "gauss-seidel", "symmetric", "jacobi", "line", "ordered-line", "ilu", "distributed")
_FREQUENCIES = {1: 4096, 2: 512, 3: 96}  # multiples of 4, so that pi/2 is among them
_ILU_ITERATIONS = 10_000


@dataclass(frozen=True)
class _Modes:
    """A stencil, scaled to 1 at its centre, on a grid of Fourier modes."""

    stencil: Mapping[Offset, float]
    angles: Sequence[NDArray[np.float64]]

    def wave(self, offset: Sequence[int]) -> Symbol:
        return np.exp(1j * sum(step * angle for step, angle in zip(offset, self.angles, strict=True)))

    def part(self, chosen: Callable[[Offset], object] = lambda _: True) -> Symbol:
        return np.asarray(sum(weight * self.wave(offset) for offset, weight in self.stencil.items() if chosen(offset)))

    def along(self, axis: int, step: int) -> Offset:
        return tuple(step * (other == axis) for other in range(len(self.angles)))


def _is_done(offset: Offset) -> bool:
    """Whether a sweep with x running fastest has passed that neighbour, or is at it."""
    return offset[::-1] <= (0,) * len(offset)


def _across(offset: Offset, axis: int) -> Offset:
    return offset[:axis] + offset[axis + 1 :]


def _in_order(
    modes: _Modes, omega: float, done: Callable[[Offset], bool], together: Callable[[Offset], bool]
) -> Symbol:
    solved = modes.part(together)
    return 1 - modes.part() / (modes.part(done) - solved + solved / omega)


def _ilu(modes: _Modes, omega: float) -> Symbol:
    """The factors far from any boundary, where the pivots have settled."""
    axes = range(len(modes.angles))
    products = sum(
        modes.stencil.get(modes.along(axis, -1), 0) * modes.stencil.get(modes.along(axis, 1), 0) for axis in axes
    )
    pivot = 1.0
    for _ in range(_ILU_ITERATIONS):
        pivot = 1 - products / pivot
    lower, upper = (modes.part(lambda offset, sign=sign: sum(offset) == sign) for sign in (-1, 1))  # type: ignore[misc]
    return 1 - omega * modes.part() * pivot / ((pivot + lower) * (pivot + upper))


def _distributed(modes: _Modes, omega: float, distribution: float | None) -> Symbol:
    spread: Any = 1.0
    gain = 0.0
    for axis in range(len(modes.angles)):
        behind, ahead = (-modes.stencil.get(modes.along(axis, step), 0) for step in (-1, 1))
        share = max(ahead - behind, 0) if distribution is None else distribution * (ahead > behind)
        spread, gain = spread - share * modes.wave(modes.along(axis, -1)), gain + share * ahead
    return 1 - modes.part() * spread / (modes.part(_is_done) * spread - 1 + (1 + gain) / omega)


def _two_colours(modes: _Modes, omega: float, sweeps: int, high: Any, line_axis: int | None) -> NDArray[np.float64]:
    """Colouring mixes each mode with the one shifted by pi; the low one of a pair is left to the coarse grid."""
    mixed = tuple(axis for axis in range(len(modes.angles)) if axis != line_axis)
    solved = modes.part(lambda offset: not any(offset[axis] for axis in mixed))
    jacobi = np.broadcast_to(1 - omega * modes.part() / solved, high.shape)
    own, other = jacobi - 1, np.roll(jacobi, len(high) // 2, mixed) - 1
    red, black = (
        np.stack([np.stack([2 + own, sign * other], -1), np.stack([sign * own, 2 + other], -1)], -2) / 2
        for sign in (1, -1)
    )
    kept = np.stack([high, np.roll(high, len(high) // 2, mixed)], -1)[..., None]
    matrix = np.nan_to_num(kept * np.linalg.matrix_power(black @ red, sweeps))
    half_trace = (matrix[..., 0, 0] + matrix[..., 1, 1]) / 2
    root = np.sqrt(((matrix[..., 0, 0] - matrix[..., 1, 1]) / 2) ** 2 + matrix[..., 0, 1] * matrix[..., 1, 0])
    return np.maximum(abs(half_trace + root), abs(half_trace - root)) ** (1 / sweeps)


def _read_stencil(stencil: Any) -> dict[Offset, float]:
    try:
        weights = np.asarray(stencil, dtype=np.float64).T
    except (TypeError, ValueError):
        weights = np.empty(0)
    if not 1 <= weights.ndim <= 3 or not all(size % 2 for size in weights.shape) or not np.isfinite(weights).all():
        raise InputError(
            f"a stencil is 1 to 3 nested lists of numbers, each of odd length, not {reprlib.repr(stencil)}"
        )
    centre = np.array(weights.shape) // 2
    if weights[tuple(centre)] == 0:
        raise InputError("the stencil's middle weight must not be zero")
    return {
        tuple((index - centre).tolist()): weights[tuple(index)] / weights[tuple(centre)]
        for index in np.argwhere(weights)
    }


def smoothing_factor(
    stencil: Any,
    smoother: str = "red-black",
    *,
    omega: float = 1.0,
    sweeps: int = 1,
    backward: bool = False,
    axis: int = 0,
    distribution: float | None = None,
) -> float:
    """The most that one sweep leaves of any mode with an angle of pi/2 or more along some axis.

    `stencil` is nested lists with x innermost, such as [[0, -1, 0], [-1, 4, -1], [0, -1, 0]]. The smoothers are the
    solver's, and "ordered-line", which takes lines one after another and not by colours. Lines lie along `axis`.
    "symmetric" counts as two sweeps; coloured smoothers are averaged over `sweeps`. `backward` reverses the march.
    `distribution` is Brandt's w for "distributed", by default the solver's own.

    >>> round(smoothing_factor([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], "gauss-seidel"), 3)
    0.5
    """
    weights = _read_stencil(stencil)
    dimension = len(next(iter(weights)))
    validation.choice("smoother", smoother, ANALYSED_SMOOTHERS)
    validation.integer("sweeps", sweeps, minimum=1)
    if not 0 < validation.number("omega", omega) < 2:
        raise InputError(f"omega must lie between 0 and 2, not {omega}")
    if validation.integer("axis", axis) >= dimension:
        raise InputError(f"axis must be below {dimension}, the stencil's dimension, not {axis}")
    if distribution is not None:
        validation.number("distribution", distribution, minimum=0)
    if smoother in ("ilu", "distributed") and any(sum(map(abs, offset)) > 1 for offset in weights):
        raise InputError(f"the smoother '{smoother}' is analysed only for stencils of nearest neighbours")
    if validation.flag("backward", backward):
        weights = {tuple(-step for step in offset): weight for offset, weight in weights.items()}
    steps = np.meshgrid(
        *[np.arange(_FREQUENCIES[dimension]) - _FREQUENCIES[dimension] // 2] * dimension, indexing="ij", sparse=True
    )
    modes = _Modes(weights, [2 * np.pi * step / _FREQUENCIES[dimension] for step in steps])
    high = np.max(np.broadcast_arrays(*map(abs, steps)), axis=0) >= _FREQUENCIES[dimension] // 4
    with np.errstate(all="ignore"):
        if smoother in ("red-black", "line") and dimension > (smoother == "line"):
            return float(_two_colours(modes, omega, sweeps, high, axis if smoother == "line" else None).max())
        return float(np.nanmax(np.where(high, abs(_amplification(modes, smoother, omega, axis, distribution)), 0)))


def _amplification(modes: _Modes, smoother: str, omega: float, axis: int, distribution: float | None) -> Symbol:
    def is_centre(offset: Offset) -> bool:
        return not any(offset)

    match smoother:
        case "jacobi":
            return _in_order(modes, omega, is_centre, is_centre)
        case "gauss-seidel":
            return _in_order(modes, omega, _is_done, is_centre)
        case "symmetric":
            back = _in_order(modes, omega, lambda offset: is_centre(offset) or not _is_done(offset), is_centre)
            return np.sqrt(_in_order(modes, omega, _is_done, is_centre) * back)
        case "ilu":
            return _ilu(modes, omega)
        case "distributed":
            return _distributed(modes, omega, distribution)
    return _in_order(
        modes, omega, lambda offset: _is_done(_across(offset, axis)), lambda offset: is_centre(_across(offset, axis))
    )
