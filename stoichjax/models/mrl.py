"""The model of Phan, Elser and Kuang, in which limits act together and there is no kink."""

import dataclasses
from collections.abc import Mapping, Sequence

from jax import Array

from stoichjax.core.declarations import parameter
from stoichjax.core.model import Model
from stoichjax.core.switches import ratio
from stoichjax.models.aquatic import CARBON, GRAZER, PHOSPHORUS, PRODUCER, QUOTA, RATE


class MRL(Model):
    """A producer limited by light and phosphorus at once, and a grazer that allocates its intake."""

    name = "mrl"
    source = "Phan, Elser and Kuang (2023), as in Kuang (2023)"
    time_unit = "day"
    states = (dataclasses.replace(PRODUCER, initial=0.2), GRAZER)

    mu: float = parameter(1.2, RATE, "twice the growth of a sparse producer", ours=True)
    K: float = parameter(1.0, CARBON, "light-set capacity", positive=True, ours=True)
    P: float = parameter(0.025, PHOSPHORUS, "total phosphorus", positive=True, ours=True)
    theta: float = parameter(0.03, QUOTA, "grazer P:C", positive=True, ours=True)
    q: float = parameter(0.0038, QUOTA, "least producer P:C", positive=True, ours=True)
    c: float = parameter(0.81, RATE, "maximal ingestion", ours=True)
    k: float = parameter(0.25, CARBON, "half saturation", positive=True, ours=True)
    a: float = parameter(30.0, "", "maximal allocation ratio", ours=True)
    m: float = parameter(1000.0, "mg C/mg P", "saturation of the allocation", positive=True, ours=True)
    d: float = parameter(0.15, RATE, "grazer loss", ours=True)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y = state
        p = self.P - self.theta * y
        A = 1 - x / self.K
        B = 1 - self.q * x / p
        f = self.c * x / (self.k + x)
        return (
            self.mu * x * ratio(A * B, A + B) - f * y,
            (self.a * p * f / (self.theta * ((self.a + 1) * x + self.m * p)) - self.d) * y,
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        x, y = state
        p = self.P - self.theta * y
        return {"p": p, "Q": p / x, "C:P": x / p}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        x, y = state
        return {"K - x": self.K - x, "P - q*x - theta*y": self.P - self.q * x - self.theta * y}
