"""What the command line prints."""

from __future__ import annotations

import os
import sys
from typing import TextIO


def say(text: str = "", end: str = "\n") -> None:
    """Print at once, so that a batch log shows progress. `main` silences all ranks but the first."""
    _write(sys.stdout, text, end)


def complain(text: str) -> None:
    _write(sys.stderr, f"amrmg: {text}")


def _write(stream: TextIO, text: str, end: str = "\n") -> None:
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end=end, file=stream, flush=True)
    except BrokenPipeError:
        # The reader (`| head`) has left; the result files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def in_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
