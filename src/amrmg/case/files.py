"""Case files as text, however an editor saved them."""

from __future__ import annotations

import codecs
from pathlib import Path

from amrmg.errors import InputError

MAX_FILE_BYTES = 2**20

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A case file starts with ASCII characters, so its zero bytes (0) show an unmarked wide encoding.
_UNMARKED = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as problem:
        raise InputError(f"cannot read the case file {path}: {problem.strerror}") from None
    text = _decode(content)
    if "\0" in text:
        raise InputError(f"{path} is a binary file, not a TOML case file")
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than a case file may be; the limit is {MAX_FILE_BYTES} bytes")
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # comes with text pasted from a web page
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _decode(content: bytes) -> str:
    marked = next((encoding for mark, encoding in _MARKED.items() if content.startswith(mark)), None)
    wide = marked or _UNMARKED.get("".join("x" if byte else "0" for byte in content[:4]))
    if wide:
        return content.decode(wide, errors="replace")
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
