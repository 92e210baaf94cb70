"""Threads inside a rank. Kernels release the interpreter lock, so plain Python threads run them side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from amrmg.parallel.program import perform

T = TypeVar("T")


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="amrmg")


def perform_shares(kernel: Callable[..., object], shares: Sequence[Any], *arguments: Any) -> None:
    """`run_shares` in a form that a program can record."""
    if len(shares) == 1:
        perform(kernel, shares[0], *arguments)
    elif shares:
        perform(run_shares, kernel, shares, *arguments)


def run_shares(kernel: Callable[..., T], shares: Sequence[Any], *arguments: Any) -> list[T]:
    """Call kernel(share, *arguments) for every share at once, the first on this thread."""
    if len(shares) < 2:
        return [kernel(shares[0], *arguments)] if shares else []
    pool = _pool(len(shares) - 1)
    others = [pool.submit(kernel, share, *arguments) for share in shares[1:]]
    return [kernel(shares[0], *arguments), *(future.result() for future in others)]
