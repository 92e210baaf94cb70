"""`amrmg smoothing`."""

from __future__ import annotations

import json
from argparse import Namespace

from amrmg.cli.console import say
from amrmg.errors import InputError
from amrmg.mode_analysis import smoothing_factor
from amrmg.parallel.communicator import Communicator


def execute(arguments: Namespace, _comm: Communicator) -> None:
    try:
        stencil = json.loads(arguments.stencil)
    except (ValueError, RecursionError):
        raise InputError("STENCIL must be nested lists of numbers, such as '[[0,-1,0],[-1,4,-1],[0,-1,0]]'") from None
    settings = {name: getattr(arguments, name) for name in ("omega", "sweeps", "backward", "distribution")}
    factor = smoothing_factor(stencil, arguments.smoother, axis="xyz".index(arguments.axis), **settings)
    say(f"Smoothing factor of {arguments.smoother}: {factor:.5f}")
