import pytest

from amrmg.case.files import MAX_FILE_BYTES, read_text
from amrmg.errors import InputError

TEXT = "# température, in °C\n[parameters]\né = 1\n"
ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "mark"), [("cp1252", ""), *((encoding, mark) for encoding in ENCODINGS for mark in ("", "\ufeff"))]
)
def test_any_editor_gives_the_same_text(tmp_path, encoding, mark, newline):
    path = tmp_path / "my case.toml"
    path.write_bytes((mark + TEXT).replace("\n", newline).encode(encoding))
    assert read_text(path) == TEXT


def test_pasted_spaces_are_spaces(tmp_path):
    path = tmp_path / "case.toml"
    path.write_bytes(TEXT.replace(" ", "\N{NO-BREAK SPACE}").encode())
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("content", "words"),
    [(None, "No such file"), (b"\x89HDF\r\n\x1a\n\0\0", "binary"), (b"#" * (MAX_FILE_BYTES + 1), "the limit is")],
    ids=["missing", "binary", "large"],
)
def test_refusals(tmp_path, content, words):
    path = tmp_path / "case.toml"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=words) as refusal:
        read_text(path)
    assert str(path) in str(refusal.value)
