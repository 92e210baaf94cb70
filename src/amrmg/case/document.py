"""A case as nested tables: from TOML, back to TOML, and with `--set` applied."""

from __future__ import annotations

import datetime
import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from amrmg.errors import InputError

Document = dict[str, Any]

MAX_KEY_PARTS = 32
CONDITION_KINDS = ("dirichlet", "neumann", "robin", "influx")

_KEY_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
# tomllib needs time and memory quadratic in the parts of a dotted key.
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{{MAX_KEY_PARTS}}}")
_BACKSLASH_IN_QUOTES = re.compile(r'"[^"]*\\')
_BACKSLASH_ADVICE = (
    'a backslash in double quotes starts an escape, so write a path with forward slashes, as in "runs/new"'
)
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


def from_toml(text: str, source: str) -> Document:
    if _LONG_KEY.search(text):
        raise InputError(f"{source} has a dotted key of more than {MAX_KEY_PARTS} parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source} nests lists or tables too deeply") from None
    except ValueError as problem:
        raise InputError(f"{source} is not valid TOML: {problem}{_offending_line(text, str(problem))}") from None


def _offending_line(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:100]
    if not line:
        return ""
    if not set(line).isdisjoint("\u2018\u2019\u201c\u201d"):
        return f" in {line!r}; use straight quotes"
    if _BACKSLASH_IN_QUOTES.search(line):
        return f" in {line!r}; {_BACKSLASH_ADVICE}"
    if re.fullmatch(r"""[\w.]+\s*=\s*[^\s"'\[{][^"']*""", line) and not message.startswith("Cannot"):
        return f" in {line!r}; put quotes around words and expressions, and write numbers as 0.5 or 1e-3"
    return f" in {line!r}"


def apply_setting(document: Document, setting: str) -> None:
    """Apply KEY=VALUE. Tables on the way to the key are created, in place of other values if need be."""
    key, equals, value = setting.partition("=")
    path = [part.strip().strip("\"'") for part in key.split(".")]
    if not equals or not all(path) or len(path) > MAX_KEY_PARTS:
        raise InputError(f"--set takes KEY=VALUE, such as domain.cells=[64,64], not {setting[:100]!r}")
    table = document
    for depth, part in enumerate(path):
        if part in CONDITION_KINDS and depth >= 2 and path[depth - 2] == "boundary":
            # A side has one condition, so a new kind replaces the old.
            for other in set(CONDITION_KINDS) - {part}:
                table.pop(other, None)
        if depth == len(path) - 1:
            table[part] = _setting_value(value.strip())
        else:
            if not isinstance(table.get(part), dict):
                table[part] = {}
            table = table[part]


def _setting_value(text: str) -> Any:
    try:
        parsed = from_toml(f"value = {text}", "--set")
    except InputError:
        if _BACKSLASH_IN_QUOTES.match(text):
            raise InputError(f"--set cannot read {text[:100]!r}; {_BACKSLASH_ADVICE}") from None
        return text
    # No key takes a date, but a directory may be named like one.
    return text if len(parsed) > 1 or isinstance(parsed["value"], datetime.date | datetime.time) else parsed["value"]


def to_toml(document: Document) -> str:
    """A checked case as a case file."""
    return "\n".join(_sections(document))


def _sections(document: Document) -> Iterator[str]:
    for name, content in document.items():
        tables = {f"{name}.{_key(unknown)}": each for unknown, each in content.items()} if name == "equation" else None
        for header, table in (tables or {name: content}).items():
            yield f"[{header}]\n" + "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, str):
        # A path from the command line may hold bytes that are not UTF-8.
        return json.dumps(value, ensure_ascii=False).encode(errors="replace").decode().replace("\x7f", "\\u007f")
    return str(value).lower()
