"""A low-Mach host code: a freely propagating, stoichiometric hydrogen-air flame in one dimension.

Cantera gives the chemistry and the transport properties. amrmg gives the refined grid and its ranks, implicit
diffusion and convection of heat and of every species, and the velocity, from a projection onto

    d(rho u)/dx = -drho/dt,

where the density is that of the gas at constant pressure.
Fresh gas enters at the speed at which the flame burns it, until that speed settles.

    pip install cantera
    mpirun -n 2 python examples/hydrogen_flame.py
"""

import cantera
import numpy as np
from mpi4py import MPI

import amrmg

WORLD = MPI.COMM_WORLD
PRESSURE, INLET_TEMPERATURE, MIXTURE = cantera.one_atm, 300.0, "H2:2, O2:1, N2:3.76"
LENGTH, BASE_CELLS = 4e-3, 64
# Level n + 1 covers the places where the temperature rises faster than entry n, in kelvin per metre.
STEEP = (3e5, 1e6)
# Steps of 8e-6 s are unstable.
TIME_STEP, STEPS_PER_REGRID, MOST_REGRIDS, SETTLED = 3e-6, 20, 30, 3e-3
# The first guess ignites within a microsecond, so the steps start short and grow.
FIRST_STEP, GROWTH = 2e-7, 1.25
FROZEN_BELOW = 301.0


def fresh_gas():
    gas = cantera.Solution("h2o2.yaml", transport_model="mixture-averaged")
    gas.TPX = INLET_TEMPERATURE, PRESSURE, MIXTURE
    return gas


class Mixture:
    """Properties for states that are rows of the temperature and then the mass fractions."""

    def __init__(self):
        self.gas = gas = fresh_gas()
        self.weights, self.fuel = gas.molecular_weights, 1 + gas.species_index("H2")
        self.fresh, self.fresh_density = np.append(gas.T, gas.Y), gas.density
        gas.equilibrate("HP")
        self.burnt = np.append(gas.T, gas.Y)
        self.carried = np.flatnonzero(self.fresh + self.burnt)  # argon is absent, and stays so

    def rates(self, state):
        """The change of one state in time by chemistry alone. Leaves the gas in that state."""
        gas = self.gas
        gas.set_unnormalized_mass_fractions(state[1:])
        gas.TP = state[0], PRESSURE
        production = gas.net_production_rates
        return (
            np.append(-gas.partial_molar_enthalpies @ production / gas.cp_mass, production * self.weights) / gas.density
        )

    def jacobian(self, state):
        steps, here = 1e-6 * np.maximum(state, 1e-2), self.rates(state)
        return np.transpose([self.rates(shifted) - here for shifted in state + np.diag(steps)]) / steps

    def properties(self, states):
        """For each cell and unknown: the chemical rate, the capacity, the diffusion and the specific heat."""
        rates, capacity, diffusion, heats = np.zeros((4, *states.shape))
        gas = self.gas
        for cell, state in enumerate(states):
            rates[cell] = self.rates(state)
            capacity[cell] = gas.density
            capacity[cell, 0] *= gas.cp_mass
            diffusion[cell] = gas.thermal_conductivity, *(gas.density * gas.mix_diff_coeffs_mass)
            heats[cell, 1:] = gas.partial_molar_cp / self.weights
        return rates, capacity, diffusion, heats


class Grid:
    """The host keeps one flat array for all of a rank's cells, of which its boxes are slices."""

    def __init__(self, refinements):
        self.mesh = mesh = amrmg.Hierarchy([0], [LENGTH], [BASE_CELLS], refine=refinements, comm=WORLD)
        patches = [patch for level in mesh.levels for patch in level.local_patches]
        ends = iter(np.cumsum([patch.box.cells for patch in patches]))
        self.slices = [[slice((end := next(ends)) - box.cells, end) for box in boxes] for boxes in mesh.local_boxes]
        self.x = np.concatenate([patch.centres()[0] for patch in patches])
        self.uncovered = np.concatenate([amrmg.Field(mesh).uncovered(patch) for patch in patches])

    def field(self, values):
        return amrmg.Field(self.mesh).load([[values[cells] for cells in level] for level in self.slices])

    def values(self, field):
        values = np.empty(len(self.x))
        field.store([[values[cells] for cells in level] for level in self.slices])
        return values

    def centred(self, faces):
        sides = [faces[patch][0] for level in self.mesh.levels for patch in level.local_patches]
        return np.concatenate([(values[1:] + values[:-1]) / 2 for values in sides])

    def profile(self, states):
        """The positions and states of the uncovered cells of all ranks, in order."""
        rows = np.concatenate(WORLD.allgather(np.column_stack([self.x, states])[self.uncovered]))
        rows = rows[rows[:, 0].argsort()]
        return rows[:, 0], rows[:, 1:]


def grid_for(x, temperature):
    slope, refinements = abs(np.gradient(temperature, x)), []
    for level, steep in enumerate(STEEP, 1):
        if len(tagged := x[slope > steep]):
            margin = 4 * LENGTH / BASE_CELLS / 2**level
            lower, upper = max(tagged[0] - margin, 0), min(tagged[-1] + margin, LENGTH)
            refinements.append(amrmg.Refinement(level, [lower], [upper]))
    return Grid(refinements)


