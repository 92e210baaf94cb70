"""What time steps under a frozen tau save on the heat equation, and what they cost in accuracy."""

from __future__ import annotations

from argparse import Namespace

from launching import cells, run_once, solve_seconds
from report import table


def saving_and_error(options: Namespace) -> str:
    size, end = (32, 0.002) if options.quick else (512, 0.04)
    choices = [(size, 0), (size, 7)] if options.quick else [(size, 0), (size, 7), (size, 31), (size // 4, 0)]
    runs = [run_once("heat", cells(n, n), f"time.end={end}", f"time.coarse_steps={count}") for n, count in choices]
    rows = [
        {
            "cells": f"{n}^2",
            "coarse_steps": count,
            "error": f"{run['fields']['u']['error_max']:.2e}",
            "solve s": f"{solve_seconds(run):.2f}",
            "speed-up": f"{solve_seconds(runs[0]) / solve_seconds(run):.1f}",
        }
        for (n, count), run in zip(choices, runs, strict=True)
    ]
    return table("Steps under a frozen tau", f"cases/heat.toml to t = {end}, {runs[0]['steps']} steps, one rank.", rows)
