"""Predator-prey models without stoichiometry, as baselines."""

import math
from collections.abc import Sequence

from jax import Array

from stoichjax.core.declarations import State, parameter
from stoichjax.core.model import Model


class LotkaVolterra(Model):
    """Prey and predator, with neutral cycles only."""

    name = "lotka_volterra"
    source = "Lotka and Volterra; defaults rounded from a fit to the lynx and hare pelts of 1900-1920"
    time_unit = "year"
    states = (State("x", 30.0, "", "prey", population=True), State("y", 4.0, "", "predator", population=True))

    alpha: float = parameter(0.55, "1/year", "prey growth", ours=True)
    beta: float = parameter(0.028, "1/year", "prey loss per predator", ours=True)
    gamma: float = parameter(0.8, "1/year", "predator loss", ours=True)
    delta: float = parameter(0.024, "1/year", "predator gain per prey", ours=True)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y = state
        return (self.alpha - self.beta * y) * x, (self.delta * x - self.gamma) * y


class RosenzweigMacArthur(Model):
    """Self-limited prey and a predator that saturates."""

    name = "rosenzweig_macarthur"
    source = "Rosenzweig and MacArthur, as in Zimmermann (2006)"
    cited_starts = ("x", "y")
    states = (State("x", 1.0, "", "prey", population=True), State("y", 1.0, "", "predator", population=True))

    r: float = parameter(0.15, "", "prey growth", range=(-math.inf, math.inf))
    b: float = parameter(0.05, "", "self-limitation")
    k: float = parameter(1.0, "", "attack rate")
    k2: float = parameter(2.0, "", "saturation")
    e: float = parameter(0.8, "", "efficiency", range=(0, 1))
    d: float = parameter(0.25, "", "predator loss")

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y = state
        f = self.k * x / (1 + self.k2 * x)
        return (self.r - self.b * x) * x - f * y, (self.e * f - self.d) * y
