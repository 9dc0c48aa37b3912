"""Lyapunov exponents, from tangent vectors that are integrated with the orbit and kept orthonormal.

It is the method of Benettin, Galgani, Giorgilli and Strelcyn (1980), with Gram-Schmidt after every step: the mean
logarithm of the stretching of the k-th vector is the k-th exponent. The vectors count in the error control, which is
what makes it see the jump of the Jacobian at a kink. They are kept at right angles to each conserved total.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import AnyArray
from stoichjax.numerics.conservation import total_slopes
from stoichjax.numerics.control import step_factor
from stoichjax.numerics.coordinates import absent_biomass
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.sweeps.integration.batches import batch_shape, current_device, map_lanes
from stoichjax.sweeps.integration.kernel import SHORTEST_STEP
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import LEAST_UNIT, Lanes, step_tolerance
from stoichjax.sweeps.records import LaneCounts, PerLane, StateMask, copied, put, take

SEGMENTS = 16
"""A run is cut into this many parts, whose scatter gives the standard error of an exponent."""
# Parts before those, which only turn the vectors into place.
_ALIGNING_SEGMENTS = 2
# The error allowed in one step of a vector of length 1. Exponents are reported to fewer digits than states.
_TANGENT_TOLERANCE = 1e-5
# Steps in one call, so that an interrupt is noticed soon.
_STEPS_PER_CALL = 20_000


class GrowthRates(NamedTuple):
    by_segment: Float[np.ndarray, "lane segment vector"]
    """NaN for a vector beyond the lane's number of directions, and for a lane that ran out of steps."""

    @property
    def exponents(self) -> Float[np.ndarray, "lane vector"]:
        return self.by_segment.mean(axis=1)

    @property
    def standard_errors(self) -> Float[np.ndarray, "lane vector"]:
        return self.by_segment.std(axis=1, ddof=1) / np.sqrt(SEGMENTS)


class _TangentProblem(NamedTuple):
    constants: Float[AnyArray, "*lane constant"]
    logged: Bool[AnyArray, "*lane state"]
    tolerance: Float[AnyArray, "*lane"]
    unit: Float[AnyArray, "*lane state"]
    """In which the vectors measure each coordinate."""
    active: Bool[AnyArray, "*lane state"]
    fading: Float[AnyArray, "*lane state state"]
    """The row of a state that is gone picks the rate at which it vanishes. Other rows are zero."""


class _TangentState(NamedTuple):
    rows: Float[AnyArray, "*lane 1+vector state"]
    """The coordinates, and then the vectors."""
    growth: Float[AnyArray, "*lane vector"]
    """The logarithm of each vector's stretching in this segment so far."""
    time_left: Float[AnyArray, "*lane"]
    dt: Float[AnyArray, "*lane"]
    steps: Int[AnyArray, "*lane"]


def growth_rates(
    model: LaneModel, lanes: Lanes, active: StateMask, gone: StateMask, count: int, duration: PerLane, limit: float
) -> tuple[GrowthRates, Lanes]:
    """The growth rates of `count` tangent vectors over `duration`, and the lanes at its end.

    The vectors lie in the `active` coordinates. One that is `gone` is measured as a state, not as its logarithm, which
    turns its exponent from zero into its invasion rate. A lane stops when its count of steps reaches `limit`.
    """
    problem = _TangentProblem(
        constants=lanes.constants,
        logged=lanes.logged,
        tolerance=lanes.tolerance,
        unit=np.where(lanes.logged, 1.0, np.maximum(np.abs(lanes.z), LEAST_UNIT * lanes.scale)),
        active=active,
        fading=np.eye(model.state_count)[vanishes_with(model, lanes, gone)] * gone[:, :, None],
    )
    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(model.state_count, model.state_count)))[0][:count]
    used = np.arange(count) < directions(model, lanes, active)[:, None]
    rows = np.concatenate([lanes.z[:, None], generic * active[:, None] * used[:, :, None]], axis=1)
    state = _TangentState(rows, np.zeros(used.shape), duration, lanes.dt, lanes.steps)

    segments = []
    for _ in range(_ALIGNING_SEGMENTS + SEGMENTS):
        state = state._replace(growth=np.zeros(used.shape), time_left=duration / SEGMENTS)
        state = _finish_segment(model, problem, state, SHORTEST_STEP * duration, limit)
        segments.append(np.where(used & (state.time_left <= 0)[:, None], state.growth, np.nan))
    rates = np.stack(segments[_ALIGNING_SEGMENTS:], axis=1) * SEGMENTS / duration[:, None, None]
    return GrowthRates(rates), lanes._replace(z=np.asarray(state.rows[:, 0]), steps=np.asarray(state.steps))


def vanishes_with(model: LaneModel, lanes: Lanes, gone: StateMask) -> Int[np.ndarray, "lane state"]:
    """For each state, the one with whose rate it vanishes.

    For a pool that is its population, if that is gone too and their ratio has a limit above zero. Else it is itself.
    """
    ratio = model.to_ratios(lanes.logged * (lanes.z - np.log(lanes.scale)), lanes.logged)
    together = model.roles.pool & gone[:, model.roles.owner] & (np.abs(ratio) < -LOG_RARE)
    return np.where(together, model.roles.owner, np.arange(model.state_count))


