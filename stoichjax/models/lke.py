"""The model of Loladze, Kuang and Elser, and its form with two grazers."""

from collections.abc import Mapping, Sequence

from jax import Array

from stoichjax.core.declarations import parameter
from stoichjax.core.model import Model
from stoichjax.core.switches import ratio
from stoichjax.models.aquatic import CARBON, GRAZER, PHOSPHORUS, PRODUCER, QUOTA, RATE, grazers


class LKE(Model):
    """A producer and a grazer that share a fixed amount of phosphorus."""

    name = "lke"
    source = "Loladze, Kuang and Elser (2000); defaults as quoted by others, not checked against its table"
    time_unit = "day"
    states = (PRODUCER, GRAZER)

    b: float = parameter(1.2, RATE, "producer growth")
    K: float = parameter(0.75, CARBON, "light-set capacity", positive=True)
    P: float = parameter(0.025, PHOSPHORUS, "total phosphorus", positive=True)
    theta: float = parameter(0.03, QUOTA, "grazer P:C", positive=True)
    q: float = parameter(0.0038, QUOTA, "least producer P:C", positive=True)
    c: float = parameter(0.81, RATE, "maximal ingestion")
    a: float = parameter(0.25, CARBON, "half saturation", positive=True)
    e: float = parameter(0.8, "", "maximal efficiency", range=(0, 1))
    d: float = parameter(0.25, RATE, "grazer loss")

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y = state
        p = self.P - self.theta * y
        k = self.c / (self.a + x)
        capacity = self.minimum("growth", light=self.K, nutrient=p / self.q)
        food = self.minimum("food", quantity=x, quality=p / self.theta)
        return (self.b * (1 - ratio(x, capacity)) - k * y) * x, (self.e * food * k - self.d) * y

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        x, y = state
        p = self.P - self.theta * y
        return {"p": p, "Q": p / x, "C:P": x / p}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"P - theta*y": self.P - self.theta * state[1]}


class LKETwoGrazers(Model):
    """Two grazers that can coexist on one producer when its quality limits one of them."""

    name = "lke_two_grazers"
    source = "Loladze et al. (2004); defaults from Kuang (2023)"
    time_unit = "day"
    states = (PRODUCER, *grazers(0.25))

    r: float = parameter(1.4, RATE, "producer growth")
    K: float = parameter(0.5, CARBON, "light-set capacity", positive=True, ours=True)
    P: float = parameter(0.036, PHOSPHORUS, "total phosphorus", positive=True)
    q: float = parameter(0.003, QUOTA, "least producer P:C", positive=True)
    s1: float = parameter(0.038, QUOTA, "P:C of grazer 1", positive=True)
    s2: float = parameter(0.025, QUOTA, "P:C of grazer 2", positive=True)
    c1: float = parameter(0.63, RATE, "maximal ingestion of grazer 1")
    c2: float = parameter(0.6, RATE, "maximal ingestion of grazer 2")
    a1: float = parameter(0.45, CARBON, "half saturation of grazer 1", positive=True)
    a2: float = parameter(0.36, CARBON, "half saturation of grazer 2", positive=True)
    e1: float = parameter(0.85, "", "maximal efficiency of grazer 1", range=(0, 1))
    e2: float = parameter(0.8, "", "maximal efficiency of grazer 2", range=(0, 1))
    d1: float = parameter(0.1, RATE, "loss of grazer 1")
    d2: float = parameter(0.12, RATE, "loss of grazer 2")

    def _producer_phosphorus(self, state: Sequence[Array]) -> Array:
        return self.P - self.s1 * state[1] - self.s2 * state[2]

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y1, y2 = state
        p = self._producer_phosphorus(state)
        k1 = self.c1 / (self.a1 + x)
        k2 = self.c2 / (self.a2 + x)
        capacity = self.minimum("growth", light=self.K, nutrient=p / self.q)
        food1 = self.minimum("food1", quantity1=x, quality1=p / self.s1)
        food2 = self.minimum("food2", quantity2=x, quality2=p / self.s2)
        return (
            (self.r * (1 - ratio(x, capacity)) - k1 * y1 - k2 * y2) * x,
            (self.e1 * food1 * k1 - self.d1) * y1,
            (self.e2 * food2 * k2 - self.d2) * y2,
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        p = self._producer_phosphorus(state)
        return {"p": p, "Q": p / state[0], "C:P": state[0] / p}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"P - s1*y1 - s2*y2": self._producer_phosphorus(state)}
