"""What each centering supports. Anything else is refused by name."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.terms import Terms, refuse_on_faces
from amrmg.errors import InputError
from amrmg.geometry.boxes import volumes
from amrmg.geometry.domain import Domain, refuse_nodes
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.options import NODE_SMOOTHERS, Options

_BYTES_PER_NODE = {1: 900, 2: 900, 3: 1500}


def require_cell_options(options: Options) -> None:
    for feature in _needing_nodes(options):
        raise InputError(f"{feature} needs centering = 'node'")
    if options.cycles_per_step and options.nonlinear == "fas":
        raise InputError("cycles_per_step belongs to Newton's method, not to nonlinear = 'fas', except on nodes")


def require_balance_options(options: Options, system: Sequence[Terms]) -> None:
    for terms in system:
        for feature in terms.balance_features if options.order == 4 else ():
            options.require_second_order(feature)
    if options.nonlinear.startswith("fas"):
        refuse_on_faces(system, f"nonlinear = '{options.nonlinear}'")
    if options.tau_extrapolation:
        refuse_on_faces(system, "tau_extrapolation")


def require_supported(options: Options, system: Sequence[Terms], domain: Domain) -> None:
    if domain.centering == "cell":
        require_cell_options(options)
        require_balance_options(options, system)
        return
    for feature in _needing_cells(options, system, domain):
        refuse_nodes(domain, feature)
    if options.smoother in NODE_SMOOTHERS and domain.dimension != 2:
        raise InputError(f"smoother = '{options.smoother}' is a pattern in two dimensions; use 'ilu'")
    if options.restriction == "injection" and options.smoother == "red-black":
        raise InputError(
            "restriction = 'injection' fails after smoother = 'red-black', which zeroes half the residuals"
        )
    if options.tau_extrapolation:
        _require_even_error(system[0], domain)


def _needing_nodes(options: Options) -> Iterator[str]:
    if options.smoother in NODE_SMOOTHERS:
        yield f"smoother = '{options.smoother}'"
    if options.restriction != "auto":
        yield f"restriction = '{options.restriction}'"
    names = "coarse_grids", "coarsest_sweeps", "start_sweeps"
    yield from (name for name in names if getattr(options, name))


def _needing_cells(options: Options, system: Sequence[Terms], domain: Domain) -> Iterator[str]:
    unsupported: dict[str, tuple[object, ...]] = {
        "smoother": ("flow-following", "distributed", "line"),
        "prolongation": ("operator",),
        "order": (4, "auto"),
        "nonlinear": ("fas-dual",),
    }
    for name, values in unsupported.items():
        if getattr(options, name) in values:
            yield f"{name} = {getattr(options, name)!r}"
    yield from (name for name in ("eta", "alpha", "delta") if getattr(options, name) != getattr(Options, name))
    if options.krylov == "gmres" and options.cycles_per_step:
        yield "krylov = 'gmres' together with cycles_per_step"
    if options.coarsening == "semi" and options.tau_extrapolation:
        yield "coarsening = 'semi' together with tau_extrapolation"
    if options.threads > 1:
        yield "threads above 1"
    for terms in system:
        yield from terms.balance_features
    if len(system) > 1:
        yield "more than one equation"
    if domain.radial_power:
        yield f"coordinates = '{domain.coordinates}'"
    if system[0].scope.fields:
        yield "a Field as a term or parameter"
    for wall in system[0].walls.values():
        if wall.derivative.form.constant == 0 and wall.equals.follows_unknowns:
            yield f"{wall.equals.name} that depends on the unknown"


def _require_even_error(terms: Terms, domain: Domain) -> None:
    """Extrapolation takes the truncation error to be a quarter of that on the next grid, at every node."""
    if "t" in terms.scope.scalars:
        refuse_nodes(domain, "tau_extrapolation in time")
    if any(count % 2 or count < 4 for count in domain.cells):
        raise InputError(f"tau_extrapolation needs even counts of cells, 4 or more, not {list(domain.cells)}")
    for wall in terms.walls.values():
        if wall.derivative.form.constant != 0:
            refuse_nodes(domain, f"tau_extrapolation with a Neumann or Robin side ({wall.name})")


def require_node_mesh(options: Options, mesh: Hierarchy) -> None:
    if len(mesh.levels) > 1 and mesh.ratio.max() > 2:
        refuse_nodes(mesh.domain, "ratio = 4")
    if len(mesh.levels) > 1 and options.tau_extrapolation:
        refuse_nodes(mesh.domain, "tau_extrapolation on a refined mesh")
    if math.prod(count + 1 for count in mesh.levels[-1].shape.tolist()) >= 2**62:  # nodes are numbered across it
        refuse_nodes(mesh.domain, "a finest level whose grid has 2^62 nodes across the domain")


def node_bytes_per_rank(mesh: Hierarchy) -> NDArray[np.int64]:
    """Roughly, at the peak: every node keeps its own neighbours, matrix row and transfer weights."""
    cells = sum(np.bincount(level.owners, volumes(level.boxes), mesh.comm.size) for level in mesh.levels)
    return np.asarray(cells).astype(np.int64) * _BYTES_PER_NODE[mesh.domain.dimension]
