"""The CPU time of an update next to a solve; or with the argument `leaks`, what long runs leave behind."""

import gc
import resource
import sys
from time import process_time

import numpy as np
from mpi4py import MPI

import amrmg


def mesh_of(cells, dimension, comm=None):
    boxes = [
        [([0] * dimension, [cells - 1] * dimension)],
        [([cells // 2] * dimension, [3 * cells // 2 - 1] * dimension)],
    ]
    domain = amrmg.Domain([0] * dimension, [1] * dimension, [cells] * dimension)
    return amrmg.Hierarchy.from_boxes(domain, boxes, [[0], [0]], comm=comm)


def filled(kind, mesh):
    field = kind(mesh)
    for patch in (patch for level in mesh.levels for patch in level.local_patches):
        for view in field[patch] if kind is amrmg.FaceField else [field[patch]]:
            view[...] = 2 + np.sin(np.linspace(0, np.pi, view.shape[-1]))
    return field


def seconds(work):
    started = process_time()
    work()
    return process_time() - started


def update_costs():
    print("| Cells | Diffusion | Update | Next solve | Ratio | A further solve |\n|---|---|--:|--:|--:|--:|")
    for cells, dimension in ((512, 2), (64, 3)):
        mesh = mesh_of(cells, dimension)
        for kind in (amrmg.Field, amrmg.FaceField):
            diffusion = filled(kind, mesh)
            solver = amrmg.Solver(
                amrmg.Equation(diffusion=diffusion, source=1, boundary=amrmg.Dirichlet(0)), mesh, rtol=1e-9
            )
            # The first solve after an update derives the coarse operators, and a further one does not.
            rounds = [[seconds(work) for work in (solver.update, solver.solve, solver.solve)] for _ in range(4)]
            update, first, solve = np.min(rounds, axis=0)
            print(
                f"| {cells}^{dimension} on each of 2 levels | {kind.__name__} | {1e3 * update:.0f} ms "
                f"| {1e3 * first:.0f} ms | {update / first:.2f} | {1e3 * solve:.0f} ms |"
            )


def leaks():
    def rebuild():
        host = MPI.COMM_SELF.Dup()
        mesh = mesh_of(8, 1, host)
        diffusion, u = filled(amrmg.FaceField, mesh), amrmg.Field(mesh)
        solver = amrmg.Solver(
            amrmg.Equation(diffusion=diffusion, source=1, boundary=amrmg.Dirichlet(0)), mesh, rtol=1e-2
        )

        def solve():
            u[mesh.levels[1].patches[0]] = 0
            solver.update(diffusion=diffusion)
            solver.solve(u)

        return host, solve

    def rebuild_and_solve():
        host, solve = rebuild()
        solve()
        host.Free()

    for name, count, work in (("updates and solves", 10_000, rebuild()[1]), ("rebuilds", 1_000, rebuild_and_solve)):
        marks = []
        for repeats in (count // 10, count):
            for _ in range(repeats):
                work()
            gc.collect()
            sys._clear_type_cache()
            probe = MPI.COMM_SELF.Dup()
            marks.append((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, sys.getallocatedblocks(), probe.py2f()))
            probe.Free()
        memory, blocks, handles = np.subtract(*marks[::-1])
        print(f"{count:,} {name}: peak memory {memory:+} kB, Python objects {blocks:+}, MPI handles {handles:+}")


if __name__ == "__main__":
    leaks() if sys.argv[1:] == ["leaks"] else update_costs()
