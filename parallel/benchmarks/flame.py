"""A travelling flame on patches that follow it, and on the uniform grid of their spacing."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from launching import cells, run_once
from report import table

CASE = Path(__file__).resolve().parents[2] / "examples" / "planar_flame"
_BASE_CELLS = (128, 8)


def beside_uniform_grid(options: Namespace) -> str:
    levels, end = (1, 0.01) if options.quick else (4, 20)
    ranks, fine = min(options.ranks or 2, 2), cells(*(size * 2**levels for size in _BASE_CELLS))
    meshes = {"adaptive": [f"adapt.max_level={levels}"], "uniform": ["adapt={}", fine]}
    runs = {name: run_once(str(CASE), f"time.end={end}", *each, ranks=ranks) for name, each in meshes.items()}
    rows = [
        {
            "mesh": name,
            "cells at the end": f"{run['cells']:,}",
            "steps": run["steps"],
            "regrids": run["regrids"],
            "fuel left": f"{run['fields']['Y']['integral']:.3f}",
            "wall s": f"{run['seconds']['wall']:.1f}",
            "speed-up": f"{runs['uniform']['seconds']['wall'] / run['seconds']['wall']:.1f}",
        }
        for name, run in runs.items()
    ]
    return table("Flame", f"examples/planar_flame.toml to t = {end}, run once each; ranks: {ranks}.", rows)
