"""Names for another code's fields that expressions can use."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable

from amrmg.expressions.syntax import RESERVED

# These tell species apart, as in CH2* and H3O+.
_SPELLED_OUT = str.maketrans({"*": " star ", "+": " plus "})


def spellings(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Spelling to name. Names that would share a spelling get none, unless one of them is that spelling."""
    wanted = {name: _spelling(name, taken) for name in names}
    uses = Counter(wanted.values())
    return {word: name for name, word in wanted.items() if word not in taken and (uses[word] == 1 or word == name)}


def _spelling(name: str, taken: Collection[str]) -> str:
    word = unicodedata.normalize("NFKC", name)
    if not word.isidentifier():
        letters = "".join(letter if f"_{letter}".isidentifier() else " " for letter in word.translate(_SPELLED_OUT))
        word = "_".join(letters.split())
    return word if word.isidentifier() and word not in taken and word not in RESERVED else f"plt_{word}"


def words_in(value: object) -> set[str]:
    """Every word in the strings of a table or list."""
    return {word for text in strings_in(value) for word in re.findall(r"\w+", unicodedata.normalize("NFKC", text))}


def strings_in(value: object) -> list[str]:
    if isinstance(value, dict | list):
        return [text for item in (value.values() if isinstance(value, dict) else value) for text in strings_in(item)]
    return [value] if isinstance(value, str) else []
