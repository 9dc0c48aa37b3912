"""The models of Kuang, Huisman and Elser, with Droop growth."""

from collections.abc import Mapping, Sequence

from jax import Array

from stoichjax.core.declarations import State, parameter
from stoichjax.core.model import Model
from stoichjax.models.aquatic import CARBON, GRAZER, PHOSPHORUS, PRODUCER, QUOTA, RATE


class _Droop(Model):
    source = "Kuang, Huisman and Elser (2004), as in Kuang (2023)"
    time_unit = "day"

    mu_m: float = parameter(1.2, RATE, "maximal producer growth", positive=True, ours=True)
    D: float = parameter(0.0, RATE, "producer death", ours=True)
    alpha: float = parameter(10.0, "l/mg C/day", "uptake", ours=True)
    P_t: float = parameter(0.025, PHOSPHORUS, "total phosphorus", ours=True)
    theta: float = parameter(0.03, QUOTA, "grazer P:C", positive=True, ours=True)
    q: float = parameter(0.0038, QUOTA, "least producer P:C", positive=True, ours=True)
    c: float = parameter(0.81, RATE, "maximal ingestion", ours=True)
    a: float = parameter(0.25, CARBON, "half saturation", positive=True, ours=True)
    e: float = parameter(0.8, "", "maximal efficiency", range=(0, 1), ours=True)
    d: float = parameter(0.25, RATE, "grazer loss", ours=True)

    def _quota(self, state: Sequence[Array]) -> Array:
        return state[2]

    def _grazing(self, x: Array, y: Array, Q: Array) -> tuple[Array, Array]:
        """The producer's loss and the grazer's rate."""
        f = self.c * x / (self.a + x)
        return f * y, (self.e * self.minimum("food", quantity=1.0, quality=Q / self.theta) * f - self.d) * y

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        Q = self._quota(state)
        return {"free": self.P_t - Q * state[0] - self.theta * state[1], "C:P": 1 / Q}


class KHEDroop(_Droop):
    """A producer with a variable quota and no light limit, and its grazer."""

    name = "khe_droop"
    states = (PRODUCER, GRAZER, State("Q", 0.02, QUOTA, "producer P:C", quota_of="x"))

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y, Q = state
        eaten, grazer = self._grazing(x, y, Q)
        return (
            (self.mu_m * (1 - self.q / Q) - self.D) * x - eaten,
            grazer,
            self.alpha * (self.P_t - Q * x - self.theta * y) - self.mu_m * (Q - self.q),
        )


class KHE(_Droop):
    """khe_droop with the quota at rest, and a light limit."""

    name = "khe"
    states = (PRODUCER, GRAZER)

    K: float = parameter(0.75, CARBON, "light-set capacity", positive=True, ours=True)

    def _quota(self, state: Sequence[Array]) -> Array:
        x, y = state
        return (self.alpha * (self.P_t - self.theta * y) + self.mu_m * self.q) / (self.alpha * x + self.mu_m)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y = state
        Q = self._quota(state)
        b = self.mu_m - self.D
        limit = self.maximum("growth", light=b * x / self.K, nutrient=self.mu_m * self.q / Q)
        eaten, grazer = self._grazing(x, y, Q)
        return (b - limit) * x - eaten, grazer

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"Q": self._quota(state), **super().derived(state)}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"Q": self._quota(state)}
