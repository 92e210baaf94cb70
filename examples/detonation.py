"""Euler's equations with one-step chemistry, on four levels, in plain NumPy.

The state is density, fuel density, total energy with the fuel's heat, and momentum. Fuel burns at the rate
k*exp(-activation/T), where T = p/density. The scheme is MUSCL-Hancock with HLLC fluxes, between walls.
It checks Sod's shock tube against the exact solution, and a detonation's speed against that of Chapman and Jouguet.

    mpirun -n 2 python examples/detonation.py [--cells FILE]    # also a 2D detonation, which takes a minute or two
"""

import argparse
import json
import math
from dataclasses import dataclass

import numpy as np

import amrmg

DENSITY, FUEL, ENERGY, MOMENTUM = range(4)  # in primitive form: density, fuel fraction, pressure and velocity
PRESSURE, VELOCITY, COURANT = ENERGY, MOMENTUM, 0.8


def along(values, axis, start, stop):
    return values[(slice(None),) * axis + (slice(start, stop),)]


@dataclass
class Gas:
    gamma: float
    heat: float = 0.0
    activation: float = 0.0
    k: float = 0.0

    def primitive(self, u):
        w = u / u[..., DENSITY, None]
        kinetic = (w[..., VELOCITY:] * u[..., MOMENTUM:]).sum(axis=-1) / 2
        w[..., PRESSURE] = (self.gamma - 1) * (u[..., ENERGY] - kinetic - self.heat * u[..., FUEL])
        w[..., DENSITY] = u[..., DENSITY]
        return w

    def conserved(self, w):
        u = w * w[..., DENSITY, None]
        kinetic = (w[..., VELOCITY:] * u[..., MOMENTUM:]).sum(axis=-1) / 2
        u[..., ENERGY] = w[..., PRESSURE] / (self.gamma - 1) + kinetic + self.heat * u[..., FUEL]
        u[..., DENSITY] = w[..., DENSITY]
        return u

    def sound(self, w):
        return np.sqrt(self.gamma * w[..., PRESSURE] / w[..., DENSITY])

    def hllc(self, left, right, axis):
        """The flux between two primitive states."""
        normal = VELOCITY + axis
        slowest = np.minimum(*(w[..., normal] - self.sound(w) for w in (left, right)))
        fastest = np.maximum(*(w[..., normal] + self.sound(w) for w in (left, right)))
        swept = left[..., DENSITY] * (slowest - left[..., normal]), right[..., DENSITY] * (fastest - right[..., normal])
        push = right[..., PRESSURE] - left[..., PRESSURE] + swept[0] * left[..., normal] - swept[1] * right[..., normal]
        contact = push / (swept[0] - swept[1])

        w, wave = np.where(contact[..., None] >= 0, left, right), np.where(contact >= 0, slowest, fastest)
        u, speed, pressure = self.conserved(w), w[..., normal], w[..., PRESSURE]
        flux, star = u * speed[..., None], u.copy(order="K")
        flux[..., normal] += pressure
        flux[..., ENERGY] += pressure * speed
        star[..., normal] = w[..., DENSITY] * contact
        star[..., ENERGY] += (contact - speed) * (w[..., DENSITY] * contact + pressure / (wave - speed))
        star *= ((wave - speed) / (wave - contact))[..., None]
        return flux + np.where(contact >= 0, np.minimum(wave, 0), np.maximum(wave, 0))[..., None] * (star - u)

    def fluxes(self, block, time, dt, u, out):
        everywhere, axes = self.primitive(u), range(len(out))
        w = everywhere[(slice(1, -1),) * len(out)]  # the cells, and one ghost
        slopes, halfway = [], w.copy(order="K")
        for axis in axes:
            rises = np.diff(
                everywhere[tuple(slice(None) if each == axis else slice(1, -1) for each in axes)], axis=axis
            )
            before, after = along(rises, axis, 0, -1), along(rises, axis, 1, None)
            slopes.append(slope := np.maximum(before * after, 0) * 2 / (before + after + 1e-300))  # van Leer's
            change = w[..., VELOCITY + axis, None] * slope
            change[..., DENSITY] += w[..., DENSITY] * slope[..., VELOCITY + axis]
            change[..., PRESSURE] += self.gamma * w[..., PRESSURE] * slope[..., VELOCITY + axis]
            change[..., VELOCITY + axis] += slope[..., PRESSURE] / w[..., DENSITY]
            halfway -= dt / (2 * block.spacing[axis]) * change
        for axis, slope in zip(axes, slopes, strict=True):
            lower, upper = halfway - slope / 2, halfway + slope / 2
            is_vacuum = (np.minimum(lower, upper)[..., [DENSITY, PRESSURE]] <= 0).any(axis=-1)
            lower[is_vacuum] = upper[is_vacuum] = w[is_vacuum]  # first order where the second would fail
            rows = tuple(slice(None) if each == axis else slice(1, -1) for each in axes)
            out[axis][...] = self.hllc(along(upper[rows], axis, 0, -1), along(lower[rows], axis, 1, None), axis)

    def burn(self, block, time, dt, u):
        """By the rate at the middle of the step."""
        fuel = u[..., FUEL].copy()
        for part in (dt / 2, dt):
            temperature = self.primitive(u)[..., PRESSURE] / u[..., DENSITY]
            u[..., FUEL] = fuel * np.exp(-part * self.k * np.exp(-self.activation / temperature))

    def steps_per_time(self, block, u):
        """That level 0 must take for this block's sake."""
        w = self.primitive(u)
        crossings = sum((abs(w[..., VELOCITY + axis]) + self.sound(w)) / h for axis, h in enumerate(block.spacing))
        return crossings.max() / 2**block.level / COURANT


