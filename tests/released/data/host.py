"""A host written against release efd9644."""

import numpy as np
from mpi4py import MPI

import amrmg

comm = MPI.COMM_WORLD
domain = amrmg.Domain(lower=(0, 0), upper=(1, 1), cells=(16, 16))
boxes = [
    [((0, 0), (6, 15)), ((7, 0), (15, 15))],  # first and last cell, in the level's own indices
    [((8, 8), (18, 23)), ((19, 8), (23, 23))],
]
owners = [[0, comm.size - 1], [comm.size - 1, 0]]
mesh = amrmg.Hierarchy.from_boxes(domain, boxes, owners, ratio=2, comm=comm)


def cell_arrays(value, ghosts=0):
    return [[np.full(np.add(box.shape, 2 * ghosts), value, order="F") for box in own] for own in mesh.local_boxes]


def face_arrays(value):
    return [
        [[np.full(box.shape + more, value) for more in np.eye(2, dtype=int)] for box in own] for own in mesh.local_boxes
    ]


host_temperature = cell_arrays(300.0, ghosts=2)
temperature = amrmg.Field(mesh).load(host_temperature, ghosts=2)
conductivity = amrmg.FaceField(mesh).load(face_arrays(0.1))

walls = {"all": amrmg.Neumann(0), "x_lower": amrmg.Dirichlet(400)}
solver = amrmg.Solver(amrmg.Equation(diffusion=conductivity, reaction=1, boundary=walls), mesh)
source = amrmg.Field(mesh)
for dt in (0.01, 0.02):
    solver.update(diffusion=conductivity, reaction=1 / dt)
    source.load([[array / dt for array in level] for level in host_temperature], ghosts=2)
    solver.solve(temperature, source)  # the first guess, and then the answer
    temperature.store(host_temperature, ghosts=2)

heat_flux = solver.fluxes(temperature)
stored = temperature.integral() / dt - source.integral()
assert abs(stored + heat_flux.divergence().integral()) < 1e-5  # what came in through the wall
assert abs(solver.residual(temperature, source).max()) < 1e-3

species = [amrmg.Field(mesh) for _ in range(3)]
results = solver.solve_each(
    species, diffusion=[0.1, 0.2, conductivity], boundary=[amrmg.Dirichlet(y) for y in (0.1, 0.2, 0.7)]
)
assert [result.status for result in results] == ["converged"] * 3

density = amrmg.Field(mesh).load(cell_arrays(1.2))
sides = {"all": amrmg.Neumann(0), "x_upper": amrmg.Dirichlet(0)}
projector = amrmg.Solver(amrmg.Equation(diffusion="1/rho", parameters={"rho": density}, boundary=sides), mesh)
velocity = amrmg.FaceField(mesh).load(face_arrays(1.0))
projector.project(velocity, divergence=amrmg.Field(mesh).load(cell_arrays(3.0)))
found = velocity.divergence()
assert 3 - 1e-8 < found.min() <= found.max() < 3 + 1e-8

fine = amrmg.Solver(amrmg.Equation(boundary=amrmg.Neumann(0)), mesh, levels=(1, 1))
u = amrmg.Field(mesh).load([cell_arrays(5.0)[0], cell_arrays(0.0)[1]])
fine.solve(u)
assert abs(u.min() - 5) < 1e-8

from scipy.sparse.linalg import gmres

alone = amrmg.Hierarchy((0, 0), (1, 1), (32, 32), comm=MPI.COMM_SELF)
poisson = amrmg.Solver(amrmg.Equation(source=1, boundary=amrmg.Dirichlet(0)), alone)
right_side = poisson.residual(amrmg.Field(alone)).to_vector()
vector, failed = gmres(poisson.linear_operator(), right_side, M=poisson.preconditioner(), rtol=1e-8)
assert not failed
assert abs(amrmg.Field.from_vector(alone, vector).integral() - 0.03514) < 1e-4
