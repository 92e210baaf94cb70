"""Time against error at second and fourth order."""

from __future__ import annotations

from argparse import Namespace

from launching import cube, fastest
from report import table

TARGET = 1e-6
SIZES = {2: (32, 64, 128, 192), 4: (16, 24, 32, 40, 48, 64)}


def time_against_error(options: Namespace) -> str:
    rows, reached = [], {}
    for order, sizes in SIZES.items():
        for size in (8,) if options.quick else sizes:
            summary = fastest(options.repeats, "smooth", cube(size), f"solver.order={order}")
            error, seconds = (
                summary["fields"]["u"]["error_max"],
                summary["seconds"]["setup"] + summary["seconds"]["solve"],
            )
            rows.append(_row(order, f"{size}^3", summary["cells"], summary["cycles"], error, seconds))
            if error <= TARGET:
                reached.setdefault(order, (seconds, "measured"))
        if order not in reached:
            finer = (error / TARGET) ** (1 / order)
            reached[order] = seconds * finer**3, "extrapolated"
            label = f"{size * finer:.0f}^3, extrapolated"
            rows.append(_row(order, label, round(summary["cells"] * finer**3), "", TARGET, reached[order][0]))
    (second, second_kind), (fourth, fourth_kind) = reached[2], reached[4]
    note = (
        "A smooth 3D problem with one patch, on one rank; seconds are set-up and solve. "
        f"Order 4 ({fourth_kind}) reaches {TARGET:g} {second / fourth:.1f} times sooner than order 2 ({second_kind}). "
        "An extrapolated row was not run: it scales the row above by the order, at the same time per cell."
    )
    return table("Time against error", note, rows)


def _row(order: int, label: str, cells: int, cycles: int | str, error: float, seconds: float) -> dict[str, object]:
    return {
        "order": order,
        "level 0": label,
        "cells": f"{cells:,}",
        "cycles": cycles,
        "max error": f"{error:.2e}",
        "seconds": f"{seconds:.3f}",
    }
