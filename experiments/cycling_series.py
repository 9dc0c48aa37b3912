"""Simulated cycling series, each a hard case for the search of a fit. SciPy makes the data, and no study has ranges."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

import stoichjax as sj


class Chemostat(sj.Model):
    """Nitrogen in mol/l, algae in cells/l and rotifers per litre, in hours. No default is in those units."""

    states = (sj.State("N", 1.0), sj.State("A", 1.0, population=True), sj.State("R", 1.0, population=True))
    D: float = sj.parameter(1.0)
    supply: float = sj.parameter(1.0)
    quota: float = sj.parameter(1.0)
    mu: float = sj.parameter(1.0)
    K: float = sj.parameter(1.0, positive=True)
    grazing: float = sj.parameter(1.0)
    half: float = sj.parameter(1.0, positive=True)
    gain: float = sj.parameter(1.0)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        N, A, R = state
        growth = self.mu * N / (self.K + N) * A
        eaten = self.grazing * A / (self.half + A) * R
        return (
            self.D * (self.supply - N) - self.quota * growth,
            growth - eaten - self.D * A,
            self.gain * eaten - self.D * R,
        )


class Ivlev(sj.Model):
    states = (sj.State("P", 1.0, population=True), sj.State("Z", 1.0, population=True))
    r: float = sj.parameter(1.0)
    K: float = sj.parameter(1.0, positive=True)
    g: float = sj.parameter(1.0)
    k: float = sj.parameter(1.0)
    e: float = sj.parameter(0.5, range=(0, 1))
    m: float = sj.parameter(0.1)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        P, Z = state
        eaten = self.g * (1 - jnp.exp(-self.k * P)) * Z
        return self.r * P * (1 - P / self.K) - eaten, self.e * eaten - self.m * Z


class Oscillator(sj.Model):
    """Van der Pol's, whose states take either sign."""

    states = (sj.State("u", 0.0, signed=True), sj.State("w", 0.0, signed=True))
    stiffness: float = sj.parameter(1.0)
    drive: float = sj.parameter(1.0)
    size: float = sj.parameter(1.0, positive=True)

    def rates(self, state: Sequence[Array]) -> Sequence[Array]:
        u, w = state
        return w, self.drive * (1 - (u / self.size) ** 2) * w - self.stiffness * u


class Series(NamedTuple):
    model: sj.Model
    truth: dict[str, float]
    """The free parameters."""
    start: dict[str, float]
    duration: float
    samples: int
    noise: float
    observed: Sequence[str]
    known: dict[str, float] | None = None
    even: bool = True
    """Whether the samples are evenly spaced."""


_RM = {"r": 3.0, "b": 0.015, "k": 0.12, "k2": 0.02, "e": 0.6, "d": 1.4}
SERIES = {
    "rosenzweig": Series(sj.model("rosenzweig_macarthur"), _RM, {"x": 30, "y": 10}, 34, 45, 0.4, "xy", even=False),
    "prey_only": Series(
        sj.model("rosenzweig_macarthur"),
        {name: value for name, value in _RM.items() if name != "e"},
        {"x": 30, "y": 10},
        40,
        80,
        0.15,
        "x",
        known={"e": 0.6},
    ),
    "lotka_volterra": Series(
        sj.model("lotka_volterra"),
        {"alpha": 0.4, "beta": 3e-5, "gamma": 1.1, "delta": 2e-5},
        {"x": 3e4, "y": 5e3},
        90,
        91,
        0.3,
        "xy",
    ),
    "lke": Series(
        sj.model("lke"),
        {"b": 1.6, "K": 0.8, "c": 1.1, "d": 0.33, "a": 0.3, "P": 0.025},
        {"x": 0.5, "y": 0.25},
        200,
        100,
        0.2,
        "xy",
    ),
    "ivlev": Series(
        Ivlev(),
        {"r": 1.2e-5, "K": 4e-9, "g": 1.4e-5, "k": 9e8, "e": 0.4, "m": 3e-6},
        {"P": 2e-9, "Z": 4e-10},
        1.5e7,
        70,
        0.25,
        "PZ",
        even=False,
    ),
    "chemostat": Series(
        Chemostat(),
        {"mu": 0.13, "K": 6e-6, "quota": 5e-14, "grazing": 3e3, "half": 3e8, "gain": 2.5e-5},
        {"N": 4e-5, "A": 3e8, "R": 2e3},
        2000,
        84,
        0.2,
        "AR",
        known={"D": 0.025, "supply": 8e-5},
    ),
    "oscillator": Series(
        Oscillator(), {"stiffness": 900.0, "drive": 20.0, "size": 0.01}, {"u": 0.015, "w": 0.2}, 2.5, 90, 0.2, "u"
    ),
}


def simulated(name: str, seed: int) -> tuple[sj.Study, dict[str, float]]:
    """A study of one simulated series, and the true values of its unknowns."""
    series = SERIES[name]
    rng = np.random.default_rng([seed, 11])
    times = np.linspace(0, series.duration, series.samples)
    if not series.even:
        times[1:] = np.sort(rng.uniform(0, series.duration, series.samples - 1))
    known = series.known or {}
    exact = _solved(series.model.replace(**series.truth, **known).rates, list(series.start.values()), times)

    table = {"time": times}
    options: dict[str, Any] = {"known": known, "noise": {}}
    truth = series.truth | {f"init.{state}": value for state, value in series.start.items()}
    for state, path in zip(series.model.states, exact, strict=True):
        if state.name in series.observed:
            scale = truth[f"noise.{state.name}"] = series.noise * (path.std() if state.signed else 1.0)
            errors = rng.normal(0, scale, len(times))
            table[state.name] = path + errors if state.signed else path * np.exp(errors)
            options["noise"][state.name] = "normal" if state.signed else "lognormal"
    hidden = [f"init.{state}" for state in series.start if state not in series.observed]
    return sj.Study(series.model, sj.read_table(table), free=[*series.truth, *hidden], **options), truth


def _solved(rates: Callable, start: Sequence[float], times: np.ndarray) -> np.ndarray:
    compiled = jax.jit(lambda y: jnp.stack(rates(tuple(y))))
    span = (times[0], times[-1])
    return solve_ivp(lambda _, y: compiled(y), span, start, "LSODA", times, rtol=1e-9, atol=1e-14 * np.abs(start)).y
