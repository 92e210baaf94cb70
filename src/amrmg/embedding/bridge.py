"""The Python side of amrmg.h. Pointers arrive as integers, and objects leave as handles."""

from __future__ import annotations

import itertools
import tomllib
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from ctypes import c_double, c_int
from typing import Any, TypeVar

import numpy as np

from amrmg import validation
from amrmg.embedding.host_objects import BoundField, HostSolver, array_at
from amrmg.errors import ConvergenceError, InputError
from amrmg.geometry.domain import Domain
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.options import checked_options
from amrmg.parallel.foreign import communicator_for
from amrmg.solver import pool_of
from amrmg.solvers.lockstep import count_together
from amrmg.species import Species

T = TypeVar("T")

SUCCESS, INTERNAL_ERROR, BAD_INPUT, NOT_CONVERGED = range(4)
_KINDS = {Hierarchy: "mesh", BoundField: "field", HostSolver: "solver"}

_U, _SOURCE, _FACES = ("u", 0), ("source", 0), ("faces", 0)  # roles; the number is the place in a group of unknowns

_objects: dict[int, Any] = {}
_handles = itertools.count(1)
_calls: dict[str, Callable[..., None]] = {}


def dispatch(name: str, arguments: tuple[Any, ...]) -> tuple[int, str]:
    """Run one call, and return its code and its message."""
    try:
        _calls[name](*arguments)
    except InputError as problem:
        return BAD_INPUT, str(problem)
    except ConvergenceError as problem:
        return NOT_CONVERGED, str(problem)
    except Exception:
        return INTERNAL_ERROR, traceback.format_exc(limit=-8)
    return SUCCESS, ""


def _exported(function: Callable[..., None]) -> Callable[..., None]:
    _calls[function.__name__] = function
    return function


def _hand_out(thing: object, address: int) -> None:
    place = array_at("the pointer for the new handle", address, c_int, 1)
    place[0] = handle = next(_handles)
    _objects[handle] = thing


def _find(handle: int, kind: type[T]) -> T:
    thing = _objects.get(handle)
    if not isinstance(thing, kind):
        raise InputError(f"{handle} is not the handle of a {_KINDS[kind]}; was it freed, or never created?")
    return thing


def _arguments(solver: int, required: list[int], optional: list[int]) -> tuple[HostSolver, list[Any]]:
    """The solver and its fields, with None for one that is left out."""
    host = _find(solver, HostSolver)
    with host.mesh.comm.together():
        fields: list[BoundField | None] = [_find(handle, BoundField) for handle in required]
        fields += [_find(handle, BoundField) if handle else None for handle in optional]
        host.require_terms_bound()
        for field in filter(None, fields):
            field.require_bound()
    return host, fields


@_exported
def mesh_create(
    comm: int,
    dimension: int,
    lower: int,
    upper: int,
    cells: int,
    periodic: int,
    coordinates: str,
    ratio: int,
    levels: int,
    counts: int,
    boxes: int,
    owners: int,
    out: int,
) -> None:
    communicator = communicator_for(comm)
    with communicator.together():
        if not 1 <= dimension <= 3:
            raise InputError(f"dimension must be 1, 2 or 3, not {dimension}")
        domain = Domain(
            array_at("lower", lower, c_double, dimension).tolist(),
            array_at("upper", upper, c_double, dimension).tolist(),
            array_at("cells", cells, c_int, dimension).tolist(),
            periodic=(array_at("periodic", periodic, c_int, dimension) != 0).tolist(),
            coordinates=coordinates,
        )
        steps = array_at("ratio", ratio, c_int, dimension).tolist()
        sizes = array_at("boxes_per_level", counts, c_int, validation.integer("levels", levels, minimum=1))
        *cuts, total = np.cumsum([validation.integer("boxes_per_level", size, minimum=1) for size in sizes])
        corners = array_at("boxes", boxes, c_int, total * 2 * dimension).reshape(total, 2, dimension)
        ranks = [some.tolist() for some in np.split(array_at("owners", owners, c_int, total), cuts)]
    _hand_out(Hierarchy.from_boxes(domain, np.split(corners, cuts), ranks, ratio=steps, comm=communicator), out)


@_exported
def field_create(mesh: int, on_faces: int, ghosts: int, order: int, out: int) -> None:
    _hand_out(BoundField(_find(mesh, Hierarchy), bool(on_faces), ghosts, order), out)


@_exported
def field_bind(field: int, level: int, box: int, axis: int, data: int) -> None:
    _find(field, BoundField).bind(level, box, axis, data)


@_exported
def solver_create(mesh: int, out: int) -> None:
    _hand_out(HostSolver(_find(mesh, Hierarchy)), out)


@_exported
def set_option(solver: int, name: str, value: Any) -> None:
    with suppress(tomllib.TOMLDecodeError):  # as on the command line, anything else is a string
        value = tomllib.loads(f"value = {value}")["value"]
    checked_options({name: value})
    _find(solver, HostSolver).set_option(name, value)


@_exported
def set_levels(solver: int, first: int, last: int) -> None:
    _find(solver, HostSolver).set_option("levels", (first, last))


@_exported
def set_term(solver: int, term: str, value: float | str) -> None:
    _find(solver, HostSolver).set_term(term, value)


@_exported
def set_field(solver: int, term: str, field: int) -> None:
    _find(solver, HostSolver).set_term(term, _find(field, BoundField))


