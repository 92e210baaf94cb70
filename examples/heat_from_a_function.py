"""A source given as a NumPy function, and the solution read back patch by patch and saved for ParaView.

    -div grad u = 2 pi^2 sin(pi x) sin(pi y),  u = 0 on the walls,  so that the mean of u is 4 / pi^2

Runs in a few seconds and writes heat.vtkhdf:

    mpirun -n 2 python examples/heat_from_a_function.py
"""

import numpy as np

import amrmg


def heating(x, y):
    return 2 * np.pi**2 * np.sin(np.pi * x) * np.sin(np.pi * y)


middle = amrmg.Refinement(level=1, lower=(0.25, 0.25), upper=(0.75, 0.75))
mesh = amrmg.Hierarchy(lower=(0, 0), upper=(1, 1), cells=(64, 64), refine=[middle])
result = amrmg.Solver(amrmg.Equation(source=heating, boundary=amrmg.Dirichlet(0)), mesh).solve()
result.save("heat.vtkhdf")

# Each rank holds its own patches; cells under a finer level must not count twice.
u = result.solution
local_integral = 0.0
for level in mesh.levels:
    cell_area = level.spacing[0] * level.spacing[1]
    for patch in level.local_patches:
        local_integral += cell_area * u[patch][u.uncovered(patch)].sum()
mean = mesh.comm.sum(local_integral)[0]

if mesh.comm.rank == 0:
    print(f"mean {mean:.5f}, exactly {4 / np.pi**2:.5f}")