class Flame:
    """The flame on one grid. A step is linearly implicit, in transport and then in chemistry.

    Both factors act on the sum of all rates, so the steady state has no splitting error.
    """

    def __init__(self, mixture, grid, states):
        self.mixture, self.grid, self.states = mixture, grid, states
        self.unknowns = {k: grid.field(states[:, k]) for k in mixture.carried}
        self.solvers, diffusion = {}, mixture.properties(states)[2]
        self.fluxes, self.divergences = np.zeros((2, *states.shape))
        for k in mixture.carried:
            walls = {"x_lower": amrmg.Dirichlet(mixture.fresh[k]), "x_upper": amrmg.Neumann(0)}
            equation = amrmg.Equation(diffusion=grid.field(diffusion[:, k]), velocity=[1], boundary=walls)
            self.solvers[k] = amrmg.Solver(equation, grid.mesh, rtol=1e-5)
            self.keep_flux(k)
        outflow = {"x_lower": amrmg.Neumann(0), "x_upper": amrmg.Dirichlet(0)}
        self.projection = amrmg.Solver(amrmg.Equation(boundary=outflow), grid.mesh, rtol=1e-5)
        self.potential, self.last_step, self.speed = amrmg.Field(grid.mesh), None, 0.0

    def keep_flux(self, k):
        """An unknown's diffusive flux at the cell centres, and its divergence."""
        flux = self.solvers[k].fluxes(self.unknowns[k])
        self.fluxes[:, k], self.divergences[:, k] = self.grid.centred(flux), self.grid.values(flux.divergence())

    def transport(self, k, dt, capacity, diffusion, carrier, source):
        """One implicit step of capacity du/dt + carrier du/dx - div(diffusion grad u) = source."""
        field, solver, old = self.grid.field, self.solvers[k], self.states[:, k]
        solver.update(diffusion=field(diffusion), velocity=[field(carrier)], reaction=field(capacity / dt))
        solver.solve(self.unknowns[k], field(source + capacity * old / dt))
        self.keep_flux(k)
        return self.grid.values(self.unknowns[k]) - old

    def mass_flux(self, density):
        """Uniform inflow, projected onto the expansion of the gas in the last step."""
        grid, inflow = self.grid, self.mixture.fresh_density * self.speed
        flux = amrmg.FaceField(grid.mesh)
        flux.load([[[np.full(box.cells + 1, inflow)] for box in boxes] for boxes in grid.mesh.local_boxes])
        if self.last_step:
            old_density, dt = self.last_step
            self.projection.project(flux, grid.field((old_density - density) / dt), self.potential)
        return grid.centred(flux)

    def step(self, dt):
        grid, mixture, states, fuel = self.grid, self.mixture, self.states, self.mixture.fuel
        chemistry, capacity, diffusion, heats = mixture.properties(states)
        density = capacity[:, 1]
        burning = -grid.field(density * chemistry[:, fuel]).integral()
        self.speed = burning / mixture.fresh_density / (mixture.fresh[fuel] - grid.profile(states)[1][-1, fuel])

        fluxes, divergences = self.fluxes, self.divergences
        # Mixture-averaged fluxes do not add up to zero, so every species takes its share of a correction.
        correction, source = -fluxes[:, 1:].sum(axis=1, keepdims=True), capacity * chemistry
        source[:, 1:] += states[:, 1:] * divergences[:, 1:].sum(axis=1, keepdims=True)
        carriers = correction.repeat(states.shape[1], axis=1)
        carriers[:, 0] = (heats * (fluxes + correction * states)).sum(axis=1)
        carriers += capacity * (self.mass_flux(density) / density)[:, None]

        change = np.zeros_like(states)
        for k in mixture.carried:
            change[:, k] = self.transport(k, dt, capacity[:, k], diffusion[:, k], carriers[:, k], source[:, k])
        # Covered cells only follow the finer ones, and cold gas does not react.
        for cell in np.flatnonzero(grid.uncovered & (states[:, 0] > FROZEN_BELOW)):
            change[cell] = np.linalg.solve(np.eye(states.shape[1]) - dt * mixture.jacobian(states[cell]), change[cell])
        self.states, self.last_step = np.maximum(states + change, 0), (density, dt)


def flame_speed():
    mixture, x = Mixture(), np.linspace(0, LENGTH, 1000)
    progress = (1 + np.tanh((x - LENGTH / 3) / 2e-4)) / 2
    states, speeds = mixture.fresh + np.outer(progress, mixture.burnt - mixture.fresh), []
    time, dt = 0.0, FIRST_STEP
    for _ in range(MOST_REGRIDS):
        grid = grid_for(x, states[:, 0])
        flame = Flame(mixture, grid, np.transpose([np.interp(grid.x, x, column) for column in states.T]))
        for _ in range(STEPS_PER_REGRID):
            flame.step(dt)
            time, dt = time + dt, min(GROWTH * dt, TIME_STEP)
        x, states = grid.profile(flame.states)
        speeds.append(flame.speed)
        if WORLD.rank == 0:
            print(
                f"{1e3 * time:.2f} ms, {len(x)} cells on {len(grid.mesh.levels)} levels: {flame.speed:.4f} m/s",
                flush=True,
            )
        if len(speeds) > 1 and abs(speeds[-1] - speeds[-2]) < SETTLED * flame.speed:
            return flame.speed
    raise RuntimeError("the flame has not settled")


if __name__ == "__main__":
    speed = flame_speed()
    if WORLD.rank == 0:
        print(f"flame speed: {speed:.4f} m/s")
