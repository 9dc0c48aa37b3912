"""Rotifers with eggs and juveniles, on algae in a nitrogen-limited chemostat."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from stoichjax.core.declarations import State, parameter
from stoichjax.core.model import Model
from stoichjax.models.aquatic import RATE

_NITROGEN = "umol N/l"
_CELLS = "1e6 cells/ml"
_ANIMALS = "1/ml"


def _saturation(food: Array, half: float, steepness: float) -> Array:
    """Hill's function, which is Holling's type II for a steepness of 0, and type III for 1."""
    relative = (food / half) ** (1 + steepness)
    return relative / (1 + relative)


class RotiferChemostat(Model):
    """Nitrogen, algae, and the eggs, juveniles and adults of a rotifer."""

    name = "rotifer_chemostat"
    source = "Our own, for the chemostats of Blasius, Rudolf, Weithoff, Gaedke and Fussmann (2020)"
    time_unit = "day"
    # No stage can die out alone, so eggs and juveniles are pools of the adults.
    _staged = ("B",)
    states: ClassVar[tuple[State, ...]] = (
        State("N", 40.0, _NITROGEN, "dissolved nitrogen"),
        State("A", 0.5, _CELLS, "algae", population=True),
        State("B", 10.0, _ANIMALS, "adults", population=True),
        State("E", 5.0, _ANIMALS, "eggs", pool_of="B"),
        State("J", 5.0, _ANIMALS, "juveniles", pool_of="B"),
    )

    D: float = parameter(0.55, RATE, "dilution", ours=True)
    N_in: float = parameter(80.0, _NITROGEN, "nitrogen in the medium", ours=True)
    r: float = parameter(2.2, RATE, "maximal algal growth", ours=True)
    k_N: float = parameter(4.3, _NITROGEN, "half saturation of algae", positive=True, ours=True)
    q: float = parameter(28.0, "fmol N/cell", "nitrogen in an algal cell", ours=True)
    g: float = parameter(0.7, "1e6 cells/day", "maximal ingestion of an adult", ours=True)
    k_A: float = parameter(2.0, _CELLS, "half saturation of ingestion", positive=True, ours=True)
    h_A: float = parameter(0.7, "", "steepness of ingestion: 0 for type II, and 1 for type III", ours=True)
    w: float = parameter(0.2, "", "ingestion of a juvenile, as a share of an adult's", range=(0, 1), ours=True)
    b: float = parameter(8.0, RATE, "maximal egg laying", ours=True)
    k_E: float = parameter(0.57, _CELLS, "half saturation of egg laying", positive=True, ours=True)
    h_E: float = parameter(3.0, "", "steepness of egg laying, likewise", ours=True)
    hatch: float = parameter(2.3, RATE, "hatching", ours=True)
    mature: float = parameter(0.4, RATE, "maturation", ours=True)
    m: float = parameter(0.15, RATE, "death of juveniles and adults", ours=True)

    def _food(self, state: Sequence[Array]) -> Array:
        """The density of algae that the laying of eggs responds to."""
        return state[1]

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        N, A, B, E, J = state[:5]
        growth = self.r * N / (self.k_N + N)
        ingestion = self.g * _saturation(A, self.k_A, self.h_A)
        laying = self.b * _saturation(self._food(state), self.k_E, self.h_E)
        return (
            self.D * (self.N_in - N) - self.q * growth * A,
            (growth - self.D) * A - ingestion * (B + self.w * J),
            self.mature * J - (self.m + self.D) * B,
            laying * B - (self.hatch + self.D) * E,
            self.hatch * E - (self.mature + self.m + self.D) * J,
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        _, A, B, E, J = state[:5]
        return {"algae": A, "rotifers": J + B, "eggs": E, "egg_ratio": E / (J + B)}


class RotiferChemostatPatchy(RotiferChemostat):
    """rotifer_chemostat whose samples stray from the vessel's mean for days, under process noise on u_A and u_R."""

    name = "rotifer_chemostat_patchy"
    states = (
        *RotiferChemostat.states,
        State("u_A", 0.0, "", "log of the algae in a sample over their mean", signed=True),
        State("u_R", 0.0, "", "log of the rotifers and eggs in a sample over their mean", signed=True),
    )

    tau_A: float = parameter(1.2, "day", "time in which u_A fades", positive=True, ours=True)
    tau_R: float = parameter(2.0, "day", "time in which u_R fades", positive=True, ours=True)
    felt: float = parameter(0.45, "", "share of u_A that egg laying responds to", range=(0, 1), ours=True)

    def _food(self, state: Sequence[Array]) -> Array:
        return state[1] * jnp.exp(self.felt * state[5])

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        u_A, u_R = state[5:]
        return *super().rates(state), -u_A / self.tau_A, -u_R / self.tau_R

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        u_A, u_R = state[5:]
        mean = super().derived(state)
        strays = {"algae": u_A, "rotifers": u_R, "eggs": u_R}
        return {**mean, **{name: mean[name] * jnp.exp(u) for name, u in strays.items()}}
