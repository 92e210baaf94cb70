"""Kernels are compiled for their declared signatures alone, so that `amrmg compile` leaves nothing for a job."""

import numpy as np
from robustness import CASES, nested, wave

from amrmg import Equation, Hierarchy, solve
from amrmg.kernels import compiled
from amrmg.options import CYCLES, SMOOTHERS


def test_no_solve_compiles_an_undeclared_signature():
    mesh = nested((12, 12), levels=2)
    for options in [{"smoother": name} for name in SMOOTHERS] + [{"cycle": name} for name in CYCLES] + [{"omega": 1}]:
        solve(Equation(**wave(mesh)), Hierarchy(**mesh), **options).summary()
    for name in ("Singular, with flow", "Layers 816:1, on a patch edge", "Spherical", "Poisson, 3D, ratio 4"):
        CASES[name].solve().summary()
    declared = set(compiled.variants(compiled.groups(), (np.float32, np.float64)))
    loaded = {(kernel, signature) for kernel, _ in declared for signature in kernel.overloads}
    assert loaded
    assert loaded <= declared
