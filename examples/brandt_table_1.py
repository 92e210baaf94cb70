"""Table 1 of Brandt, "Multi-Level Adaptive Techniques for Singular-Perturbation Problems" (1978).

One pass of full multigrid solves a Poisson problem to its discretisation error in 5.33 work units, and to a
twentieth of that pass's error with tau-extrapolation. Each row is the state at the end of one grid's cycle.
"""

import amrmg

# The printed run starts from the exact solution on the 16h grid, though the text says zero.
POISSON = amrmg.Equation(exact="sin(3*x + 3*y)", initial="sin(3*x + 3*y)", boundary=amrmg.Dirichlet("exact"))
ONE_PASS = {
    "nonlinear": "fas",
    "cycle": "FMG",
    "cycles_per_step": 1,
    "smoother": "gauss-seidel",
    "pre_sweeps": 2,
    "post_sweeps": 1,
    "restriction": "injection",
    "coarsest_sweeps": 3,
    "start_sweeps": 5,
}
COLUMNS = ("work units", "error", "extrapolated", "discretisation")
# By the spacing, in units of h = 1/32.
PRINTED = {
    16: (0.0195, 0.25, 0.25, 0.249),
    8: (0.0811, 0.0798, 0.0499, 0.0572),
    4: (0.33, 0.018, 0.00525, 0.0138),
    2: (1.33, 0.00419, 0.000472, 0.00344),
    1: (5.33, 0.00103, 0.0000518, 0.00086),
}


def error_of(result):
    return result.summary()["fields"]["u"]["error_max"]


def computed_row(spacing):
    mesh = amrmg.Hierarchy((0, 0), (3, 2), (96 // spacing, 64 // spacing), centering="node")
    down_to_32h = (32 // spacing).bit_length() - 1
    usual, extrapolated = (
        amrmg.solve(POISSON, mesh, **ONE_PASS, coarse_grids=down_to_32h, tau_extrapolation=wanted)
        for wanted in (False, True)
    )
    converged = amrmg.solve(POISSON, mesh)
    return usual.work_units / spacing**2, error_of(usual), error_of(extrapolated), error_of(converged)


if __name__ == "__main__":
    lines = ["Printed / computed", "grid" + "".join(f"{name:>24}" for name in COLUMNS)]
    for spacing, printed in PRINTED.items():
        pairs = (f"{theirs:.3g} / {ours:.3g}" for theirs, ours in zip(printed, computed_row(spacing), strict=True))
        lines.append(f"{spacing:3}h" + "".join(f"{pair:>24}" for pair in pairs))
    if amrmg.Hierarchy((0,), (1,), (1,)).comm.rank == 0:
        print("\n".join(lines))
