from pathlib import Path

import pytest

from amrmg.kernels import cache, compiled

SOURCE = """
from __future__ import annotations
from amrmg.kernels.compiled import kernel

@kernel("test")
def twice(x: float) -> float:
    return 2 * x
"""


@pytest.fixture
def first_call(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would. Returns its answer and whether it had to be compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled, "_GROUPS", {})

    def call(source=SOURCE):
        cache._source.cache_clear()
        cache._source_digest.cache_clear()
        (tmp_path / "sample.py").write_text(source)
        names = {"__name__": "builtins"}
        exec(compile(source, tmp_path / "sample.py", "exec"), names)
        return names["twice"](1.0), bool(names["twice"].stats.cache_misses)

    return call


def test_a_kernel_is_compiled_once_for_each_source(first_call):
    assert [first_call(), first_call(), first_call(SOURCE.replace("2 *", "4 *"))] == [(2, True), (2, False), (4, True)]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda code: code[:999], lambda code: code[:999] + bytes(500) + code[1499:]]
)
def test_a_damaged_file_is_replaced(first_call, tmp_path, damage):
    first_call()
    (path,) = (tmp_path / "cache" / "amrmg").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [first_call(), first_call()] == [(2, True), (2, False)]


def test_a_read_only_cache_is_read_and_the_next_one_written(first_call, tmp_path, monkeypatch):
    first_call()
    filled, spare, write = tmp_path / "cache" / "amrmg", tmp_path / "spare", cache._write

    def write_unless_read_only(path, content):  # permissions would not stop root
        if path.parent == filled:
            raise PermissionError
        write(path, content)

    monkeypatch.setattr(cache, "_write", write_unless_read_only)
    monkeypatch.setattr(cache, "directories", lambda: [filled, spare])
    assert [first_call(), first_call(SOURCE + "#"), first_call(SOURCE + "#")] == [(2, False), (2, True), (2, False)]
    assert len(list(spare.iterdir())) == 1


def test_the_key_covers_imported_helpers():
    folder = Path(cache.__file__).parent
    assert {folder / "simd.py", folder / "tables.py"} <= set(cache._source(folder / "regions.py")[1])
