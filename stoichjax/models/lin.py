"""The models of Lin, Peckham, Stech and Pastor."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from jax import Array

from stoichjax.core.declarations import State, parameter
from stoichjax.core.model import Model


class _Lin(Model):
    source = "Lin, Peckham, Stech and Pastor (2009)"

    alpha: float = parameter(2.75, "", "maximal grazing")
    h: float = parameter(0.75, "", "half saturation", positive=True)
    gamma: float = parameter(0.1, "", "maximal efficiency", range=(0, 1))
    q: float = parameter(0.05, "", "consumer nutrient:carbon", positive=True)
    d_C: float = parameter(0.17, "", "consumer death")
    N_T: float = parameter(0.1, "", "total nutrient")

    def region(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"M": self.derived(state)["M"]}


class Lin(_Lin):
    """A producer with a variable quota, and a consumer that poor food limits."""

    name = "lin"
    cited_starts = ("P", "C", "Q")
    states: ClassVar[tuple[State, ...]] = (
        State("P", 2.0, "", "producer carbon", population=True),
        State("C", 1.0, "", "consumer carbon", population=True),
        State("Q", 0.02, "", "producer nutrient:carbon", quota_of="P"),
    )

    b: float = parameter(2.0, "", "producer growth")
    lam: float = parameter(0.5, "", "self-limitation")
    d_P: float = parameter(0.05, "", "producer death")
    beta: float = parameter(0.3, "", "uptake")

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        P, C, Q = state
        M = self.N_T - self.q * C - Q * P
        g = self.b - self.lam * P
        k = self.alpha / (self.h + P)
        efficiency = self.minimum("food", H=self.gamma, L=Q / self.q)
        return (g - self.d_P - k * C) * P, (efficiency * k * P - self.d_C) * C, (self.beta * M - Q) * g

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        P, C, Q = state
        return {"M": self.N_T - self.q * C - Q * P, "C:P": 1 / Q}


class _TwoProducers(_Lin):
    b1: float = parameter(2.0, "", "growth of producer 1")
    b2: float = parameter(1.9, "", "growth of producer 2")
    lam11: float = parameter(0.5, "", "self-limitation of producer 1")
    lam12: float = parameter(0.2, "", "effect of producer 2 on 1")
    lam21: float = parameter(0.2, "", "effect of producer 1 on 2")
    lam22: float = parameter(0.5, "", "self-limitation of producer 2")
    d_P1: float = parameter(0.05, "", "death of producer 1")
    d_P2: float = parameter(0.05, "", "death of producer 2")
    beta1: float = parameter(0.3, "", "uptake of producer 1")
    beta2: float = parameter(0.3, "", "uptake of producer 2")

    def _carbon(self, P1: Array, P2: Array, C: Array, N: Array) -> tuple[tuple[Array, ...], Array, Array, Array]:
        """The carbon rates, with each producer's growth and their loss to grazing, all three per head."""
        Z = P1 + P2
        k = self.alpha / (self.h + Z)
        food = self.minimum("food", H=self.gamma * Z, L=N / self.q)
        g1 = self.b1 - self.minimum("growth1", growing1=self.lam11 * P1 + self.lam12 * P2, stalled1=self.b1)
        g2 = self.b2 - self.minimum("growth2", growing2=self.lam21 * P1 + self.lam22 * P2, stalled2=self.b2)
        carbon = (g1 - self.d_P1 - k * C) * P1, (g2 - self.d_P2 - k * C) * P2, (food * k - self.d_C) * C
        return carbon, g1, g2, k * C

    def _derived(self, Z: Array, C: Array, N: Array) -> dict[str, Array]:
        return {"M": self.N_T - self.q * C - N, "Z": Z, "C:P": Z / N}


_CARBON = (
    State("P1", 2.0, "", "carbon of producer 1", population=True),
    State("P2", 1.0, "", "carbon of producer 2", population=True),
    State("C", 1.0, "", "consumer carbon", population=True),
)


class LinTwoProducers(_TwoProducers):
    """Two competing producers and one consumer."""

    name = "lin_two_producers"
    states = (*_CARBON, *(State(f"Q{i}", 0.005, "", f"quota of producer {i}", quota_of=f"P{i}") for i in (1, 2)))

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        P1, P2, C, Q1, Q2 = state
        N = Q1 * P1 + Q2 * P2
        M = self.N_T - self.q * C - N
        carbon, g1, g2, _ = self._carbon(P1, P2, C, N)
        return *carbon, (self.beta1 * M - Q1) * g1, (self.beta2 * M - Q2) * g2

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        P1, P2, C, Q1, Q2 = state
        return self._derived(P1 + P2, C, Q1 * P1 + Q2 * P2)


class LinTwoProducersNutrient(_TwoProducers):
    """lin_two_producers with each producer's nutrient, Ni = Qi*Pi, in place of its quota."""

    name = "lin_two_producers_nutrient"
    states = (
        *_CARBON,
        State("N1", 0.01, "", "nutrient in producer 1", pool_of="P1"),
        State("N2", 0.005, "", "nutrient in producer 2", pool_of="P2"),
    )

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        P1, P2, C, N1, N2 = state
        M = self.N_T - self.q * C - N1 - N2
        carbon, g1, g2, grazing = self._carbon(P1, P2, C, N1 + N2)
        return (
            *carbon,
            self.beta1 * M * g1 * P1 - (grazing + self.d_P1) * N1,
            self.beta2 * M * g2 * P2 - (grazing + self.d_P2) * N2,
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        P1, P2, C, N1, N2 = state
        return self._derived(P1 + P2, C, N1 + N2)
