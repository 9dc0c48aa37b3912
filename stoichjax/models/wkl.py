"""The models of Wang, Kuang and Loladze, which track free phosphorus."""

from collections.abc import Mapping, Sequence

from jax import Array

from stoichjax.core.declarations import State, parameter
from stoichjax.core.model import Model
from stoichjax.core.switches import ratio
from stoichjax.models.aquatic import CARBON, GRAZER, PHOSPHORUS, PRODUCER, PRODUCER_PHOSPHORUS, QUOTA, RATE


class _WKL(Model):
    source = "Wang, Kuang and Loladze (2008)"
    time_unit = "day"

    r: float = parameter(0.93, RATE, "producer growth")
    K: float = parameter(0.75, CARBON, "light-set capacity", positive=True)
    e_hat: float = parameter(0.74, "", "maximal efficiency", range=(0, 1))
    d_hat: float = parameter(0.22, RATE, "grazer loss")
    d: float = parameter(0.05, RATE, "producer phosphorus loss")
    theta: float = parameter(0.04, QUOTA, "grazer P:C", positive=True)
    q: float = parameter(0.004, QUOTA, "least producer P:C", positive=True)

    def _rates(self, x: Array, y: Array, p: Array, k: Array | float, g: Array) -> tuple[Array, Array, Array]:
        """The rates of x, y and p, given grazing k per grazer and uptake g, both per unit of producer."""
        capacity = self.minimum("growth", light=self.K, nutrient=p / self.q)
        food = self.minimum("food", quantity=x, quality=p / self.theta)
        return (
            (self.r * (1 - ratio(x, capacity)) - k * y) * x,
            (self.e_hat * food * k - self.d_hat) * y,
            g * x - (k * y + self.d) * p,
        )


class _Saturating(_WKL):
    c: float = parameter(0.75, RATE, "maximal ingestion")
    a: float = parameter(0.25, CARBON, "half saturation", positive=True)
    c_hat: float = parameter(0.2, "mg P/mg C/day", "maximal uptake")
    a_hat: float = parameter(0.008, PHOSPHORUS, "uptake half saturation", positive=True)

    def _saturating(self, x: Array, y: Array, p: Array, P: Array) -> tuple[Array, Array, Array]:
        return self._rates(x, y, p, self.c / (self.a + x), self.c_hat * P / (self.a_hat + P))


class WKL(_Saturating):
    """Producer, grazer and producer phosphorus, with saturating uptake and grazing."""

    name = "wkl"
    states = (PRODUCER, GRAZER, PRODUCER_PHOSPHORUS)

    T: float = parameter(0.03, PHOSPHORUS, "total phosphorus")

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y, p = state
        return self._saturating(x, y, p, self.T - p - self.theta * y)

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        x, y, p = state
        return {"free": self.T - p - self.theta * y, "Q": p / x, "C:P": x / p}

    def region(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"free": self.derived(state)["free"]}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"a_hat + free phosphorus": self.a_hat + self.T - state[2] - self.theta * state[1]}


class WKLFull(_Saturating):
    """wkl with free phosphorus as a state. The initial state sets the conserved total."""

    name = "wkl_full"
    states = (PRODUCER, GRAZER, PRODUCER_PHOSPHORUS, State("P", 0.01, PHOSPHORUS, "free phosphorus"))

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y, p, P = state
        dx, dy, dp = self._saturating(x, y, p, P)
        # Uptake, leakage, dead grazers and egested food sum to what p and y do not keep.
        return dx, dy, dp, -dp - self.theta * dy

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        x, y, p, P = state
        return {"total": p + P + self.theta * y, "Q": p / x, "C:P": x / p}


class _Linear(_WKL):
    T: float = parameter(0.03, PHOSPHORUS, "total phosphorus")
    alpha: float = parameter(0.2, "l/mg C/day", "uptake", ours=True)
    beta: float = parameter(0.75, "l/mg C/day", "grazing", ours=True)

    def region(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"free": self.derived(state)["free"]}


class WKLLinear(_Linear):
    """wkl with linear uptake and grazing."""

    name = "wkl_linear"
    states = (PRODUCER, GRAZER, PRODUCER_PHOSPHORUS)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y, p = state
        return self._rates(x, y, p, self.beta, self.alpha * (self.T - p - self.theta * y))

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        x, y, p = state
        return {"free": self.T - p - self.theta * y, "Q": p / x, "C:P": x / p}


class WKLQSS(_Linear):
    """wkl_linear with producer phosphorus at rest."""

    name = "wkl_qss"
    states = (PRODUCER, GRAZER)

    def _quota(self, x: Array, y: Array) -> Array:
        return self.alpha * (self.T - self.theta * y) / (self.alpha * x + self.beta * y + self.d)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        x, y = state
        Q = self._quota(x, y)
        limit = self.maximum("growth", light=x / self.K, nutrient=self.q / Q)
        quality = self.minimum("food", quantity=1.0, quality=Q / self.theta)
        return (self.r * (1 - limit) - self.beta * y) * x, (self.e_hat * quality * self.beta * x - self.d_hat) * y

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        x, y = state
        Q = self._quota(x, y)
        return {"free": self.T - Q * x - self.theta * y, "Q": Q, "C:P": 1 / Q}

    def domain(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return {"T - theta*y": self.T - self.theta * state[1]}
