"""One table of a case, which knows its dotted key for messages."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from amrmg import validation
from amrmg.errors import InputError

# Planned keys, with the values that mean what amrmg does today. `*` stands for the name of an unknown.
NOT_SUPPORTED: dict[str, tuple[Any, ...]] = {
    "domain.centering": ("cell",),
}


class Table:
    """Refuses keys that are neither `required` nor `optional`; with no `optional`, any key may appear."""

    def __init__(
        self, key: str, content: object, *, required: Iterable[str] = (), optional: Iterable[str] | None = None
    ) -> None:
        if not isinstance(content, dict):
            raise InputError(f"{key} must be a table, not {reprlib.repr(content)}")
        self.key = key
        self.entries: dict[str, Any] = dict(content)
        required = list(required)
        if optional is not None:
            self._refuse_all_but([*required, *optional])
        for name in required:
            if name not in self.entries:
                raise InputError(f"{self.key_of(name)} is missing from the case")

    def key_of(self, name: str) -> str:
        return f"{self.key}.{name}" if self.key else name

    def table(self, name: str, *, required: Iterable[str] = (), optional: Iterable[str] | None = None) -> Table:
        return Table(self.key_of(name), self.entries.get(name, {}), required=required, optional=optional)

    def _refuse_all_but(self, known: list[str]) -> None:
        for name in [name for name in self.entries if name not in known]:
            key, value = self.key_of(name), self.entries.pop(name)
            accepted = NOT_SUPPORTED.get(re.sub(r"^equation\.[^.]+", "equation.*", key))
            if accepted is None:
                raise InputError(f"unknown key {key[:100]!r}; {validation.suggestion(name, known)}")
            if not accepted:
                raise InputError(f"{key} is not supported by this version")
            if value not in accepted:
                raise InputError(
                    f"{key} = {reprlib.repr(value)} is not supported by this version; only {accepted[0]!r} is"
                )


@contextmanager
def naming_keys(*tables: tuple[str, Iterable[str]]) -> Iterator[None]:
    """Turn the argument name that starts a library message into its dotted key. Takes (table key, names) pairs."""
    try:
        yield
    except InputError as problem:
        first_word = re.split(r"\W", str(problem), maxsplit=1)[0]
        for key, names in tables:
            if first_word in names:
                raise InputError(f"{key}.{problem}") from None
        raise
