"""Two Daphnia species on one alga."""

from collections.abc import Mapping, Sequence

from jax import Array

from stoichjax.core.declarations import parameter
from stoichjax.core.model import Model
from stoichjax.core.switches import ratio
from stoichjax.models.aquatic import CARBON, PHOSPHORUS, PRODUCER, PRODUCER_PHOSPHORUS, QUOTA, RATE, grazers


class DaphniaCompetition(Model):
    """Two grazers that persist chaotically, at defaults that describe no real Daphnia."""

    name = "daphnia_competition"
    source = "Wang, Dunning, Elser and Kuang (2009), as in Kuang (2023)"
    time_unit = "day"
    states = (PRODUCER, *grazers(0.1), PRODUCER_PHOSPHORUS)

    r: float = parameter(0.93, RATE, "producer growth", ours=True)
    K: float = parameter(35.0, CARBON, "light-set capacity", positive=True)
    T: float = parameter(0.036, PHOSPHORUS, "total phosphorus", ours=True)
    q: float = parameter(0.004, QUOTA, "least producer P:C", positive=True, ours=True)
    d: float = parameter(0.05, RATE, "producer phosphorus loss", ours=True)
    c_hat: float = parameter(0.2, "mg P/mg C/day", "maximal uptake", ours=True)
    a_hat: float = parameter(0.008, PHOSPHORUS, "uptake half saturation", positive=True, ours=True)
    c1: float = parameter(0.82, RATE, "maximal ingestion of grazer 1", ours=True)
    c2: float = parameter(0.33, RATE, "maximal ingestion of grazer 2", ours=True)
    a1: float = parameter(0.08, CARBON, "half saturation of grazer 1", positive=True, ours=True)
    a2: float = parameter(0.72, CARBON, "half saturation of grazer 2", positive=True, ours=True)
    e1: float = parameter(0.74, "", "maximal efficiency of grazer 1", range=(0, 1), ours=True)
    e2: float = parameter(0.8, "", "maximal efficiency of grazer 2", range=(0, 1), ours=True)
    d1: float = parameter(0.16, RATE, "loss of grazer 1", ours=True)
    d2: float = parameter(0.047, RATE, "loss of grazer 2", ours=True)
    theta1: float = parameter(0.04, QUOTA, "P:C of grazer 1", positive=True, ours=True)
    theta2: float = parameter(0.015, QUOTA, "P:C of grazer 2", positive=True, ours=True)

    def _free(self, state: Sequence[Array]) -> Array:
        _, y1, y2, p = state
        return self.T - p - self.theta1 * y1 - self.theta2 * y2

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y1, y2, p = state
        P = self._free(state)
        k1 = self.c1 / (self.a1 + x)
        k2 = self.c2 / (self.a2 + x)
        grazing = k1 * y1 + k2 * y2
        capacity = self.minimum("growth", light=self.K, nutrient=p / self.q)
        food1 = self.minimum("food1", quantity1=x, quality1=p / self.theta1)
        food2 = self.minimum("food2", quantity2=x, quality2=p / self.theta2)
        return (
            (self.r * (1 - ratio(x, capacity)) - grazing) * x,
            (self.e1 * food1 * k1 - self.d1) * y1,
            (self.e2 * food2 * k2 - self.d2) * y2,
            self.c_hat * P / (self.a_hat + P) * x - (grazing + self.d) * p,
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"free": self._free(state), "Q": state[3] / state[0], "C:P": state[0] / state[3]}

    def region(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"free": self._free(state)}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"a_hat + free phosphorus": self.a_hat + self._free(state)}
