"""From a case file to a `Case`, one function for each table."""

from __future__ import annotations

import dataclasses
import reprlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from amrmg import validation
from amrmg.adapt.goal import check_goal
from amrmg.adapt.options import Adapt
from amrmg.case.boundaries import read_boundary
from amrmg.case.case import DOMAIN_KEYS, MESH_KEYS, Case, Output
from amrmg.case.document import apply_setting, from_toml, to_toml
from amrmg.case.files import read_text
from amrmg.case.inputs import read_input
from amrmg.case.table import Table, naming_keys
from amrmg.case.templates import BUILT_IN, template_text
from amrmg.equations.checking import check_equations
from amrmg.equations.equation import Equation
from amrmg.errors import InputError
from amrmg.expressions import check_parameters
from amrmg.expressions.syntax import RESERVED
from amrmg.geometry.domain import Domain, refuse_nodes
from amrmg.mesh.refinement import Refinement
from amrmg.nodes.support import require_supported
from amrmg.options import Continuation, Options
from amrmg.parallel.communicator import Communicator
from amrmg.stepping.options import Time

T = TypeVar("T")

FORMATS = ("hdf5", "plotfile", "png")
TERM_KEYS = (
    "inertia",
    "initial_rate",
    "capacity",
    "storage",
    "diffusion",
    "potential",
    "flux",
    "velocity",
    "reaction",
    "source",
    "exact",
    "initial",
    "bounds",
)

_MOST_SNAPSHOTS = 99_999
_COMMAND_LINE_OPTIONS = ("threads", "profile")
_REFINEMENT_KEYS = ("level", "lower", "upper")


def load_case(path: Path | None, settings: Iterable[str], comm: Communicator) -> Case:
    """The case in a file, or else the built-in one. Collective: only rank 0 touches the file system."""
    text = comm.on_root(lambda: template_text(BUILT_IN) if path is None else read_text(path))
    return parse_case(text, settings, source=str(path or BUILT_IN), comm=comm)


def parse_case(
    text: str, settings: Iterable[str] = (), *, source: str = "the case", comm: Communicator | None = None
) -> Case:
    """Check all that can be checked without a mesh. Each setting is KEY=VALUE."""
    document = from_toml(text, source)
    for setting in settings:
        apply_setting(document, setting)
    root = Table(
        "",
        document,
        required=("input" if "input" in document else "domain", "equation"),
        optional=("domain", "parameters", "mesh", "adapt", "solver", "time", "continuation", "output"),
    )
    given = read_input(root, Path(source).parent, comm or Communicator())
    domain = given.plotfile.domain if given else _read_domain(root)
    unknowns = _read_unknowns(root, domain)
    parameters = _read_parameters(root, domain, unknowns, given.stand_ins() if given else {})
    equations, periodic = zip(*(_read_equation(root, name, domain, parameters) for name in unknowns), strict=True)
    for name, flags in zip(unknowns, periodic, strict=True):
        if flags != periodic[0]:
            raise InputError(f"equation.{name}.boundary must be periodic along the same axes as that of {unknowns[0]}")
    time = _read_options(root, "time", Time)
    case = Case(
        domain=dataclasses.replace(domain, periodic=periodic[0]),
        equations=equations,
        mesh_arguments=_read_mesh(root),
        adapt=_read_options(root, "adapt", Adapt),
        time=time,
        continuation=_read_options(root, "continuation", Continuation),
        solver_options=_read_solver(root),
        output=_read_output(root, time),
        text=to_toml(document),
        input=given,
    )
    if case.continuation and (time or case.adapt):
        raise InputError(f"continuation cannot be combined with [{'time' if time else 'adapt'}]")
    if case.continuation:
        case.continuation.require_among(parameters)
    if time:
        time.atol_by_unknown(unknowns)  # refuses other names
    scalars = {"t": time.start} if time else {}
    require_supported(Options(**case.solver_options), check_equations(equations, case.domain, scalars), case.domain)
    if case.adapt or case.continuation:
        refuse_nodes(domain, "[adapt]" if case.adapt else "[continuation]")
    if case.adapt is not None:
        check_goal(case.adapt, case.domain, unknowns, parameters, scalars)
    return _without_unused_fields(case, parameters)


def _without_unused_fields(case: Case, parameters: dict[str, Any]) -> Case:
    """All fields of an input serve as hints for a misspelt name, but those that nothing uses are no parameters."""
    if case.input is None:
        return case
    unused = case.input.names.keys() - {*case.input.used}
    kept = {name: value for name, value in parameters.items() if name not in unused}
    equations = tuple(dataclasses.replace(equation, parameters=kept) for equation in case.equations)
    return dataclasses.replace(case, equations=equations)