@_exported
def set_boundary(solver: int, side: str, value: float, derivative: float, equals: float, data: int) -> None:
    _find(solver, HostSolver).set_wall(side, value, derivative, _find(data, BoundField) if data else equals)


@_exported
def solve(solver: int, u: int, source: int) -> None:
    next(_solve_group(solver, [[u, source, 0, 0]]))


def _solve_group(solver: int, handles: list[list[int]]) -> Iterator[None]:
    """Of the unknown, its source, its diffusion and its fluxes. Yields whenever an unknown is done."""
    host, fields = _arguments(
        solver, [each[0] for each in handles], [handle for each in handles for handle in each[1:]]
    )
    unknowns, others = fields[: len(handles)], fields[len(handles) :]
    sources, diffusions, fluxes = others[0::3], others[1::3], others[2::3]
    if diffusions[0]:
        host.set_term("diffusion", diffusions[0])
    ready = host.ready()
    group = [
        Species(
            host.read(("u", slot), unknowns[slot]),
            host.read(("source", slot), sources[slot]),
            {"diffusion": host.read(("diffusion", slot), diffusions[slot])} if slot and diffusions[slot] else {},
            fluxes[slot] and host.output(("faces", slot), fluxes[slot]),
        )
        for slot in range(len(handles))
    ]
    results = pool_of(ready).solutions(group, len(group))
    for species, unknown, diffusion, flux in zip(group, unknowns, diffusions, fluxes, strict=True):
        if species.terms:
            host.set_term("diffusion", diffusion)
        try:
            host.last = next(results)
        except ConvergenceError as failure:
            host.last = failure.result
            unknown.copy(species.u, to_host=True)
            raise
        host.note_terms_taken()
        unknown.copy(species.u, to_host=True)
        if flux:
            flux.copy(species.fluxes, to_host=True)
        yield


def _can_go_together(solver: int, handles: list[list[int]]) -> bool:
    """A bad field is reported in its turn, and an unknown with no diffusion of its own needs the last one intact."""
    try:
        _arguments(solver, [each[0] for each in handles], [handle for each in handles for handle in each[1:]])
    except InputError:
        return False
    return len({bool(diffusion) for _, _, diffusion, _ in handles}) == 1


def _solve_all(solver: int, count: int, lists: dict[str, int], *, are_independent: bool) -> None:
    mesh = _find(solver, HostSolver).mesh
    with mesh.comm.together():
        validation.integer("count", count, minimum=1)
        columns = [
            array_at(name, address, c_int, count).tolist() if address or name in ("u", "source") else [0] * count
            for name, address in lists.items()
        ]
    handles, done = list(map(list, zip(*columns, strict=True))), 0
    together = count_together(mesh) if are_independent else 1
    if together > 1 and not _can_go_together(solver, handles):
        together = 1
    try:
        for first in range(0, count, together):
            for _ in _solve_group(solver, handles[first : first + together]):
                done += 1
    except (InputError, ConvergenceError) as problem:
        raise type(problem)(f"u[{done}]: {problem}") from None


@_exported
def solve_each(solver: int, count: int, u: int, source: int, diffusion: int) -> None:
    _solve_all(solver, count, {"u": u, "source": source, "diffusion": diffusion, "flux": 0}, are_independent=False)


@_exported
def solve_species(solver: int, count: int, u: int, source: int, diffusion: int, flux: int) -> None:
    _solve_all(solver, count, {"u": u, "source": source, "diffusion": diffusion, "flux": flux}, are_independent=True)


@_exported
def project(solver: int, velocity: int, divergence: int, u: int) -> None:
    host, fields = _arguments(solver, [velocity], [divergence, u])
    ready, mirrors = host.ready(), list(map(host.read, (_FACES, _SOURCE, _U), fields))
    try:
        host.last = ready.project(*mirrors)
    except ConvergenceError as failure:
        host.last = failure.result
        raise
    for field, mirror in zip(fields[::2], mirrors[::2], strict=True):
        if field:
            field.copy(mirror, to_host=True)


@_exported
def apply(solver: int, u: int, out: int) -> None:
    host, (field, target) = _arguments(solver, [u, out], [])
    target.require_like("out", host.mesh, on_faces=False)
    target.copy(host.ready().apply(host.read(_U, field)), to_host=True)


@_exported
def residual(solver: int, u: int, source: int, out: int) -> None:
    host, (field, target, given) = _arguments(solver, [u, out], [source])
    target.require_like("out", host.mesh, on_faces=False)
    target.copy(host.ready().residual(host.read(_U, field), host.read(_SOURCE, given)), to_host=True)


@_exported
def fluxes(solver: int, u: int, out: int) -> None:
    host, (field, target) = _arguments(solver, [u, out], [])
    target.copy(host.ready().fluxes(host.read(_U, field), host.output(_FACES, target)), to_host=True)


@_exported
def statistics(solver: int, cycles: int, last_residual: int) -> None:
    result = _find(solver, HostSolver).last
    if result is None:
        raise InputError("this solver has not solved anything yet")
    if cycles:
        array_at("cycles", cycles, c_int, 1)[0] = result.cycles
    if last_residual:
        array_at("residual", last_residual, c_double, 1)[0] = result.residuals[-1]


@_exported
def free(handle: int) -> None:
    if _objects.pop(handle, None) is None:
        raise InputError(f"{handle} is not a handle; was it freed already?")
