"""The state at any time, given all the measurements of its series.

The filter runs on a fine grid, and also gives the derivatives of each step. That makes a linear, normal model around
its path. A second filter runs backwards through that, and gathers what later measurements say of the state. The product
of the two is the smoothed law: the two-filter formula. This form inverts no covariance, so singular ones do no harm.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.core.arrays import AnyArray
from stoichjax.inference.likelihood.state_space.kalman import Filtered, numbers_at, run_filter
from stoichjax.inference.likelihood.state_space.plan import NO_MEASUREMENT, FilterPlan, FilterStops, plan_filter
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.numerics.compilation import serial_loop_options
from stoichjax.numerics.kept import kept
from stoichjax.numerics.sensitivities import values_of
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.numerics.thresholds import TINY
from stoichjax.simulation.series import SeriesSettings

# The stops are padded to this number times a power of four, so that finer grids seldom compile anew.
_LEAST_STOPS = 4096
# A measurement counts as at most this many times as precise as its prediction, which keeps the algebra well posed.
_SHARPEST = 1e8


class FilterPath(NamedTuple):
    """The filter at each stop, with leading axes if there are several draws of the unknowns."""

    predicted: Float[AnyArray, "*stop state"]
    predicted_covariance: Float[AnyArray, "*stop state state"]
    transition: Float[AnyArray, "*stop state state"]
    """The derivative of `predicted` by `jumped` at the stop before."""
    slopes: Float[AnyArray, "*stop state"]
    level_variance: Float[AnyArray, " *stop"]
    slope: Float[AnyArray, " *stop"]
    bend: Float[AnyArray, " *stop"]
    """These four are as in `Filtered` and `Innovation`."""
    filtered: Float[AnyArray, "*stop state"]
    covariance: Float[AnyArray, "*stop state state"]
    totals: Float[AnyArray, "*stop law"]
    jumped: Float[AnyArray, "*stop state"]
    jump_slopes: Float[AnyArray, "*stop state"]
    status: AnyArray


class Message(NamedTuple):
    """The log density of later measurements is `pull @ d - d @ precision @ d / 2` plus a constant, for d = z - `at`."""

    at: Float[AnyArray, "*stop state"]
    pull: Float[AnyArray, "*stop state"]
    precision: Float[AnyArray, "*stop state state"]

    def blurred(self, covariance: np.ndarray) -> "Message":
        """Before noise with this covariance is added."""
        both = np.concatenate([self.precision, self.pull[..., None]], axis=-1)
        both = np.linalg.solve(np.eye(covariance.shape[-1]) + self.precision @ covariance, both)
        return Message(self.at, both[..., -1], (both[..., :-1] + both[..., :-1].swapaxes(-1, -2)) / 2)

    def before(self, matrix: AnyArray, at: AnyArray) -> "Message":
        """Before a linear map with this matrix, which takes `at` to the present one."""
        return Message(
            at, _times(matrix.swapaxes(-1, -2), self.pull), matrix.swapaxes(-1, -2) @ self.precision @ matrix
        )


class Messages(NamedTuple):
    leaving: Message
    """At the stop before, once half of the step's noise is added."""
    arriving: Message
    """At the stop, with its measurement."""
    after: Message
    """At the stop, without its measurement."""


class FineGrid(NamedTuple):
    """A plan with stops between the samples, whose last stop is repeated as padding."""

    plan: FilterPlan
    length: int
    """The number of true stops."""

    @classmethod
    def of(cls, study: CompiledStudy, step: float, stepper: Stepper | None) -> "FineGrid":
        """No step is much longer than `step`."""
        further = []
        for series in range(len(study.timelines)):
            gaps = itertools.pairwise(study.sample_times(series))
            parts = (np.linspace(a, b, max(round((b - a) / step), 1), endpoint=False) for a, b in gaps)
            further.append(np.concatenate([[], *parts]))
        plan, _ = plan_filter(study, further)
        count = len(plan.stops.time)
        size = _LEAST_STOPS * 4 ** max(math.ceil(math.log(count / _LEAST_STOPS, 4)), 0)
        stops = jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(size), count - 1)], plan.stops)
        stops.law[count:] = NO_MEASUREMENT
        stops.schedule.keep[count:] = 1.0
        stops.schedule.add[count:] = 0.0
        return cls(dataclasses.replace(plan, stops=stops, stepper=stepper), count)

    @property
    def stops(self) -> FilterStops:
        """The true ones."""
        return jax.tree.map(lambda leaf: leaf[: self.length], self.plan.stops)

    @property
    def last(self) -> Bool[np.ndarray, " stop"]:
        """Whether a stop ends its series."""
        return np.append(self.stops.first[1:], True)

    def path(self, xs: Float[np.ndarray, "draw unknown"], settings: SeriesSettings) -> FilterPath:
        """With the axes (stop, draw)."""
        settings = settings._replace(max_steps=settings.max_steps + self.length)
        each = [jax.tree.map(lambda leaf: np.asarray(leaf)[: self.length], _path(self.plan, x, settings)) for x in xs]
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *each)


