"""Node-centred problems for the tests."""

import numpy as np

from amrmg import Dirichlet, Equation, Hierarchy, Neumann, Refinement, Robin

SIDES = {"dirichlet": Dirichlet("exact"), "neumann": Neumann("exact"), "robin": Robin(2, 1, "exact")}


def node_mesh(cells, *patches, **arguments):
    """On the unit box. A patch is (level, lower, upper), the same along every axis unless they are tuples."""
    dimension = len(cells)
    refine = [
        Refinement(level, *(np.broadcast_to(end, dimension).tolist() for end in ends)) for level, *ends in patches
    ]
    return Hierarchy([0] * dimension, [1] * dimension, cells, refine=refine, centering="node", **arguments)


def wave(dimension, side="dirichlet", **terms):
    """Periodic along every axis, with no symmetry about the walls."""
    exact = "*".join(f"(1.5 + sin(2*pi*{axis} + {shift}))" for shift, axis in enumerate("xyz"[:dimension], 1))
    return Equation(**{"exact": exact, "boundary": SIDES.get(side)} | terms)


def error_of(result):
    return result.summary()["fields"]["u"]["error_max"]


def by_node(field):
    """Every value by level and position, on all ranks. Patches that share a node must agree on it."""
    mesh, values = field.mesh, {}
    own = [
        ((level.index, *np.add(patch.box.lo, index).tolist()), value)
        for level in mesh.levels
        for patch in level.local_patches
        for index, value in np.ndenumerate(field[patch])
    ]
    for key, value in (pair for pairs in mesh.comm.allgather(own) for pair in pairs):
        assert values.setdefault(key, value) == value
    return values