def directions(model: LaneModel, lanes: Lanes, active: StateMask) -> LaneCounts:
    """How many directions each lane has: its active coordinates, less the totals that they conserve."""
    count = active.sum(axis=1)
    for total in model.totals(lanes.constants.T):
        count -= (total.pull > 0) & (active & (np.array(total.weights).T != 0)).any(axis=1)
    return count


def _finish_segment(
    model: LaneModel, problem: _TangentProblem, state: _TangentState, shortest_step: PerLane, limit: float
) -> _TangentState:
    # The tangent equations are large, so the stages are a loop, which compiles them once.
    stepper = model.stepper or Tsit5(unrolled=False)
    # Long runs of unequal cost gain nothing from a CPU's vector instructions.
    block = 1 if current_device().platform == "cpu" else batch_shape().block
    state = copied(state)
    while len(going := np.flatnonzero((state.time_left > 0) & (state.steps < limit) & (state.dt > shortest_step))):
        put(state, going, map_lanes(_follow, (model, stepper), take(problem, going), take(state, going), block=block))
    return state


def _follow(method: tuple[LaneModel, Stepper], problem: _TangentProblem, start: _TangentState) -> _TangentState:
    """Take one lane towards the end of its segment."""
    model, stepper = method
    field = model.field(problem.constants, problem.logged)
    tolerance = step_tolerance(problem.tolerance, problem.unit, problem.logged)
    # A diffrax solver leaves alone what it is allowed no error in.
    present = ~jnp.array(absent_biomass(model.template, field.logged))
    moves = jnp.vstack([present, *[problem.active] * len(start.growth)])

    def rate(t: float, rows: Array) -> Array:
        change, derivative = jax.linearize(lambda z: jnp.stack(field(t, tuple(z)).change), rows[0])
        stretching = jax.vmap(derivative)(rows[1:] * problem.unit) / problem.unit
        fading = jnp.sum(problem.fading * change, axis=1) * rows[1:]
        return jnp.vstack([change, problem.active * (stretching + fading)])

    def normals(z: Array) -> list[Array]:
        """The gradient of each conserved total, in the vectors' units, or zero where it does not hold."""
        y = field.state(tuple(z))
        per_unit = jnp.where(problem.logged, jnp.stack(y), 1.0) * problem.unit * problem.active
        return [
            jnp.array(total_slopes(field.model, one.weights, y)) * per_unit * (one.pull > 0) for one in field.totals
        ]

    def attempt(state: _TangentState) -> _TangentState:
        rows = jnp.asarray(state.rows)
        dt = jnp.minimum(state.dt, state.time_left)
        allowed = jnp.vstack([tolerance.allowed(jnp.abs(rows[0])), jnp.full_like(rows[1:], _TANGENT_TOLERANCE)])
        step = stepper.step(rate, 0.0, rows, rows, dt, moves * allowed, stale=True)  # type: ignore[arg-type]
        vectors, lengths = _orthonormalised(step.y[1:], normals(step.y[0]))

        ratios = step.error / allowed
        vector_ratios = ratios[1:]
        if not isinstance(stepper, Tsit5):
            # An implicit step can damp a vector to almost nothing with a small error, but at the wrong rate.
            vector_ratios /= jnp.minimum(lengths, 1.0)[:, None]
        error_ratio = jnp.sqrt(jnp.mean(ratios[0] ** 2) + jnp.sum(vector_ratios**2))
        kept = error_ratio <= 1
        return _TangentState(
            rows=jnp.where(kept, jnp.vstack([step.y[0], vectors]), rows),
            growth=state.growth + jnp.where(kept, jnp.log(lengths), 0.0),
            time_left=state.time_left - kept * dt,
            # A step that was cut short to meet the end says nothing about the next.
            dt=jnp.where(kept & (dt < state.dt), state.dt, dt * step_factor(error_ratio, stepper.error_order)),
            steps=state.steps + 1,
        )

    pause = start.steps + _STEPS_PER_CALL
    return jax.lax.while_loop(lambda state: (state.time_left > 0) & (state.steps < pause), attempt, start)


def _orthonormalised(
    vectors: Float[Array, "vector state"], fixed: Sequence[Float[Array, " state"]]
) -> tuple[Float[Array, "vector state"], Float[Array, " vector"]]:
    """Gram-Schmidt against the `fixed` vectors and each other, with the lengths. A zero vector stays zero."""
    done: list[Array] = []
    lengths = []
    for vector in (*fixed, *vectors):
        for earlier in done:
            vector = vector - jnp.sum(vector * earlier) * earlier
        square = jnp.sum(vector**2)
        lengths.append(jnp.sqrt(jnp.where(square > 0, square, 1.0)))
        done.append(vector / lengths[-1])
    return jnp.stack(done[len(fixed) :]), jnp.stack(lengths[len(fixed) :])
