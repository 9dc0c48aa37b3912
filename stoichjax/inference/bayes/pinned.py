"""Starts that a measurement at their own time pins down, the more tightly the smaller its noise is.

With process noise to explain the later samples, the measurement noise may well be near zero. Such a start and that
noise then form a funnel, as a jar effect and its spread do. Its shape is known, so the sampler's coordinates undo it
and a surrogate need not learn it. The shape only has to be roughly right, since neither use changes the posterior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stoichjax.core.arrays import AnyArray
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import is_unknown
from stoichjax.inference.study.unknowns import Position


class PinnedStarts(NamedTuple):
    """The measurement says that `x[own]` is normal around `measured`, with the deviation `width * exp(x[noise])`."""

    own: Int[np.ndarray, " start"]
    noise: Int[np.ndarray, " start"]
    measured: Float[np.ndarray, " start"]
    width: Float[np.ndarray, " start"]

    @classmethod
    def none(cls) -> "PinnedStarts":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))

    @classmethod
    def of(cls, study: CompiledStudy, low: Position, high: Position) -> "PinnedStarts":
        """Those whose measurement lies between these bounds of x. Counts pin nothing, as they always scatter."""
        coordinates = study.coordinates
        found = {}
        for channel, row in study.samples_at_starts() if study.process else ():
            kinds = ("init", "noise", "factor")
            own, noise, factor = (study.sources[f"{kind}.{channel.name}"][channel.series[row]] for kind in kinds)
            if channel.noise.counts or is_unknown(factor) or not coordinates.log[noise]:
                continue
            factor = study.with_constants(coordinates.guess)[factor]
            state = np.full(len(low), factor * channel.value[row])
            with np.errstate(all="ignore"):
                measured = coordinates.of(state)[own]
            if low[own] < measured < high[own]:
                deviation = channel.error[row] * (state[own] if channel.noise.logarithmic else factor)
                found[own] = (own, noise, measured, deviation / coordinates.slopes(state)[own])
        return cls._make(map(np.array, zip(*found.values(), strict=True))) if found else cls.none()

    def deviations(self, x: Float[AnyArray, "*point unknown"]) -> Float[Array, "*point start"]:
        return self.width * jnp.exp(x[..., self.noise])

    def log_density(self, x: Float[AnyArray, "*point unknown"]) -> Float[Array, " *point"]:
        """Up to a constant."""
        scores = (x[..., self.own] - self.measured) / self.deviations(x)
        return -jnp.sum(scores**2 / 2 + x[..., self.noise], axis=-1)

    def taken_from(self, point: Evaluation) -> Evaluation:
        """What is left of an evaluation without `log_density`."""
        x = point.x
        deviations = self.width * np.exp(x[self.noise])
        scores = (x[self.own] - self.measured) / deviations
        places = np.append(self.own, self.noise)
        gradient = np.bincount(places, np.append(scores / deviations, 1 - scores**2), len(x))
        information = np.bincount(places, np.append(deviations**-2, np.full(len(scores), 2.0)), len(x))
        value = point.value - np.sum(scores**2 / 2 + x[self.noise])
        return Evaluation(x, value, point.gradient - gradient, point.curvature - np.diag(information))