def start(gas, mesh, primitive_at, most_change=0.02):
    def steep(block, u):
        """Where the density changes by too large a share from cell to cell."""
        density = np.log(u[..., DENSITY])
        return sum(abs(np.gradient(density, axis=axis)) for axis in range(density.ndim))[block.inside] > most_change

    def initial(block, u):
        u[...] = gas.conserved(np.stack(np.broadcast_arrays(*primitive_at(*block.centres())), axis=-1))

    walls = ["even"] * MOMENTUM + [{"all": "even", axis: "odd"} for axis in mesh.domain.axes]
    state, burn = amrmg.Field(mesh, components=len(walls), ghosts=2), gas.burn if gas.k else None
    return amrmg.Subcycler(state, gas.fluxes, boundary=walls, sources=burn, initial=initial, tags=steep, max_level=3)


def advance(gas, run, until):
    while run.time < until:
        rate = run.mesh.comm.max(max(amrmg.for_each_block(gas.steps_per_time, run.state, ghosts=0), default=0))
        run.step(min((0.3 if run.steps < 3 else 1) / rate, until - run.time))  # waves from a jump outrun the sound


def sod_density(speed):
    """The exact solution where (x - 0.5)/t has this value."""
    fan = (5 / 6 - np.minimum(speed, 0) / (6 * math.sqrt(1.4))) ** 5
    ends = [-math.sqrt(1.4), -0.07027, 0.92745, 1.75216]
    return np.select([speed < end for end in ends], [1, fan, 0.42632, 0.26557], 0.125)


def shock_tube():
    gas, mesh = Gas(gamma=1.4), amrmg.Hierarchy([0], [1], [100])
    run = start(gas, mesh, lambda x: (np.where(x < 0.5, 1, 0.125), 0, np.where(x < 0.5, 1, 0.1), 0))
    advance(gas, run, 0.2)
    exact = amrmg.Field(run.mesh)
    amrmg.for_each_block(lambda block, u: np.copyto(u, sod_density((block.centres()[0] - 0.5) / 0.2)), exact, ghosts=0)
    return run, {"sod_error_l1": abs(run.state.component(DENSITY) - exact).integral()}


# With this k, half of the fuel burns within a unit of length behind the shock.
EXPLOSIVE = Gas(gamma=1.2, heat=50, activation=20, k=16.44)


def detonation():
    """Hot gas at one end sets it off. Its speed is the rate at which fuel then burns, per unit of fresh density."""
    gas, mesh = EXPLOSIVE, amrmg.Hierarchy([0], [200], [200])
    run = start(gas, mesh, lambda x: (np.where(x < 4, 2, 1), 1.0 * (x > 4), np.where(x < 4, 80, 1), 0))
    first, fuel = run.state.integral(), []
    for until in (18, 28):
        advance(gas, run, until)
        fuel.append(run.state.integral()[FUEL])
    release = (gas.gamma**2 - 1) * gas.heat / 2
    return run, {
        "speed": (fuel[0] - fuel[1]) / 10,
        "chapman_jouguet": math.sqrt(gas.gamma + release) + math.sqrt(release),
        "energy_change": run.state.integral()[ENERGY] / first[ENERGY] - 1,
    }


def cells():
    """In two dimensions the front is unstable, and breaks into cells."""

    def slanted(x, y):
        is_hot = x < 4 + y / 6
        return np.where(is_hot, 2, 1), 1.0 * ~is_hot, np.where(is_hot, 80, 1), 0, 0

    run = start(EXPLOSIVE, amrmg.Hierarchy([0, 0], [160, 24], [160, 24]), slanted, most_change=0.2)
    advance(EXPLOSIVE, run, 20)
    return run


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", metavar="FILE", help="also run a 2D detonation, and save its end there")
    file = parser.parse_args().cells
    (tube, of_tube), (_, of_detonation) = shock_tube(), detonation()
    if file:
        run = cells()
        amrmg.save(file, {"state": run.state}, time=run.time)
    if tube.mesh.comm.rank == 0:
        print(json.dumps(of_tube | of_detonation))
