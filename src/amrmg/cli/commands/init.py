"""`amrmg init`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from amrmg.case.templates import template_names, template_text
from amrmg.cli.console import say
from amrmg.errors import InputError
from amrmg.parallel.communicator import Communicator


def execute(arguments: Namespace, comm: Communicator) -> None:
    if arguments.name is None:
        say("'amrmg init NAME' writes NAME.toml. The names:\n")
        for name in template_names():
            say(f"  {name:14}{template_text(name).splitlines()[0].removeprefix('# ')}")
    else:
        path = comm.on_root(lambda: _write_template(arguments.name.removesuffix(".toml")))
        say(f"Wrote {path}. Solve it with: amrmg run {path}")


def _write_template(name: str) -> Path:
    text, path = template_text(name), Path(f"{name}.toml")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already and was left as it is; rename or remove it first") from None
    except OSError as problem:
        raise InputError(f"cannot write {path}: {problem.strerror}") from None
    return path
