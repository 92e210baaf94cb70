"""`amrmg plot`."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from amrmg.cli.console import say
from amrmg.io.atomic import replacing
from amrmg.io.sections import read_section
from amrmg.parallel.communicator import Communicator
from amrmg.pictures.drawing import draw, save


def execute(arguments: Namespace, comm: Communicator) -> None:
    say(f"Wrote {comm.on_root(lambda: _plot(arguments))}")


def _plot(arguments: Namespace) -> Path:
    path: Path = arguments.result / "solution.vtkhdf" if arguments.result.is_dir() else arguments.result
    name, section, pieces = read_section(path, arguments.field, arguments.at)
    figure = draw(section, pieces, name=name, outlines=arguments.outlines, summary=_summary_of(path))
    target: Path = arguments.output or path.with_suffix(".png")
    with replacing(target, Communicator()) as temporary:
        save(figure, temporary, target.suffix)
    return target


def _summary_of(path: Path) -> dict[str, Any] | None:
    """The summary belongs to the final state alone, and the picture can do without it."""
    try:
        summary = json.loads(path.with_name("summary.json").read_bytes())
    except (OSError, ValueError):
        return None
    return summary if path.stem == "solution" and isinstance(summary, dict) and "residuals" in summary else None
