"""The exceptions and the warning that amrmg raises, each on every rank."""

from __future__ import annotations

from typing import Any


class InputError(ValueError):
    """Bad input or a broken set-up; the message names the cause."""


class ConvergenceError(RuntimeError):
    """The solver stopped short of its tolerance; `result` holds the last iterate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class ResultWarning(UserWarning):
    """The solve goes on, but its result may not be what was meant; `Result.warnings` has the same sentences."""


def counted(count: int, noun: str, plural: str = "") -> str:
    """For messages, as in "1 cycle" and "1,200 cycles"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
