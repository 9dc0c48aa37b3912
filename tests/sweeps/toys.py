"""Users' models whose attractors are known in closed form or from the literature."""

import math

import jax.numpy as jnp

import stoichjax as sj

ANY = (-math.inf, math.inf)
UNRESOLVED, EQUILIBRIUM, CYCLE, APERIODIC, FAILED = range(5)


class Polar(sj.Model):
    """With (log x, log y) = r (cos a, sin a): r' = r (mu + c r^2 - e r^4) and a' = omega - s r sin a.

    The invader w feels x and itself. Where a turns evenly, log x averages zero, so w invades just when g > 0, and its
    mean is then g / crowding.
    """

    states = (
        sj.State("x", 1.5, population=True),
        sj.State("y", 1.0, population=True),
        sj.State("w", 0.5, population=True),
    )
    mu: float = sj.parameter(1.0, range=ANY)
    c: float = sj.parameter(-1.0, range=ANY)
    e: float = sj.parameter(0.0)
    omega: float = sj.parameter(1.0)
    s: float = sj.parameter(0.0)
    g: float = sj.parameter(0.5, range=ANY)
    k: float = sj.parameter(0.0)
    crowding: float = sj.parameter(1.0)

    def rates(self, state):
        x, y, w = state
        u, v = jnp.log(x), jnp.log(y)
        square = u**2 + v**2
        grow, turn = self.mu + self.c * square - self.e * square**2, self.omega - self.s * v
        return (grow * u - turn * v) * x, (grow * v + turn * u) * y, (self.g + self.k * u - self.crowding * w) * w


class Rossler(sj.Model):
    """Rossler's system, which has no populations and goes negative."""

    states = (sj.State("x", 1.0, signed=True), sj.State("y", 1.0, signed=True), sj.State("z", 1.0))
    c: float = sj.parameter(5.7)

    def rates(self, state):
        x, y, z = state
        return -y - z, x + 0.2 * y, 0.2 + z * (x - self.c)


class Twins(sj.Model):
    """Two separate oscillators, of frequencies 1 and omega. The second has radius sqrt(mu), or decays."""

    states = tuple(sj.State(name, 0.5, signed=True) for name in "abcd")
    omega: float = sj.parameter((math.sqrt(5) - 1) / 2)
    mu: float = sj.parameter(1.0, range=ANY)
    pull: float = sj.parameter(1.0)

    def rates(self, state):
        a, b, c, d = state
        first, second = 1 - a**2 - b**2, self.pull * (self.mu - c**2 - d**2)
        return first * a - b, first * b + a, second * c - self.omega * d, second * d + self.omega * c


class MayLeonard(sj.Model):
    """Three competitors. With a + b > 2 and a < 1 each in turn seems to win, for ever longer."""

    states = tuple(sj.State(name, start, population=True) for name, start in zip("xyz", (0.6, 0.3, 0.1), strict=True))
    a: float = sj.parameter(0.8)
    b: float = sj.parameter(1.5, range=ANY)

    def rates(self, state):
        return tuple(state[i] * (1 - state[i] - self.a * state[i - 2] - self.b * state[i - 1]) for i in range(3))


class Chemostat(sj.Model):
    """Phosphate, algae and rotifers in real units. The algae draw the phosphate down to where it turns over thousands
    of times a day, while a cycle takes weeks.
    """

    states = (
        sj.State("P", 1e-6, "mol/l"),
        sj.State("A", 1e8, "cells/l", population=True),
        sj.State("R", 1e3, "1/l", population=True),
    )
    supply: float = sj.parameter(5e-6, "mol/l")
    dilution: float = sj.parameter(0.3, "1/d")

    def rates(self, state):
        P, A, R = state
        growth = 2.0 * P / (1e-9 + P)
        grazing = 1e5 * A / (4e8 + A)
        return (
            self.dilution * (self.supply - P) - 5e-15 * growth * A,
            (growth - self.dilution) * A - grazing * R,
            (1.2e-5 * grazing - self.dilution - 0.05) * R,
        )


def warning_codes(caught):
    """The codes of the package's warnings, among those that `pytest.warns` recorded."""
    return {one.message.args[0].code for one in caught if one.category is sj.StoichjaxWarning}
