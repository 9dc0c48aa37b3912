"""A cycle that has been solved for: its orbit, its stability, and the measures by which cycles are compared."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.problem import Signature
from stoichjax.bifurcation.cycles.orbit import Orbit
from stoichjax.bifurcation.cycles.shooting import NormalMaps
from stoichjax.bifurcation.family import FULL_WEIGHT_DEPTH, Face, ModelFamily

SMALLEST = 2e-3
"""A cycle of this size has shrunk to its equilibrium, or to the cycle of half its period. Shooting is singular there,
and the parameters are within about the square of this of the bifurcation."""

MULTIPLIER_NOISE = 2e-6
"""The error of a multiplier near 1. It follows from the tolerance on the sensitivities, over all steps of a lap."""

# A cycle whose leading direction grows by less than this is taken for one of a family of neutral cycles.
_NEUTRAL = 1e-6
# The size of a cycle is sampled at this many even times, and at some of its steps, which crowd where it is fast.
_EVEN_SAMPLES = 64
_SAMPLED_STEPS = 128
# An orbit is magnified about a million times in passing its saddle, and less than twice in one of this many parts.
_PARTS_OF_PERIOD = 24


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    orbit: Orbit
    durations: Float[np.ndarray, " segment"]
    normal_maps: NormalMaps
    multipliers: Complex[np.ndarray, " resident-1"]
    """Of the residents, without the trivial one, the largest first."""
    invasion: Float[np.ndarray, " absent"]
    """The mean growth per head of each absent population."""
    size: float
    """The greatest distance between points half a period apart."""

    @property
    def period(self) -> float:
        return self.orbit.duration

    @property
    def node_times(self) -> Float[np.ndarray, " segment"]:
        return np.cumsum(self.durations) - self.durations

    @property
    def mesh(self) -> Float[np.ndarray, "segment 1+state"]:
        """One row for each segment, as records keep it: its duration, and the coordinates of its start."""
        return np.column_stack([self.durations, self.orbit.at(self.node_times)])

    @property
    def divided_mesh(self) -> Float[np.ndarray, "segment 1+state"]:
        """The mesh with its long segments divided. At a saddle these magnify any change of the parameters."""
        parts = np.ceil(_PARTS_OF_PERIOD * self.durations / self.period).astype(int)
        durations = np.repeat(self.durations / parts, parts)
        return np.column_stack([durations, self.orbit.at(np.cumsum(durations) - durations)])

    @property
    def resident_growth(self) -> Float[np.ndarray, " resident-1"]:
        """For each multiplier, a number between -1 and 1 that is positive where it is unstable."""
        size = np.abs(self.multipliers)
        return (size - 1) / (size + 1)

    @property
    def invader_growth(self) -> Float[np.ndarray, " absent"]:
        """The same for each absent population, whose multiplier is exp(invasion * period)."""
        return np.tanh(self.invasion * self.period / 2)

    @property
    def growth(self) -> Float[np.ndarray, " direction"]:
        return np.concatenate([self.resident_growth, self.invader_growth])

    @property
    def unstable(self) -> int:
        return int(np.sum(self.growth > MULTIPLIER_NOISE))

    @property
    def stable(self) -> bool:
        return bool(np.all(self.growth < -MULTIPLIER_NOISE))

    @property
    def neutral(self) -> bool:
        return bool(np.any(np.abs(self.resident_growth[:1]) < _NEUTRAL))


def speeds(family: ModelFamily, face: Face, orbit: Orbit) -> Float[np.ndarray, " step"]:
    """As shares of the greatest. Populations count by their size, so an orbit is slow at a saddle on a boundary too."""
    resident = family.resident(face)
    u = orbit.u[:, resident]
    share_of_peak = np.where(family.roles.population[resident], np.exp(u - u.max(axis=0)), 1.0)
    speed = np.abs(orbit.rate[:, resident] * share_of_peak).max(axis=1)
    return speed / speed.max()


def cycle_size(family: ModelFamily, face: Face, orbit: Orbit) -> float:
    half = orbit.duration / 2
    times = np.concatenate([np.linspace(0, half, _EVEN_SAMPLES), orbit.t[:: 1 + len(orbit.t) // _SAMPLED_STEPS] % half])
    return float(np.abs(orbit.at(times + half) - orbit.at(times))[:, family.resident(face)].max())


def signature(family: ModelFamily, face: Face, orbit: Orbit, position: Position) -> Signature:
    """What tells one cycle from another, whatever its phase: maxima, minima, the period's logarithm and the position.

    Deep troughs are compressed, as in the metric of continuation.
    """
    resident = family.resident(face)
    extremes = orbit.extremes()[:, resident]
    compressed = FULL_WEIGHT_DEPTH * np.arcsinh(extremes / FULL_WEIGHT_DEPTH)
    extremes = np.where(family.roles.population[resident], compressed, extremes)
    return np.concatenate([*extremes, [np.log(orbit.duration)], position])
