"""Species on a host's mesh, solved in one call or one by one."""

import numpy as np
from composite import as_vector
from hosts import cells, face_arrays, faces

from amrmg import Dirichlet, Equation, FaceField, Field, Solver


class Mixture:
    """They differ in diffusion, so that some need more cycles and some other methods. All are x**2 + y."""

    def __init__(self, mesh, rates, **options):
        self.mesh, self.rates = mesh, rates
        self.solver = Solver(Equation(reaction=cells(mesh, lambda *_: 1), boundary=Dirichlet(0)), mesh, **options)
        self.u, self.fluxes = [cells(mesh, lambda x, *_: x) for _ in rates], [FaceField(mesh) for _ in rates]
        self.sources = [cells(mesh, lambda x, y, *_, k=k: -2 * k + x * x + y) for k in rates]
        self.terms = {
            "diffusion": [(cells if "order" in options else faces)(mesh, lambda *_, k=k: k) for k in rates],
            "boundary": [Dirichlet("x**2 + y")] * len(rates),
        }

    def in_one_call(self):
        return self.solver.solve_each(self.u, self.sources, fluxes=self.fluxes, **self.terms)

    def one_by_one(self):
        results = []
        for number, (u, source, flux) in enumerate(zip(self.u, self.sources, self.fluxes, strict=True)):
            self.solver.update(**{name: entries[number] for name, entries in self.terms.items()})
            results.append(self.solver.solve(u, source))
            self.solver.fluxes(u, flux)
        return results

    def bits(self):
        """Of the unknowns, of this rank's fluxes, and of the operator that the solver is left with."""
        found = [as_vector(u).tobytes() for u in (*self.u, self.solver.apply(Field(self.mesh)))]
        for flux in self.fluxes:
            flux.store(arrays := face_arrays(self.mesh, lambda *_: np.nan))
            found += [array.tobytes() for level in arrays for box in level for array in box]
        return found
