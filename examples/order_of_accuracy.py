"""Second order in the max norm, across the faces of an L-shaped patch.

    -div((1 + x y) grad u) = source,  with the source derived from u = sin(3x + 2y)

Runs in a few seconds, alone or under mpirun:

    python examples/order_of_accuracy.py
"""

import math

import amrmg

equation = amrmg.Equation(diffusion="1 + x*y", exact="sin(3*x + 2*y)", boundary=amrmg.Dirichlet("exact"))
l_shape = [
    amrmg.Refinement(level=1, lower=(0.25, 0.25), upper=(0.75, 0.5)),
    amrmg.Refinement(level=1, lower=(0.25, 0.5), upper=(0.5, 0.75)),
]

errors = []
for cells in (32, 64, 128):
    mesh = amrmg.Hierarchy(lower=(0, 0), upper=(1, 1), cells=(cells, cells), refine=l_shape)
    result = amrmg.Solver(equation, mesh).solve()
    errors.append(result.summary()["fields"]["u"]["error_max"])
    if mesh.comm.rank == 0:
        order = f", order {math.log2(errors[-2] / errors[-1]):.2f}" if len(errors) > 1 else ""
        print(f"{cells:3} cells a side: {result.cycles} cycles, error {errors[-1]:.2e}{order}")
