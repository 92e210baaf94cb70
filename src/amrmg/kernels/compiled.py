"""How kernels are declared, compiled and cached."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])

# A kernel's annotations are its compiled signature. `Reals` is float32 or float64, the same throughout one call.
Reals: TypeAlias = NDArray[np.floating[Any]]
Doubles: TypeAlias = NDArray[np.float64]
DoubleTable: TypeAlias = NDArray[np.float64]
AxisDoubles: TypeAlias = tuple[Doubles, Doubles, Doubles]
Indices: TypeAlias = NDArray[np.int64]
Table: TypeAlias = NDArray[np.int64]
Bytes: TypeAlias = NDArray[np.uint8]

_TYPES = {
    "Doubles": types.float64[::1],
    "DoubleTable": types.float64[:, ::1],
    "AxisDoubles": types.UniTuple(types.float64[::1], 3),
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


def _helper_digest(function: Any) -> str:
    """A hash of the other files whose code or constants are compiled into this kernel."""
    files = {Path(__file__).with_name(name) for name in ("compiled.py", "simd.py", "tables.py")}
    helpers = (value.py_func for value in function.__globals__.values() if hasattr(value, "py_func"))
    return _digest(frozenset(files | {Path(helper.__code__.co_filename) for helper in helpers}))


@cache
def _digest(files: frozenset[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache, except that damage or a failed write only costs a compilation."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba watches only the kernel's own file, not those of the helpers compiled into it.
        return super()._index_key(sig, codegen), _helper_digest(self._py_func)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(group: str = "core") -> Callable[[Function], Function]:
    """Declare a function that Python calls. Kernels of one group are loaded together."""

    def declare(function: Function) -> Function:
        dispatcher = numba.njit(**_OPTIONS)(function)
        with suppress(RuntimeError):  # no writable directory anywhere
            dispatcher._cache = _ForgivingCache(function)
        _GROUPS.setdefault(group, []).append(dispatcher)
        return cast("Function", dispatcher)

    return declare


def inlined(function: Function) -> Function:
    """Declare a function that only kernels call."""
    return cast("Function", numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function))


def groups() -> list[str]:
    return list(_GROUPS)


def missing(names: Iterable[str], precisions: Iterable[Any]) -> list[tuple[Any, tuple[Any, ...]]]:
    """The (kernel, signature) pairs of these groups that this process has yet to load."""
    wanted: dict[tuple[Any, tuple[Any, ...]], None] = {}
    for precision in precisions:
        known = _TYPES | {"Reals": numba.from_dtype(np.dtype(precision))[::1]}
        for dispatcher in (member for name in names for member in _GROUPS[name]):
            notes = dispatcher.py_func.__annotations__
            signature = tuple(known[note] for argument, note in notes.items() if argument != "return")
            if signature not in dispatcher.overloads:
                wanted[dispatcher, signature] = None
    return list(wanted)
