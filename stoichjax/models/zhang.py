"""Zhang's open systems, with separate carbon and nutrient efficiencies."""

from collections.abc import Mapping, Sequence

from jax import Array

from stoichjax.core.declarations import parameter
from stoichjax.core.model import Model
from stoichjax.models.zimmermann import elimination, pools, ratios


class _Zhang(Model):
    source = "Zhang (2010)"

    b: float = parameter(0.25, "", "producer growth")
    l: float = parameter(0.05, "", "self-limitation")
    m: float = parameter(0.5, "", "maximal grazing")
    h: float = parameter(0.5, "", "half saturation", positive=True)
    e_c: float = parameter(0.8, "", "carbon efficiency", range=(0, 1))
    e_n: float = parameter(0.9, "", "nutrient efficiency", range=(0, 1))
    d_p: float = parameter(0.1, "", "producer death")
    d_c: float = parameter(0.15, "", "consumer death")
    d_e: float = parameter(0.1, "", "consumer export")
    d_s: float = parameter(0.3, "", "sediment export")
    mu: float = parameter(0.2, "", "uptake")
    IN: float = parameter(0.01, "", "nutrient input")
    theta_c: float = parameter(0.031, "", "consumer target P:C", positive=True)


class _Eliminating(_Zhang):
    m1: float = parameter(0.0, "", "carbon elimination of a poor producer")
    m2: float = parameter(10.0, "", "carbon elimination of a poor consumer")
    m3: float = parameter(0.0, "", "nutrient elimination of a rich producer")
    m4: float = parameter(10.0, "", "nutrient elimination of a rich consumer")
    theta3: float = parameter(0.0038, "", "least producer target P:C", positive=True)
    theta4: float = parameter(0.05, "", "greatest producer target P:C", positive=True)

    def _rates(self, P: Array, p: Array, C: Array, c: Array, S: Array | float, s: Array) -> tuple[Array, ...]:
        G = self.m * C / (self.h + P)
        d = self.d_c + self.d_e
        X1, X2, X3, X4 = elimination(
            self, (P, C, p, c), (self.theta_c, self.theta3, self.theta4), (self.m1, self.m2, self.m3, self.m4)
        )
        return (
            (self.b - self.l * P - G - self.d_p) * P - X1,
            self.mu * P * s - (self.d_p + G) * p - X3,
            self.e_c * G * P - d * C - X2,
            self.e_n * G * p - d * c - X4,
            self.d_p * P + self.d_c * C - self.d_s * S + (1 - self.e_c) * G * P + X1 + X2,
            self.IN + self.d_p * p + self.d_c * c - (self.d_s + self.mu * P) * s + (1 - self.e_n) * G * p + X3 + X4,
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return ratios(self, state)


class Zhang(_Eliminating):
    """Carbon and nutrient in producer, consumer and sediment."""

    name = "zhang"
    states = pools("PpCcSs", 0.5, 0.02, 0.25, 0.00775, 1.0, 0.03)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        return self._rates(*state)


class Zhang5D(_Eliminating):
    """zhang without sediment carbon, which feeds back on nothing."""

    name = "zhang_5d"
    states = pools("PpCcs", 0.5, 0.02, 0.25, 0.00775, 0.03)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        P, p, C, c, s = state
        dP, dp, dC, dc, _, ds = self._rates(P, p, C, c, 0.0, s)
        return dP, dp, dC, dc, ds


class Zhang4D(_Zhang):
    """The limit of zhang in which the consumer holds its ratio exactly."""

    name = "zhang_4d"
    states = pools("PCps", 0.5, 0.25, 0.02, 0.03)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        P, C, p, s = state
        G = self.m * C / (self.h + P)
        U = G * self.minimum("food", quantity=self.e_c * P, quality=self.e_n * p / self.theta_c)
        recycled = (self.d_p + G) * p + self.theta_c * (self.d_c * C - U)
        return (
            (self.b - self.l * P - G - self.d_p) * P,
            U - (self.d_c + self.d_e) * C,
            self.mu * P * s - (self.d_p + G) * p,
            self.IN + recycled - (self.d_s + self.mu * P) * s,
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        P, _, p, _ = state
        return {"p/P": p / P, "C:P": P / p}
