"""The kernel cache, in place of Numba's.

Numba keeps an index of numbered files, which two nodes that compile at once can leave pointing at each other's code,
and it ignores a cache that it cannot write to. Here a file is named by all that its content depends on, carries a
checksum, and appears by renaming. So there is no index and no lock, and damage only costs a compilation.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

Signature = tuple[Any, ...]

SUFFIX = ".kernel"

_KERNELS = Path(__file__).parent
_CHECKSUM_BYTES = 32
_GENERATED = "formula"
_IMPORT = re.compile(rb"^from amrmg\.kernels(?:\.(\w+) import| import (\([^)]*|.*))", re.MULTILINE)


def directories() -> list[Path]:
    """Kernels are read from any of these, and written to the first that allows it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "amrmg")]
    try:
        return [_KERNELS / "__pycache__", Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "amrmg")]
    except RuntimeError:  # no home directory
        return [_KERNELS / "__pycache__"]


@cache
def machine() -> str:
    """Equal for processes that can run each other's kernels."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    return _digest((cpu_target.target_context.codegen().magic_tuple(), versions, config.BOUNDSCHECK, config.OPT))


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@cache
def _source(path: Path) -> tuple[str, list[Path]]:
    """A file's checksum, and the kernel modules that it imports."""
    text = path.read_bytes()
    names = re.findall(r"\w+", b" ".join(b"".join(found) for found in _IMPORT.findall(text)).decode())
    return hashlib.sha256(text).hexdigest(), [file for name in names if (file := _KERNELS / f"{name}.py").is_file()]


@cache
def _source_digest(path: Path) -> str:
    """Covers every file whose code or constants can be compiled into the kernels of this one."""
    files = [path]
    for file in files:
        files += {*_source(file)[1]} - {*files}
    return _digest(sorted(_source(file)[0] for file in files))


class KernelCache(NullCache):  # type: ignore[misc]
    """One kernel's machine code by signature. `code` holds what this process has read, compiled or been sent."""

    def __init__(self, function: Any) -> None:
        if function.__closure__:
            raise TypeError(f"{function.__qualname__} is a closure, whose variables the cache would not notice")
        self._source = Path(function.__code__.co_filename)
        self.name = f"{self._source.stem}.{function.__name__}"
        self.code: dict[Signature, bytes] = {}

    def _file_name(self, signature: Signature) -> str:
        return f"{self.name}.{_source_digest(self._source)}.{_digest((machine(), str(signature)))}{SUFFIX}"

    def find(self, signature: Signature) -> bytes | None:
        if signature not in self.code and (code := read(self._file_name(signature))) is not None:
            self.code[signature] = code
        return self.code.get(signature)

    def load_overload(self, sig: Signature, target_context: Any) -> Any:
        # Numba would first load all that it needs to compile, which costs more than the rest of a small run.
        code = self.find(tuple(sig))
        return None if code is None else CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Signature, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        self.code[tuple(sig)] = code = serialize.dumps(cres._reduce())
        if directory := _write_anywhere(self._file_name(tuple(sig)), code):
            with suppress(OSError):
                self._drop_outdated(directory)

    def _drop_outdated(self, directory: Path) -> None:
        """Only beside the source: any other directory may serve several versions."""
        if directory.parent == _KERNELS:
            for path in directory.glob(f"{self.name}.*{SUFFIX}"):
                if _source_digest(self._source) not in path.name:
                    path.unlink(missing_ok=True)


def read(name: str) -> bytes | None:
    for directory in directories():
        with suppress(OSError):
            content = (directory / name).read_bytes()
            if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
                return content[_CHECKSUM_BYTES:]
    return None


def generated_name(generator: Path, description: object) -> str:
    """For the code that this source file makes from a description."""
    content = hashlib.sha256(repr((_source_digest(generator), machine(), description)).encode()).hexdigest()
    return f"{_GENERATED}.{content[:32]}{SUFFIX}"


def write_generated(name: str, code: bytes, most: int) -> None:
    """There is no end to formulas, so only the `most` recent are kept."""
    if directory := _write_anywhere(name, code):
        with suppress(OSError):
            for path in sorted(directory.glob(f"{_GENERATED}.*{SUFFIX}"), key=os.path.getmtime)[:-most]:
                path.unlink(missing_ok=True)


def _write_anywhere(name: str, code: bytes) -> Path | None:
    for directory in directories():
        with suppress(OSError):
            _write(directory / name, hashlib.sha256(code).digest() + code)
            return directory
    return None


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_suffix(f".{os.urandom(4).hex()}.tmp")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
