"""Drawing a section with its patches, and how the solve converged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.pictures.section import Piece, Section

OUTLINES = ("level", "owner", "none")

_PIXELS = 1400
_MOST_LEGEND_ENTRIES = 12
# Outlines must stand out from the colour map, which runs from blue through green to yellow.
_COLOURS = ("#bbbbbb", "#ff9d00", "#ff3b3b", "#ff7ae0", "#00e5ff", "#a0522d", "#b388ff", "#000000")
_MOST_STRETCH = 8


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("pictures need matplotlib: pip install matplotlib")


def draw(
    section: Section,
    pieces: Sequence[Piece],
    *,
    name: str = "",
    outlines: str = "level",
    summary: Mapping[str, Any] | None = None,
    on_screen: bool = False,
) -> Any:
    """A matplotlib Figure; with a `summary`, its convergence history is beside the field."""
    validation.choice("outlines", outlines, OUTLINES)
    require_matplotlib()
    if on_screen:
        from matplotlib.pyplot import figure as new_figure
    else:
        from matplotlib.figure import Figure as new_figure  # type: ignore[assignment]

    passes = [each for each in (summary or {}).get("passes", []) if each["error_estimate"]]
    figure = new_figure(figsize=(10.4 if summary else 6.4, 5.4), layout="constrained")
    mosaic: Any = [["field"]] if not summary else [["field", "cycles"], ["field", "passes" if passes else "cycles"]]
    panels = figure.subplot_mosaic(mosaic, width_ratios=[1.7, 1] if summary else [1])
    pieces = sorted(pieces, key=lambda piece: (piece.level, piece.lower.tolist()))
    (_draw_line if len(section.shown) == 1 else _draw_plane)(panels["field"], section, pieces, outlines)
    cut = f"{section.domain.axes[section.plane[0]]} = {section.plane[1]:g}" if section.plane else ""
    panels["field"].set_title(" at ".join(filter(None, (name, cut))))
    _add_legend(figure, pieces, outlines)
    if summary:
        _draw_history(panels, summary["residuals"], passes)
    return figure


def save(figure: Any, path: Path, suffix: str | None = None) -> None:
    """The format is that of `suffix`, by default the path's."""
    kind = (path.suffix if suffix is None else suffix).lstrip(".").lower() or "png"
    validation.choice("the picture's format", kind, sorted(figure.canvas.get_supported_filetypes()))
    try:
        figure.savefig(path, format=kind, dpi=130)
    except OSError as problem:
        raise InputError(f"cannot write {path}: {problem.strerror or problem}") from problem


def show(figure: Any) -> None:
    if figure.canvas.required_interactive_framework:
        from matplotlib import pyplot

        pyplot.show()


def _group(piece: Piece, outlines: str) -> int:
    return piece.owner if outlines == "owner" else piece.level


def _colour(group: int) -> str:
    return _COLOURS[group % len(_COLOURS)]


def _draw_line(panel: Any, section: Section, pieces: Sequence[Piece], outlines: str) -> None:
    x = u = np.empty(0)
    for piece in pieces:
        low, high, count = piece.lower[0], piece.upper[0], len(piece.values)
        uncovered = (x < low) | (x > high)
        x = np.concatenate([x[uncovered], low + (np.arange(count) + 0.5) * (high - low) / count])
        u = np.concatenate([u[uncovered], piece.values])
    panel.plot(np.sort(x), u[x.argsort()], ".-", markersize=3, linewidth=1)
    panel.set_xlabel(section.domain.axes[0])
    if outlines != "none":
        ladder = panel.twinx()
        for piece in pieces:
            ladder.plot([*piece.lower, *piece.upper], [piece.level] * 2, "|-", color=_colour(_group(piece, outlines)))
        ladder.set(ylabel="level", ylim=(-0.5, pieces[-1].level + 0.5))
        ladder.locator_params(axis="y", integer=True, min_n_ticks=1)


def _draw_plane(panel: Any, section: Section, pieces: Sequence[Piece], outlines: str) -> None:
    from matplotlib.collections import PolyCollection

    lower, upper = (np.array(corner)[section.shown] for corner in (section.domain.lower, section.domain.upper))
    centres = lower[:, None] + (np.arange(_PIXELS) + 0.5) / _PIXELS * (upper - lower)[:, None]
    image = np.full((_PIXELS, _PIXELS), np.nan)
    for piece in pieces:
        pixels, cells = [], []
        for along, low, high, count in zip(centres, piece.lower, piece.upper, piece.values.shape, strict=True):
            pixels.append(slice(*along.searchsorted([low, high])))
            cells.append(np.minimum(((along[pixels[-1]] - low) / (high - low) * count).astype(int), count - 1))
        image[tuple(pixels)] = piece.values[np.ix_(*cells)]
    sides = upper - lower
    shown = panel.imshow(
        image.T,
        origin="lower",
        extent=(lower[0], upper[0], lower[1], upper[1]),
        aspect="equal" if sides.max() <= _MOST_STRETCH * sides.min() else "auto",
    )
    panel.figure.colorbar(shown, cax=panel.inset_axes((1.03, 0, 0.04, 1)))
    panel.set(xlabel=section.domain.axes[section.shown[0]], ylabel=section.domain.axes[section.shown[1]])
    if outlines != "none":
        corners: Any = [[p.lower, (p.upper[0], p.lower[1]), p.upper, (p.lower[0], p.upper[1])] for p in pieces]
        colours = [_colour(_group(piece, outlines)) for piece in pieces]
        panel.add_collection(PolyCollection(corners, facecolors="none", edgecolors=colours, linewidths=0.5))


def _add_legend(figure: Any, pieces: Sequence[Piece], outlines: str) -> None:
    from matplotlib.lines import Line2D

    groups = sorted({_group(piece, outlines) for piece in pieces})
    if outlines != "none" and len(groups) <= _MOST_LEGEND_ENTRIES:
        word = "rank" if outlines == "owner" else "level"
        lines = [Line2D([], [], color=_colour(group), label=f"{word} {group}") for group in groups]
        figure.legend(handles=lines, loc="outside lower left", ncols=6, frameon=False, fontsize="small")


def _draw_history(panels: Any, residuals: Sequence[float | None], passes: Sequence[Mapping[str, Any]]) -> None:
    known = [(cycle, residual) for cycle, residual in enumerate(residuals) if residual and np.isfinite(residual)]
    if known:
        panels["cycles"].semilogy(*zip(*known, strict=True), "o-", markersize=4)
    panels["cycles"].set(xlabel="cycle", ylabel="relative residual")
    panels["cycles"].locator_params(axis="x", integer=True, min_n_ticks=1)
    if passes:
        panels["passes"].loglog([p["cells"] for p in passes], [p["error_estimate"] for p in passes], "o-", markersize=4)
        panels["passes"].set(xlabel="cells", ylabel="estimated error")
        panels["passes"].tick_params(axis="x", which="minor", labelsize="x-small", labelrotation=45)
