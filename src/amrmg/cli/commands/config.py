"""`amrmg config`."""

from __future__ import annotations

import shlex
from argparse import Namespace

from amrmg.cli.console import say
from amrmg.embedding.build import build, compile_flags, link_flags
from amrmg.errors import InputError
from amrmg.parallel.communicator import Communicator


def execute(arguments: Namespace, comm: Communicator) -> None:
    directory, both = arguments.directory, not (arguments.cflags or arguments.libs)
    flags = compile_flags(directory) if arguments.cflags or both else []
    if arguments.libs or both:
        flags += link_flags(directory, static_python=arguments.static_python)
    if arguments.build:
        comm.on_root(lambda: build(directory))
    elif not comm.on_root((directory / "libamrmg.a").is_file):
        raise InputError(f"{directory} holds no libamrmg.a; add --build")
    say(shlex.join(flags))
