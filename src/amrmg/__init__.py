"""Adaptive multigrid for elliptic and parabolic equations on block-structured grids."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from amrmg.adapt.options import Adapt
    from amrmg.boundary import Dirichlet, Influx, Neumann, Robin
    from amrmg.equations.equation import Equation
    from amrmg.errors import ConvergenceError, InputError, ResultWarning
    from amrmg.explicit.blocks import Block, for_each_block
    from amrmg.explicit.flux_register import FluxRegister
    from amrmg.explicit.subcycler import Subcycler
    from amrmg.fields.faces import FaceField
    from amrmg.fields.field import Field
    from amrmg.geometry.box import Box
    from amrmg.geometry.domain import Domain
    from amrmg.io.plotfile.reading import Plotfile
    from amrmg.io.saved import load, save
    from amrmg.mesh.hierarchy import Hierarchy
    from amrmg.mesh.patch import Patch
    from amrmg.mesh.refinement import Refinement
    from amrmg.mode_analysis import smoothing_factor
    from amrmg.options import Continuation
    from amrmg.solver import Solver
    from amrmg.solvers.result import Result
    from amrmg.solving import solve
    from amrmg.stepping.options import Time
    from amrmg.stepping.stepper import Stepper

__all__ = [
    "Adapt",
    "Block",
    "Box",
    "Continuation",
    "ConvergenceError",
    "Dirichlet",
    "Domain",
    "Equation",
    "FaceField",
    "Field",
    "FluxRegister",
    "Hierarchy",
    "Influx",
    "InputError",
    "Neumann",
    "Patch",
    "Plotfile",
    "Refinement",
    "Result",
    "ResultWarning",
    "Robin",
    "Solver",
    "Stepper",
    "Subcycler",
    "Time",
    "for_each_block",
    "load",
    "save",
    "smoothing_factor",
    "solve",
]

# Names are imported on first use, so that `import amrmg` loads neither NumPy, Numba nor MPI.
_HOMES = {
    "adapt.options": ("Adapt",),
    "errors": ("ConvergenceError", "InputError", "ResultWarning"),
    "explicit.blocks": ("Block", "for_each_block"),
    "explicit.flux_register": ("FluxRegister",),
    "explicit.subcycler": ("Subcycler",),
    "io.saved": ("load", "save"),
    "fields.faces": ("FaceField",),
    "fields.field": ("Field",),
    "geometry.box": ("Box",),
    "geometry.domain": ("Domain",),
    "io.plotfile.reading": ("Plotfile",),
    "mesh.hierarchy": ("Hierarchy",),
    "mesh.patch": ("Patch",),
    "mesh.refinement": ("Refinement",),
    "boundary": ("Dirichlet", "Influx", "Neumann", "Robin"),
    "equations.equation": ("Equation",),
    "solvers.result": ("Result",),
    "solver": ("Solver",),
    "mode_analysis": ("smoothing_factor",),
    "solving": ("solve",),
    "options": ("Continuation",),
    "stepping.options": ("Time",),
    "stepping.stepper": ("Stepper",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"amrmg.{module}"), name)
    raise AttributeError(f"module 'amrmg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
