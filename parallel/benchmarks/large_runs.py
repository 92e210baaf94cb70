"""What can be known about thousands of ranks from one process."""

from __future__ import annotations

import gc
import math
import time
import tracemalloc
from argparse import Namespace
from collections.abc import Callable
from functools import cache
from typing import TypeVar

from report import table
from simulation import EQUATION, NESTED, Traffic, as_seen_by, sample_ranks, three_levels, traffic_per_cycle

import amrmg
from amrmg.parallel.partition import PARTITIONERS, edge_cut

T = TypeVar("T")


def _cpu_seconds(work: Callable[[], T]) -> tuple[T, float]:
    started = time.process_time()
    return work(), time.process_time() - started


@cache
def _many_boxes(size: int, ranks: int, partitioner: str) -> tuple[amrmg.Hierarchy, float]:
    return _cpu_seconds(lambda: three_levels(size, ranks, max_box=16, partitioner=partitioner))


def _largest(options: Namespace) -> tuple[int, int]:
    """Cells along a side, and ranks."""
    return (64, 8) if options.quick else (528, 4096)


def _count_boxes(mesh: amrmg.Hierarchy) -> str:
    return f"{sum(len(level.boxes) for level in mesh.levels):,}"


def partitioners(options: Namespace) -> str:
    rows = []
    for size, ranks in [(176, 48), (256, 64)] * (not options.quick) + [_largest(options)]:
        for partitioner in PARTITIONERS:
            mesh, seconds = _many_boxes(size, ranks, partitioner)
            rows.append(
                {
                    "partitioner": partitioner,
                    "boxes": _count_boxes(mesh),
                    "ranks": f"{ranks:,}",
                    "edge cut": f"{sum(edge_cut(level.boxes, level.owners) for level in mesh.levels):,}",
                    "imbalance": f"{max(level.imbalance for level in mesh.levels):.3f}",
                    "CPU s": f"{seconds:.2f}",
                }
            )
    note = (
        "Three levels in boxes of up to 16^3. The edge cut counts cell faces between ranks, the imbalance is the worst "
        "level's, and the time is that of building the whole hierarchy. `metis` takes bisection where that is better."
    )
    return table("METIS beside the curve", note, rows)


def _retained_bytes(build: Callable[[], object]) -> int:
    tracemalloc.start()
    kept = build()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del kept
    return held


def _solve_alone(size: int) -> amrmg.Result:
    return amrmg.Solver(EQUATION, amrmg.Hierarchy([0] * 3, [1] * 3, [size] * 3, refine=NESTED), cycle="V").solve()


def plans(options: Namespace) -> str:
    _solve_alone(16)  # loads the kernels
    size, ranks = _largest(options)
    mesh, rows = _many_boxes(size, ranks, "metis")[0], []
    for rank in sample_ranks(mesh):
        _, seconds = _cpu_seconds(lambda rank=rank: amrmg.Solver(EQUATION, as_seen_by(rank, mesh)))
        hierarchy = _retained_bytes(lambda rank=rank: as_seen_by(rank, mesh))
        everything = _retained_bytes(lambda rank=rank: amrmg.Solver(EQUATION, as_seen_by(rank, mesh)))
        memory = {"hierarchy MB": f"{hierarchy / 1e6:.1f}", "with solver MB": f"{everything / 1e6:.1f}"}
        rows.append({"rank": rank, "set-up CPU s": f"{seconds:.2f}", **memory})
    note = (
        f"{_count_boxes(mesh)} boxes on {ranks:,} simulated owners. The set-up is one rank's whole solver: every "
        "exchange and transfer plan, the coarse grids, and its arrays."
    )
    return table("One rank's plans", note, rows)


def _network_seconds(traffic: Traffic, ranks: int, options: Namespace) -> float:
    latencies = traffic.messages + traffic.waits + 2 * math.ceil(math.log2(ranks)) * traffic.reductions
    return latencies * options.latency * 1e-6 + traffic.sent_bytes / (options.bandwidth * 1e9)


def projection(options: Namespace) -> str:
    side, rows = 16 if options.quick else 64, []
    alone = min((_solve_alone(side) for _ in range(options.repeats + 1)), key=lambda result: result.seconds["solve"])
    ideal = alone.seconds["solve"] / alone.cycles
    for ranks in (8,) if options.quick else (64, 4096):
        size = side * round(ranks ** (1 / 3))
        mesh = three_levels(size, ranks)
        sampled = [traffic_per_cycle(as_seen_by(rank, mesh), options.repeats + 1) for rank in sample_ranks(mesh)]
        worst = max(sampled, key=lambda each: each.seconds + _network_seconds(each, ranks, options))
        network = _network_seconds(worst, ranks, options)
        rows.append(
            {
                "ranks": f"{ranks:,}",
                "cells": f"3 x {size}^3",
                "messages": worst.messages,
                "MB sent": f"{worst.sent_bytes / 1e6:.2f}",
                "waits": worst.waits,
                "reductions": worst.reductions,
                "work ms": f"{1e3 * worst.seconds:.1f}",
                "network ms (model)": f"{1e3 * network:.1f}",
                "weak efficiency (projected)": f"{ideal / (worst.seconds + network):.0%}",
            }
        )
    note = (
        "**A projection, not a measurement.** Per V cycle, for the slowest of the sampled ranks. Counts come from its "
        "real plans, and work is timed by running them with messages that go nowhere. The model adds "
        f"{options.latency:g} microseconds for each message, each wait and each of a reduction's 2 log2(ranks) steps, "
        f"and {options.bandwidth:g} GB/s per rank, with no overlap. It leaves out contention for memory and network, "
        f"and waiting for slower ranks. One rank alone takes {1e3 * ideal:.1f} ms for its 3 x {side}^3 cells."
    )
    return table("Projection to large runs", note, rows)
