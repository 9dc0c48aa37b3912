"""Orbits on the host: the steps of an integration, with an interpolant between them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.cycles.flow import MOST_STEPS, RECORDED_STEPS, SEGMENTS, RecordedSteps, recorded_flow
from stoichjax.bifurcation.family import Face, FaceCoordinates, ModelFamily
from stoichjax.bifurcation.field import FaceField
from stoichjax.core.arrays import AnyArray
from stoichjax.core.moments import at_time
from stoichjax.numerics.batching import in_blocks, padded


class Orbit:
    """The steps of an integration. The entry of an absent population accumulates its growth per head."""

    def __init__(self, rows: Float[np.ndarray, "step 1+2*state"]) -> None:
        size = rows.shape[1] // 2
        self.rows = rows
        self.t = rows[:, 0]
        self.u = rows[:, 1 : 1 + size]
        self.rate = rows[:, 1 + size :]

    @classmethod
    def joined(cls, parts: Sequence["Orbit"]) -> "Orbit":
        """The parts one after another in time. Each begins where the one before ends."""
        rows = np.concatenate([parts[0].rows[:1], *(part.rows[1:] for part in parts)])
        if len(parts) > 1:
            rows[1:, 0] = rows[0, 0] + np.cumsum(np.concatenate([part.t[1:] - part.t[:-1] for part in parts]))
        # A very short step can be lost in the rounding of a late time, and the interpolant needs times that rise.
        lost = rows[1:, 0] <= rows[:-1, 0]
        return cls(rows[np.append(True, ~lost)] if lost.any() else rows)

    @property
    def duration(self) -> float:
        return float(self.t[-1])

    @functools.cached_property
    def at(self) -> "scipy.interpolate.PPoly":
        """`at(t)` gives u, and `at(t, 1)` its rate. This is SciPy's cubic Hermite spline, without its slow checks."""
        dt = (self.t[1:] - self.t[:-1])[:, None]
        chord = (self.u[1:] - self.u[:-1]) / dt
        rate = self.rate[:-1]
        bend = (rate + self.rate[1:] - 2 * chord) / dt
        return scipy.interpolate.PPoly.construct_fast(
            np.array([bend / dt, (chord - rate) / dt - bend, rate, self.u[:-1]]), self.t.copy()
        )

    def fine_times(self, parts: int) -> Float[np.ndarray, " time"]:
        """Times that cut each step into `parts`."""
        return np.interp(np.arange((len(self.t) - 1) * parts + 1) / parts, np.arange(len(self.t)), self.t)

    def outline(self) -> Float[np.ndarray, "time state"]:
        """Points that lie close enough to show the extremes, to the accuracy of a figure. Three to a step do."""
        return self.at(self.fine_times(3))

    def extremes(self) -> Float[np.ndarray, "2 state"]:
        """The maxima and the minima. They lie where a rate changes sign, and an error in that time hardly counts."""
        step, state = np.nonzero(self.rate[:-1] * self.rate[1:] < 0)
        before, after = self.rate[step, state], self.rate[step + 1, state]
        turns = self.t[step] + np.diff(self.t)[step] * before / (before - after)
        u = self.at(np.concatenate([self.t, turns]))
        return np.array([u.max(axis=0), u.min(axis=0)])

    def between(self, start: float, end: float) -> "Orbit":
        t = np.concatenate([[start], self.t[(self.t > start) & (self.t < end)], [end]])
        return Orbit(np.column_stack([t - start, self.at(t), self.at(t, 1)]))


def integrate(
    family: ModelFamily,
    face: Face,
    position: Position,
    u: FaceCoordinates,
    duration: float,
    tolerance: float,
    most_steps: int = MOST_STEPS,
    stiff: bool = False,
) -> Orbit:
    """The orbit from u. It ends short of `duration` after about `most_steps`, or where the solution does.

    With `stiff` the steps are implicit, by a kernel that is compiled only for the models that need it.
    """
    return through_nodes(family, face, position, u[None], np.array([duration]), tolerance, most_steps, stiff)


def through_nodes(
    family: ModelFamily,
    face: Face,
    position: Position,
    nodes: Float[np.ndarray, "segment state"],
    durations: Float[np.ndarray, " segment"],
    tolerance: float,
    most_steps: int,
    stiff: bool,
) -> Orbit:
    """As `integrate`, with the residents starting each segment at its node. The absent populations are carried on."""
    parts: list[Orbit] = []
    # A row for each segment that is left: the time until its end, and its start.
    ahead = np.column_stack([np.cumsum(durations), nodes])
    while most_steps > 0:
        rows = min(most_steps, RECORDED_STEPS)
        group = padded(ahead[:SEGMENTS], SEGMENTS)
        steps = family.call(_record_stiff if stiff else _record, face, position, group, np.array([tolerance, rows]))
        part = Orbit(np.asarray(steps.rows)[: np.asarray(steps.filled)])
        parts.append(part)
        most_steps -= len(part.t)
        passed = np.searchsorted(ahead[:, 0], part.duration, side="right")
        if passed == len(ahead) or (len(part.t) < rows and passed < SEGMENTS):
            break
        at_node = passed > 0 and ahead[passed - 1, 0] == part.duration
        ahead = ahead[passed:].copy()
        ahead[:, 0] -= part.duration
        ahead[0, 1:] = np.where(at_node & ~family.absent(face), ahead[0, 1:], part.u[-1])
    return Orbit.joined(parts)


class Distances(NamedTuple):
    """From each point to the switches, and to the bounds of the admissible region."""

    margins: Float[AnyArray, "point switch"]
    clearance: Float[AnyArray, "point bound"]


def distances(
    family: ModelFamily,
    face: Face,
    position: Position,
    u: Float[np.ndarray, "point state"],
    times: Float[np.ndarray, " point"] | None = None,
) -> Distances:
    """The `times` matter only to a forced model, and are zero unless given."""
    times = np.zeros(len(u)) if times is None else times
    return in_blocks(functools.partial(family.call, _distances, face, position), RECORDED_STEPS, u, times)


def _record(field: FaceField, segments: Array, settings: Array, stiff: bool = False) -> RecordedSteps:
    """The arguments come packed, since each adds to the cost of a call."""
    tolerance, most_steps = settings
    return recorded_flow(field, segments[:, 1:], segments[:, 0], tolerance, most_steps, stiff)


def _record_stiff(field: FaceField, segments: Array, settings: Array) -> RecordedSteps:
    return _record(field, segments, settings, stiff=True)


def _distances(field: FaceField, points: Float[Array, "point state"], times: Float[Array, " point"]) -> Distances:
    def at(u: Array, t: Array) -> Distances:
        now = dataclasses.replace(field, model=at_time(field.model, t / field.pace))
        return Distances(now(u).margins, now.clearance(u))

    return jax.vmap(at)(points, times)
