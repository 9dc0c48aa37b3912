"""Integrate in the coordinates of `field`: recorded orbits, and segments with their sensitivities."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicHermiteSpline

from stoichjax.bifurcation import field
from stoichjax.bifurcation.system import Face, System
from stoichjax.numerics.adaptive import Integrator, Progress
from stoichjax.numerics.control import Tolerance, error_ratios
from stoichjax.numerics.sensitivities import extend
from stoichjax.numerics.steppers.base import Step
from stoichjax.numerics.steppers.tsit5 import Tsit5

SEGMENTS = 16
"""Segments are integrated in groups of this many, so that one compilation serves any mesh."""
_MOST_STEPS = 20_000
_RECORDED = 512


def _integrator(rate: Callable[[Array], Array], tolerance: Any) -> Integrator:
    return Integrator(Tsit5(), lambda _, u: rate(u), lambda _, step: error_ratios(step.error, tolerance).max())


def sensitive_flow(
    rate: Callable[[Array, Array], Array], u: Array, duration: Array, shifts: int, tolerance: Any, looser: float = 1e3
) -> tuple[Array, Array, Array]:
    """Integrate `rate(u, shift)` at shift 0. Returns the end, its derivative in (u, shift), and both ends' rates.

    The derivatives are under error control too, with a tolerance `looser` times the state's. That is what makes the
    steps resolve the jump of the Jacobian at a switch. The end is NaN if the step cap is reached.
    """
    size = len(u)
    seeds = jnp.eye(size + shifts)
    shift = jnp.vstack([jnp.zeros(shifts), seeds[:, size:]])

    @jax.jit  # Traced once for all stages.
    def both(y: Array) -> Array:
        return extend(lambda u, shift: (rate(u, shift), None), y, shift)[0]

    def error_ratio(y: Array, step: Step) -> Array:
        # No step is short enough for a huge jump, and below this one its effect is negligible.
        slack = jnp.where(step.dt > 1e-9 * duration, looser, 1e100)
        return error_ratios(step.error, Tolerance(tolerance, slack=slack).allowed_extended(y, step.y)).max()

    y = jnp.vstack([u, seeds[:, :size]])
    first = Progress.start(y, both(y), duration / 20)
    last = Integrator(Tsit5(), lambda _, y: both(y), error_ratio).run(first, duration, _MOST_STEPS)
    return jnp.where(last.t == duration, last.y[0], jnp.nan), last.y[1:].T, jnp.stack([first.slope[0], last.slope[0]])


def plain_flow(rate: Callable[[Array], Array], u: Array, duration: Array, tolerance: float) -> tuple[Array, Array]:
    """The end of an integration, and the rate there."""
    last = _integrator(rate, tolerance).run(Progress.start(u, rate(u), duration / 20), duration, _MOST_STEPS)
    return jnp.where(last.t >= duration, last.y, jnp.nan), last.slope


def _shoot(context: Callable, values: Array, absent: Array, nodes: Array, durations: Array, *rest: Array) -> Any:
    slopes, tolerance = rest
    shifted = field.near(context, values, slopes)

    def rate(u: Array, shift: Array) -> Array:
        here = shifted(shift)
        return jnp.where(here.resident, field.field(here, u)[0], 0.0)

    return jax.lax.map(lambda part: sensitive_flow(rate, part[0], part[1], 2, tolerance), (nodes, durations))


def shoot(system: System, face: Face, position: Any, nodes: Any, durations: Any, tolerance: float) -> list[np.ndarray]:
    """`sensitive_flow` from each node, with the two axes as shifts."""
    slopes = system.slopes(position)
    groups = (slice(first, first + SEGMENTS) for first in range(0, len(nodes), SEGMENTS))
    parts = [system.call(_shoot, face, position, nodes[g], durations[g], slopes, np.float64(tolerance)) for g in groups]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _record(context: Callable, values: Array, absent: Array, u: Array, duration: Array, tolerance: Array) -> Any:
    here, size = context(), len(u)

    @jax.jit
    def rate(u: Array) -> Array:
        return field.field(here, u)[0]

    def row(state: Progress) -> Array:
        return jnp.concatenate([state.t[None], state.y, state.slope])

    def attempt(carry: tuple) -> tuple:
        state, rows, count, attempts = carry
        state, keep = _integrator(rate, tolerance).attempt(state, duration)
        return state, rows.at[count].set(row(state)), count + keep, attempts + 1

    slope = rate(u)
    first = Progress.start(u, slope, jnp.minimum(duration / 4, 0.01 / (jnp.abs(slope).max() + 1e-2)))
    _, rows, count, _ = jax.lax.while_loop(
        lambda carry: (carry[0].t < duration) & (carry[2] < _RECORDED) & (carry[3] < 4 * _RECORDED),
        attempt,
        (first, jnp.zeros((_RECORDED, 1 + 2 * size)).at[0].set(row(first)), jnp.ones((), int), 0),
    )
    return rows, count


def _watch(context: Callable, values: Array, absent: Array, u: Array) -> tuple[Array, Array]:
    here = context()
    return jax.vmap(lambda u: (field.field(here, u)[1], field.clearance(here, u)))(u)


def watch(system: System, face: Face, position: Any, u: np.ndarray) -> list[np.ndarray]:
    """The switches' margins and the region's clearances at each row of `u`."""
    blocks = np.resize(u, (-(-len(u) // _RECORDED), _RECORDED, u.shape[1]))
    parts = [system.call(_watch, face, position, block) for block in blocks]
    return [np.concatenate(column)[: len(u)] for column in zip(*parts, strict=True)]


class Orbit:
    """The steps of an integration. The entry of an absent population accumulates its growth per head."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.t = rows[:, 0]
        self.u, self.rate = np.split(rows[:, 1:], 2, axis=1)

    @classmethod
    def joined(cls, parts: Sequence["Orbit"]) -> "Orbit":
        """The parts one after another in time. Each begins where the one before ends."""
        rows = np.concatenate([parts[0].rows[:1], *(part.rows[1:] for part in parts)])
        rows[1:, 0] = rows[0, 0] + np.cumsum(np.concatenate([np.diff(part.t) for part in parts]))
        return cls(rows[np.diff(rows[:, 0], prepend=-np.inf) > 0])

    @functools.cached_property
    def at(self) -> CubicHermiteSpline:
        return CubicHermiteSpline(self.t, self.u, self.rate)

    def fine_times(self, parts: int) -> np.ndarray:
        """Times that cut each step into `parts`."""
        return np.interp(np.arange((len(self.t) - 1) * parts + 1) / parts, np.arange(len(self.t)), self.t)

    def between(self, start: float, end: float) -> "Orbit":
        t = np.concatenate([[start], self.t[(self.t > start) & (self.t < end)], [end]])
        return Orbit(np.column_stack([t - start, self.at(t), self.at(t, 1)]))


def run(
    system: System, face: Face, position: Any, u: np.ndarray, duration: float, tolerance: float, most: int = _MOST_STEPS
) -> Orbit:
    """The orbit from `u`. It ends short of `duration` after about `most` steps, or where the solution does."""
    parts, left = [], np.float64(duration)
    for _ in range(-(-most // _RECORDED)):
        rows, count = map(np.asarray, system.call(_record, face, position, u, left, np.float64(tolerance)))
        parts.append(part := Orbit(rows[:count]))
        u, left = part.u[-1], left - part.t[-1]
        if left <= 0 or count < _RECORDED:
            break
    return Orbit.joined(parts) if len(parts) > 1 else parts[0]