@functools.partial(jax.jit, compiler_options=serial_loop_options())
@kept
def _path(plan: FilterPlan, x: Float[Array, " unknown"], settings: SeriesSettings) -> FilterPath:
    numbers = numbers_at(plan, x, sensitivities=False).widened(len(plan.logged))

    def read(stop: FilterStops, extended: Filtered) -> FilterPath:
        found = values_of(extended._replace(status=extended.status[None]))
        mean = found.filtered.mean
        jumped, jump_slopes = mean, tuple(map(jnp.ones_like, mean))
        if plan.events:
            jumped, jump_slopes = jax.jvp(numbers.at(plan, stop)[0].jumped, (mean,), (jump_slopes,))
        return FilterPath(
            predicted=jnp.stack(found.predicted.mean),
            predicted_covariance=found.predicted.matrix,
            transition=jnp.stack(extended.predicted.mean)[:, 1:],
            slopes=jnp.stack(found.slopes),
            level_variance=found.innovation.variance,
            slope=found.innovation.slope,
            bend=found.innovation.bend,
            filtered=jnp.stack(mean),
            covariance=found.filtered.matrix,
            totals=jnp.array(found.totals, float),
            jumped=jnp.stack(jumped),
            jump_slopes=jnp.stack(jump_slopes),
            status=found.status,
        )

    return jax.vmap(read)(plan.stops, run_filter(plan, numbers, settings, transitions=True))


def messages(path: FilterPath, last: Bool[np.ndarray, " stop"], caution: float = 1.0) -> Messages:
    """What later measurements say at each stop. The noise of each step counts as `caution` times as large."""
    jumps = path.jump_slopes[..., None] * np.eye(path.filtered.shape[-1])
    carried = path.transition[1:] @ jumps[:-1]
    noise = path.predicted_covariance[1:] - carried @ path.covariance[:-1] @ carried.swapaxes(-1, -2)
    root = square_root(noise, path.predicted_covariance[1:])
    noise = caution * root @ root.swapaxes(-1, -2)
    # Each measurement acts as a normal one that would have moved the filter as it did.
    precision = np.maximum(path.bend, 0) / np.maximum(1 - path.bend * path.level_variance, 1 / _SHARPEST)
    pulls = (path.slope * (1 + precision * path.level_variance))[..., None] * path.slopes
    precisions = precision[..., None, None] * path.slopes[..., :, None] * path.slopes[..., None, :]

    after = Message(path.filtered, np.zeros_like(pulls), np.zeros_like(precisions))
    arriving = Message(path.predicted, np.zeros_like(pulls), np.zeros_like(precisions))
    for k in reversed(range(len(last))):
        if not last[k]:
            ahead = Message._make(leaf[k + 1] for leaf in arriving)
            _, after.pull[k], after.precision[k] = ahead.blurred(noise[k]).before(carried[k], path.filtered[k])
        arriving.pull[k] = after.pull[k] + _times(after.precision[k], path.filtered[k] - path.predicted[k]) + pulls[k]
        arriving.precision[k] = after.precision[k] + precisions[k]
    half = np.concatenate([np.zeros_like(precisions[:1]), noise / 2])
    return Messages(arriving.blurred(half).before(path.transition, np.roll(path.jumped, 1, axis=0)), arriving, after)


def smoothed(
    path: FilterPath, later: Message
) -> tuple[Float[np.ndarray, "... state"], Float[np.ndarray, "... state state"]]:
    """The move from the filtered mean to the smoothed one, and the smoothed covariance."""
    root = square_root(path.covariance, path.covariance)
    inner = np.eye(root.shape[-1]) + root.swapaxes(-1, -2) @ later.precision @ root
    covariance = root @ np.linalg.solve(inner, root.swapaxes(-1, -2))
    return _times(covariance, later.pull), covariance


def square_root(matrix: AnyArray, like: AnyArray) -> Float[np.ndarray, "... state state"]:
    """R such that R R' is the matrix without its negative part, in the units of the deviations of `like`."""
    sizes = np.sqrt(np.abs(np.diagonal(like, axis1=-2, axis2=-1)) + TINY**0.5)[..., None]
    values, vectors = np.linalg.eigh(np.clip(matrix / sizes / sizes.swapaxes(-1, -2), -1, 1))
    return sizes * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def _times(matrix: AnyArray, vector: AnyArray) -> np.ndarray:
    return np.asarray(matrix @ vector[..., None])[..., 0]
