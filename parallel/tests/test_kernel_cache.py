from __future__ import annotations

import pytest

from amrmg.kernels import compiled
from amrmg.parallel import compilation
from amrmg.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi(min_size=2)


def twice(x: float) -> float:
    return 2 * x


def thrice(x: float) -> float:
    return 3 * x


@pytest.fixture
def compilations(monkeypatch):
    """Declares and loads two kernels afresh, as a new job would, and counts the compilations on all ranks."""
    comm = Communicator.of()

    def count(directory):
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(comm.broadcast(directory)))
        monkeypatch.setattr(compiled, "_GROUPS", {})
        monkeypatch.setattr(comm, "kept", {})
        kernels = [compiled.kernel("test")(function) for function in (twice, thrice)]
        compilation.load_kernels(comm, ["test"])
        assert [kernel(1.0) for kernel in kernels] == [2, 3]
        return comm.sum(sum(len(kernel.stats.cache_misses) for kernel in kernels)).item()

    return count


@pytest.mark.parametrize("crowded", [False, True])
def test_each_kernel_is_compiled_once_whatever_the_cache(tmp_path, compilations, monkeypatch, crowded):
    comm = Communicator.of()
    monkeypatch.setattr(comm, "crowded", crowded)
    assert [compilations(tmp_path), compilations(tmp_path)] == [2, 0]
    comm.on_root(lambda: next(tmp_path.glob("amrmg/*")).write_bytes(b"cut short"))
    assert [compilations(tmp_path), compilations(tmp_path)] == [1, 0]
    (tmp_path / "file").touch()
    assert compilations(tmp_path / "file" / "cannot be made") == 2


def test_each_kind_of_processor_compiles_its_own(tmp_path, compilations, monkeypatch):
    monkeypatch.setattr(compilation, "machine", lambda: str(Communicator.of().rank == 1))
    (tmp_path / "file").touch()
    assert compilations(tmp_path / "file" / "cannot be made") == 4