def _read_domain(root: Table) -> Domain:
    table = root.table("domain", required=("lower", "upper", "cells"), optional=("coordinates", "centering"))
    with naming_keys((table.key, DOMAIN_KEYS)):
        return Domain(**table.entries)


def _read_unknowns(root: Table, domain: Domain) -> list[str]:
    entries = root.table("equation").entries
    if not entries or any(name in (*TERM_KEYS, "boundary") for name in entries):
        raise InputError("equation needs a table named after the unknown, such as [equation.u], to hold the terms")
    for name in entries:
        if not name.isidentifier() or name in (*RESERVED, *domain.axes, "t"):
            raise InputError(f"equation.{name}: '{name}' cannot name an unknown; choose a plain, unused name such as u")
    return list(entries)


def _read_parameters(root: Table, domain: Domain, unknowns: list[str], fields: dict[str, str]) -> dict[str, Any]:
    parameters = root.table("parameters").entries | fields
    gradients = [f"{unknown}_{axis}" for unknown in unknowns for axis in domain.axes]
    check_parameters(parameters, [*domain.axes, "t", *unknowns, *gradients])
    return parameters


def _read_equation(
    root: Table, unknown: str, domain: Domain, parameters: dict[str, Any]
) -> tuple[Equation, tuple[bool, ...]]:
    table = root.table("equation").table(unknown, optional=(*TERM_KEYS, "boundary"))
    conditions, periodic = read_boundary(table, domain)
    terms = {name: value for name, value in table.entries.items() if name in TERM_KEYS}
    return Equation(name=unknown, boundary=conditions, parameters=parameters, **terms), periodic


def _read_mesh(root: Table) -> dict[str, Any]:
    arguments = root.table("mesh", optional=MESH_KEYS).entries
    regions = arguments.get("refine", [])
    if not isinstance(regions, list):
        raise InputError(
            "mesh.refine must be a list such as [{ level = 1, lower = [...], upper = [...] }], "
            f"not {reprlib.repr(regions)}"
        )
    return arguments | {"refine": [_read_refinement(f"mesh.refine[{n}]", each) for n, each in enumerate(regions)]}


def _read_refinement(key: str, content: object) -> Refinement:
    table = Table(key, content, required=_REFINEMENT_KEYS, optional=())
    try:
        return Refinement(**table.entries)
    except InputError as problem:
        raise InputError(f"{key}.{str(problem).removeprefix('refine: ')}") from None


def _read_options(root: Table, name: str, kind: type[T]) -> T | None:
    """An empty table turns its feature off, so that `--set adapt={}` can."""
    if not root.table(name).entries:
        return None
    keys = [key for key in dataclasses.fields(kind) if key.name != "costs"]  # type: ignore[arg-type]
    required = [key.name for key in keys if key.default is dataclasses.MISSING]
    table = root.table(name, required=required, optional=[key.name for key in keys if key.name not in required])
    with naming_keys((table.key, [key.name for key in keys])):
        return kind(**table.entries)


def _read_solver(root: Table) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(Options) if field.name not in (*_COMMAND_LINE_OPTIONS, "stop")]
    for name in _COMMAND_LINE_OPTIONS:
        if name in root.table("solver").entries:
            raise InputError(f"solver.{name} is not a key of the case; give --{name} on the command line")
    table = root.table("solver", optional=names)
    with naming_keys((table.key, names)):
        Options(**table.entries)
    return table.entries


def _read_output(root: Table, time: Time | None) -> Output:
    entries = root.table("output", optional=("directory", "formats", "every")).entries
    directory, formats = entries.get("directory", "amrmg-output"), entries.get("formats", ["hdf5"])
    if not isinstance(directory, str) or not directory:
        raise InputError(f"output.directory must be a path in quotes, not {reprlib.repr(directory)}")
    if not isinstance(formats, list):
        raise InputError(f'output.formats must be a list such as ["hdf5"], not {reprlib.repr(formats)}')
    for name in formats:
        validation.choice("output.formats", name, FORMATS)
    every = entries.get("every")
    if every is not None and time is None:
        raise InputError("output.every needs a [time] table")
    if (
        every is not None
        and time
        and validation.number("output.every", every) * _MOST_SNAPSHOTS < time.end - time.start
    ):
        raise InputError(f"output.every must be positive and give at most {_MOST_SNAPSHOTS:,} snapshots, not {every:g}")
    return Output(validation.path("output.directory", directory), tuple(dict.fromkeys(formats)), every)
