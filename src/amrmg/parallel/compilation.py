"""Loading kernels on many ranks: a few read the cache or compile, and send the machine code to the rest."""

from __future__ import annotations

import pkgutil
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.kernels import compiled
from amrmg.kernels.cache import machine
from amrmg.parallel.communicator import Communicator

# Each one repeats Numba's own start, so more gain little.
_MOST_COMPILERS = 4


def load_kernels(comm: Communicator, groups: Iterable[str], precisions: Iterable[Any] = (np.float64,)) -> float:
    """Collective. Returns the seconds that it took."""
    started, key = perf_counter(), ("kernels", tuple(groups), tuple(precisions))
    if key in comm.kept:
        return 0.0
    variants = compiled.variants(*key[1:])
    if comm.max(not all(variant.is_loaded for variant in variants)):
        code = _shared_code(comm, variants) if comm.size > 1 else {}
        with comm.together():
            for number, variant in enumerate(variants):
                variant.load(code.get(number))
    comm.kept[key] = True
    return perf_counter() - started


def _shared_code(comm: Communicator, variants: list[compiled.Variant]) -> dict[int, bytes | None]:
    """Machine code for this rank's kind of processor, by the variant's number."""
    everyone = comm.allgather((machine(), comm.crowded))
    alike = [rank for rank, (kind, _) in enumerate(everyone) if kind == machine()]
    compilers = alike[: 1 if everyone[alike[0]][1] else _MOST_COMPILERS]
    own = {}
    with comm.together():
        for number, variant in enumerate(variants):
            if compilers[number % len(compilers)] == comm.rank:
                if variant.cached_code() is None:
                    variant.load()
                own[number] = variant.cached_code()
    shares = comm.allgather(own)
    return {number: code for rank in compilers for number, code in shares[rank].items()}


def _all_groups() -> list[str]:
    for module in pkgutil.iter_modules([str(Path(compiled.__file__).parent)]):
        import_module(f"amrmg.kernels.{module.name}")
    return compiled.groups()


def all_variants() -> list[compiled.Variant]:
    return compiled.variants(_all_groups(), (np.float32, np.float64))


def compile_kernels(comm: Communicator) -> None:
    load_kernels(comm, _all_groups(), (np.float32, np.float64))
