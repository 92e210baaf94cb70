"""The packaged case files."""

from __future__ import annotations

from pathlib import Path

from amrmg import validation

BUILT_IN = "flame-kernel"

_DIRECTORY = Path(__file__).parent


def template_names() -> list[str]:
    return sorted(path.stem for path in _DIRECTORY.glob("*.toml"))


def template_text(name: str) -> str:
    """The case file; its first line is a comment that sums it up."""
    validation.choice("the template", name, template_names())
    return (_DIRECTORY / f"{name}.toml").read_text(encoding="utf-8")
