"""How kernels are declared and compiled."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from amrmg.kernels.cache import KernelCache, Signature

Function = TypeVar("Function", bound=Callable[..., Any])

# A kernel's annotations are its compiled signature. `Reals` is float32 or float64, the same throughout one call.
Reals: TypeAlias = NDArray[Any]
RealTable: TypeAlias = NDArray[Any]
Doubles: TypeAlias = NDArray[np.float64]
DoubleTable: TypeAlias = NDArray[np.float64]
AxisDoubles: TypeAlias = tuple[Doubles, Doubles, Doubles]
FiveDoubles: TypeAlias = tuple[Doubles, ...]
Indices: TypeAlias = NDArray[np.int64]
Table: TypeAlias = NDArray[np.int64]
Bytes: TypeAlias = NDArray[np.uint8]

_TYPES = {
    "Doubles": types.float64[::1],
    "DoubleTable": types.float64[:, ::1],
    "AxisDoubles": types.UniTuple(types.float64[::1], 3),
    "FiveDoubles": types.UniTuple(types.float64[::1], 5),
    "Indices": types.int64[::1],
    "Table": types.int64[:, ::1],
    "Bytes": types.uint8[::1],
    "int": types.int64,
    "float": types.float64,
    "bool": types.boolean,
}
# Kernels never allocate, so they do without reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_GROUPS: dict[str, list[Any]] = {}


def kernel(group: str = "core") -> Callable[[Function], Function]:
    """Declare a function that Python calls. Kernels of one group are loaded together."""

    def declare(function: Function) -> Function:
        dispatcher = numba.njit(**_OPTIONS)(function)
        dispatcher._cache = KernelCache(function)
        _GROUPS.setdefault(group, []).append(dispatcher)
        return cast("Function", dispatcher)

    return declare


def inlined(function: Function) -> Function:
    """Declare a function that only kernels call."""
    return cast("Function", numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function))


def groups() -> list[str]:
    return list(_GROUPS)


class Variant(NamedTuple):
    """A kernel for one signature."""

    dispatcher: Any
    signature: Signature

    @property
    def is_loaded(self) -> bool:
        return self.signature in self.dispatcher.overloads

    def cached_code(self) -> bytes | None:
        return cast("KernelCache", self.dispatcher._cache).find(self.signature)

    def load(self, code: bytes | None = None) -> None:
        """From `code`, else from the cache, else by compiling."""
        if code is not None:
            self.dispatcher._cache.code.setdefault(self.signature, code)
        with nullcontext() if self.cached_code() else _compiling_faster():
            self.dispatcher.compile(self.signature)


_resolved: dict[Any, Any] = {}


@contextmanager
def _compiling_faster() -> Iterator[None]:
    """Numba spends a third of its time on typing the same calls again, and on collecting the garbage of that."""
    context, collects = cpu_target.typing_context, gc.isenabled()

    def resolve_once(function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items())
        if key not in _resolved:
            _resolved[key] = type(context).resolve_function_type(context, function, arguments, keywords)
        return _resolved[key]

    with global_compiler_lock:
        context.resolve_function_type = resolve_once
        gc.disable()
        try:
            yield
        finally:
            del context.resolve_function_type
            if collects:
                gc.enable()


def variants(names: Iterable[str], precisions: Iterable[Any]) -> list[Variant]:
    """Those of these groups, in an order that all processes agree on."""
    dispatchers = sorted((member for name in names for member in _GROUPS[name]), key=lambda each: each._cache.name)
    return list(dict.fromkeys(_variant(each, np.dtype(precision)) for precision in precisions for each in dispatchers))


@cache
def _variant(dispatcher: Any, precision: np.dtype[Any]) -> Variant:
    known = _TYPES | {"Reals": numba.from_dtype(precision)[::1], "RealTable": numba.from_dtype(precision)[:, ::1]}
    notes = dispatcher.py_func.__annotations__
    return Variant(dispatcher, tuple(known[note] for argument, note in notes.items() if argument != "return"))
