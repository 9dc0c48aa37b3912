"""Zimmermann's open system, in which both populations excrete what they cannot use."""

import dataclasses
from collections.abc import Mapping, Sequence

from jax import Array

from stoichjax.core.declarations import State, parameter
from stoichjax.core.model import Model


def elimination(
    model: Model, state: Sequence[Array], targets: Sequence[float], speeds: Sequence[float]
) -> tuple[Array, ...]:
    """X1 to X4: the carbon that producer and consumer shed when poor, and the phosphorus they shed when rich."""
    P, C, p, c = state
    consumer, least, most = targets
    m1, m2, m3, m4 = speeds
    supported = model.minimum("shortage", producer_not_poor=P, producer_poor=p / least)
    held = model.minimum("surplus", producer_not_rich=p, producer_rich=most * P)
    body = model.minimum("consumer", consumer_rich=C, consumer_poor=c / consumer)
    return m1 * (P - supported), m2 * (C - body), m3 * (p - held), m4 * (c - consumer * body)


def ratios(model: Model, state: Sequence[Array]) -> dict[str, Array]:
    """The nutrient ratios of producer and consumer, whatever the order of the states."""
    P, C, p, c = (state[model.state_names.index(name)] for name in "PCpc")
    return {"p/P": p / P, "c/C": c / C, "C:P": P / p}


def pools(order: str, *initial: float) -> tuple[State, ...]:
    """The states named by the letters of `order`."""
    known = (
        State("P", 0, "", "producer carbon", population=True),
        State("C", 0, "", "consumer carbon", population=True),
        State("S", 0, "", "sediment carbon"),
        State("p", 0, "", "producer phosphorus", pool_of="P"),
        State("c", 0, "", "consumer phosphorus", pool_of="C"),
        State("s", 0, "", "sediment phosphorus"),
    )
    named = {state.name: state for state in known}
    return tuple(dataclasses.replace(named[name], initial=value) for name, value in zip(order, initial, strict=True))


class _Zimmermann(Model):
    source = "Zimmermann (2006)"
    cited_starts = ("P", "C", "p", "c", "s")

    r: float = parameter(0.5, "", "producer growth")
    b: float = parameter(0.05, "", "self-limitation")
    k: float = parameter(1.0, "", "attack rate")
    k2: float = parameter(2.0, "", "saturation")
    e1: float = parameter(0.8, "", "efficiency", range=(0, 1))
    d1: float = parameter(0.1, "", "producer death")
    d2: float = parameter(0.15, "", "consumer death")
    d3: float = parameter(0.1, "", "consumer export")
    d4: float = parameter(0.3, "", "sediment export")
    mu: float = parameter(0.2, "", "uptake")
    IN: float = parameter(0.01, "", "phosphorus input")
    m1: float = parameter(1.0, "", "carbon excretion of a poor producer")
    m2: float = parameter(1.0, "", "carbon excretion of a poor consumer")
    m3: float = parameter(1.0, "", "phosphorus excretion of a rich producer")
    m4: float = parameter(1.0, "", "phosphorus excretion of a rich consumer")
    theta1: float = parameter(0.031, "", "consumer target P:C", positive=True)
    theta3: float = parameter(0.0038, "", "least producer target P:C", positive=True)
    theta4: float = parameter(0.05, "", "greatest producer target P:C", positive=True)

    def _rates(self, P: Array, C: Array, S: Array | float, p: Array, c: Array, s: Array) -> tuple[Array, ...]:
        G = self.k * C / (1 + self.k2 * P)
        X1, X2, X3, X4 = elimination(
            self, (P, C, p, c), (self.theta1, self.theta3, self.theta4), (self.m1, self.m2, self.m3, self.m4)
        )
        return (
            (self.r - self.b * P - G - self.d1) * P - X1,
            self.e1 * G * P - (self.d2 + self.d3) * C - X2,
            self.d1 * P + self.d2 * C - self.d4 * S + (1 - self.e1) * G * P + X1 + X2,
            self.mu * P * s - (self.d1 + G) * p - X3,
            self.e1 * G * p - (self.d2 + self.d3) * c - X4,
            self.IN + self.d1 * p + self.d2 * c - (self.d4 + self.mu * P) * s + (1 - self.e1) * G * p + X3 + X4,
        )

    def derived(self, state: Sequence[Array]) -> Mapping[str, Array]:
        return ratios(self, state)


class Zimmermann(_Zimmermann):
    """Carbon and phosphorus in producer, consumer and sediment."""

    name = "zimmermann"
    states = pools("PCSpcs", 0.5, 0.25, 1.0, 1.0, 1.0, 1.0)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        return self._rates(*state)


class Zimmermann5D(_Zimmermann):
    """zimmermann without sediment carbon, which feeds back on nothing."""

    name = "zimmermann_5d"
    states = pools("PCpcs", 0.5, 0.25, 1.0, 1.0, 1.0)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        P, C, p, c, s = state
        dP, dC, _, dp, dc, ds = self._rates(P, C, 0.0, p, c, s)
        return dP, dC, dp, dc, ds
