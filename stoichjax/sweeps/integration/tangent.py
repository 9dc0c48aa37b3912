"""Lyapunov exponents, from tangent vectors that are integrated with the orbit and kept orthonormal.

It is the method of Benettin, Galgani, Giorgilli and Strelcyn (1980), with Gram-Schmidt after every step: the mean
logarithm of the stretching of the k-th vector is the k-th exponent. The vectors count in the error control, which is
what makes it see the jump of the Jacobian at a kink. They are kept at right angles to each conserved total.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import Scalar
from stoichjax.numerics.conservation import total_slopes
from stoichjax.numerics.control import step_factor
from stoichjax.numerics.coordinates import PerState, absent_biomass
from stoichjax.numerics.sensitivities import extend
from stoichjax.numerics.steppers.base import Step
from stoichjax.numerics.steppers.rodas4 import Rodas4
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.sweeps.integration.kernel import SHORTEST_STEP
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import LEAST_UNIT, Lanes, blank_lane, log_share, step_tolerance
from stoichjax.sweeps.machine.dispatch import Machine
from stoichjax.sweeps.machine.stages import CellLayout, Kernel, Setting, Stage
from stoichjax.sweeps.machine.tasks import NextTask, Task
from stoichjax.sweeps.records import Count, Mask, Matrix, Number, PerLane, StateMask, Vector, library_of

SEGMENTS = 16
"""A run is cut into this many parts, whose scatter gives the standard error of an exponent."""
# Parts before those, which only turn the vectors into place.
_ALIGNING_SEGMENTS = 2
# The error allowed in one step of a vector of length 1. Exponents are reported to fewer digits than states.
_TANGENT_TOLERANCE = 1e-5
# Tangent vectors take up to about three times the steps of their orbit. Beyond this factor it is stiffness that holds
# the explicit method back.
_DEARER_IF_STIFF = 5
# Rodas4 keeps so many vectors accurate. A later one may lie along a stiff direction, which its steps only damp.
_ACCURATE_IF_STIFF = 2


class GrowthRates(NamedTuple):
    by_segment: Float[Any, "*lane segment vector"]
    """NaN for a vector beyond the lane's number of directions, and for a lane that ran out of steps."""

    @property
    def exponents(self) -> Float[Any, "*lane vector"]:
        return self.by_segment.mean(axis=-2)

    @property
    def standard_errors(self) -> Float[Any, "*lane vector"]:
        return self.by_segment.std(axis=-2, ddof=1) / np.sqrt(SEGMENTS)


class _Segment(NamedTuple):
    """What a step changes."""

    rows: Float[Any, "*lane 1+vector state"]
    """The coordinates, and then the vectors."""
    growth: Float[Any, "*lane vector"]
    """The logarithm of each vector's stretching in this segment so far."""
    time_left: Number
    dt: Number
    steps: Count


class TangentRun(NamedTuple):
    """An orbit with its tangent vectors."""

    now: _Segment
    segment: Count
    """The number of the present one. Those that only align the vectors are negative."""
    rates: GrowthRates

    directions: Count
    duration: Number
    limit: Count
    implicit_from: Count
    """Rodas4 takes over if the run comes to this count of steps before its vectors are aligned."""
    then: Count
    """The task that follows the run."""
    constants: Float[Any, "*lane constant"]
    logged: Mask
    tolerance: Number
    unit: Vector
    """In which the vectors measure each coordinate."""
    active: Mask
    fading: Matrix
    """The row of a state that is gone picks the rate at which it vanishes. Other rows are zero."""

    @property
    def z(self) -> Vector:
        return self.now.rows[..., 0, :]

    @property
    def steps(self) -> Count:
        return self.now.steps


def tangent_run(
    model: LaneModel, lanes: Lanes, active: Mask, gone: Mask, count: int, duration: Number, limit: Count, then: Task
) -> TangentRun:
    """The start of a run that finds the growth rates of `count` tangent vectors over `duration`.

    The vectors lie in the `active` coordinates. One that is `gone` is measured as a state, not as its logarithm, which
    turns its exponent from zero into its invasion rate. A lane stops when its count of steps reaches `limit`.
    """
    xp = library_of(lanes.z)
    size = model.state_count
    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0][:count]
    room = directions(model, lanes, active)
    used = np.arange(count) < room[..., None]
    rows = xp.concatenate([lanes.z[..., None, :], generic * active[..., None, :] * used[..., None]], axis=-2)
    return TangentRun(
        now=_Segment(rows, np.zeros(used.shape), duration / SEGMENTS, lanes.dt, lanes.steps),
        segment=-_ALIGNING_SEGMENTS,
        rates=GrowthRates(np.full((*room.shape, SEGMENTS, count), np.nan)),
        directions=room,
        duration=duration,
        limit=limit,
        implicit_from=limit,
        then=then,
        constants=lanes.constants,
        logged=lanes.logged,
        tolerance=lanes.tolerance,
        unit=xp.where(lanes.logged, 1.0, xp.maximum(abs(lanes.z), LEAST_UNIT * lanes.scale)),
        active=active,
        fading=1.0 * (gone[..., None] & (vanishes_with(model, lanes, gone)[..., None] == np.arange(size))),
    )


def with_implicit_reserve(run: TangentRun, steps_of_orbit: Count) -> TangentRun:
    """The run, allowed to change to Rodas4 if it proves far dearer than the orbit alone was over the same duration.

    Only the two largest exponents are then accurate. The others are good for their sign. No state may be `gone`.
    """
    expected = steps_of_orbit * _ALIGNING_SEGMENTS // SEGMENTS
    return run._replace(implicit_from=run.steps + _DEARER_IF_STIFF * expected)


def blank_run(model: LaneModel, count: int) -> TangentRun:
    """One run, for its shapes and types."""
    lane = blank_lane(model)
    return tangent_run(model, lane, lane.logged, lane.logged, count, 0.0, 0, Task.DONE)


def tangent_kernels(model: LaneModel) -> list[Kernel]:
    """Runs of unequal cost gain nothing from a CPU's vector instructions, so there they go one at a time."""
    # The tangent equations are large, so the stages are a loop, which compiles them once.
    methods = {Task.STRETCH: model.stepper or Tsit5(unrolled=False), Task.STRETCH_IMPLICIT: Rodas4(extended=True)}
    return [(Stage(task, _stretch, "tangent", stepper=stepper),) for task, stepper in methods.items()]


class _PlainRun(NamedTuple):
    tangent: TangentRun


def growth_rates(
    model: LaneModel, lanes: Lanes, active: StateMask, gone: StateMask, count: int, duration: PerLane, limit: int
) -> GrowthRates:
    """From the host, the result of a `tangent_run` of each lane."""
    machine = Machine(model, CellLayout.of(_PlainRun(blank_run(model, count))), lambda _: tangent_kernels(model))
    start = tangent_run(model, lanes, active, gone, count, duration, limit, Task.DONE)
    return machine.run("tangent", start, Task.STRETCH, "tangent").rates


def vanishes_with(model: LaneModel, lanes: Lanes, gone: Mask) -> Count:
    """For each state, the one with whose rate it vanishes.

    For a pool that is its population, if that is gone too and their ratio has a limit above zero. Else it is itself.
    """
    ratio = model.to_ratios(log_share(lanes, lanes.z), lanes.logged)
    together = model.roles.pool & model.of_owners(gone) & (abs(ratio) < -LOG_RARE)
    return library_of(lanes.z).where(together, model.roles.owner, np.arange(model.state_count))


def directions(model: LaneModel, lanes: Lanes, active: Mask) -> Count:
    """How many directions each lane has: its active coordinates, less the totals that they conserve."""
    count = active.sum(axis=-1)
    for total in model.totals(lanes.constants.T):
        weights = library_of(lanes.z).stack(total.weights, axis=-1)
        count = count - ((total.pull > 0) & (active & (weights != 0)).any(axis=-1))
    return count


def _stretch(setting: Setting, run: TangentRun) -> tuple[TangentRun, NextTask]:
    """Take one turn of steps, and go on to the next segment if this one is over."""
    now = _follow(setting, run)
    over = now.time_left <= 0
    span = run.duration / SEGMENTS
    found = jnp.where(np.arange(len(now.growth)) < run.directions, now.growth / span, np.nan)
    rates = jnp.where(over & (np.arange(SEGMENTS)[:, None] == run.segment), found, run.rates.by_segment)
    now = now._replace(growth=jnp.where(over, 0.0, now.growth), time_left=jnp.where(over, span, now.time_left))
    run = run._replace(now=now, segment=run.segment + over, rates=GrowthRates(rates))
    goes_on = (run.segment < SEGMENTS) & (now.steps < run.limit) & (now.dt > SHORTEST_STEP * run.duration)
    stiff = isinstance(setting.stepper, Rodas4)
    if isinstance(setting.stepper, Tsit5):
        stiff = (run.segment < 0) & (now.steps >= run.implicit_from)
    return run, jnp.where(goes_on, jnp.where(stiff, Task.STRETCH_IMPLICIT, Task.STRETCH), run.then)


def _follow(setting: Setting, run: TangentRun) -> _Segment:
    """Take one lane towards the end of its segment."""
    model, stepper = setting.model, setting.stepper
    field = model.field(run.constants, run.logged)
    tolerance = step_tolerance(run.tolerance, run.unit, run.logged)
    # A diffrax solver leaves alone what it is allowed no error in.
    present = ~jnp.array(absent_biomass(model.template, field.logged))
    moves = jnp.vstack([present, *[run.active] * len(run.now.growth)])

    def rate(t: float, rows: Array) -> Array:
        change, derivative = jax.linearize(lambda z: jnp.stack(field(t, tuple(z)).change), rows[0])
        stretching = jax.vmap(derivative)(rows[1:] * run.unit) / run.unit
        fading = jnp.sum(run.fading * change, axis=1) * rows[1:]
        return jnp.vstack([change, run.active * (stretching + fading)])

    def normals(z: Array) -> list[Array]:
        """The gradient of each conserved total, in the vectors' units, or zero where it does not hold."""
        y = field.state(tuple(z))
        per_unit = jnp.where(run.logged, jnp.stack(y), 1.0) * run.unit * run.active
        return [
            jnp.array(total_slopes(field.model, one.weights, y)) * per_unit * (one.pull > 0) for one in field.totals
        ]

    def implicit_step(rows: Array, dt: Array) -> Step:
        """Rodas4 takes the vectors as sensitivities, in the coordinates' own units."""
        units = jnp.vstack([jnp.ones_like(run.unit), *[run.unit] * (len(rows) - 1)])

        def extended_rate(t: Scalar, y: PerState) -> tuple[Array, ...]:
            return extend(lambda z: (field(t, z).change, None), tuple(y))[0]

        y = tuple((rows * units).T)
        step = stepper.step(extended_rate, 0.0, y, y, dt)
        end, error = (jnp.stack(columns, axis=1) / units for columns in (step.y, step.error))
        watched = moves & (np.arange(len(rows)) <= _ACCURATE_IF_STIFF)[:, None]
        return step._replace(y=jnp.where(moves, end, rows), error=jnp.where(watched, error, 0.0))

    def attempt(now: _Segment) -> _Segment:
        rows = now.rows
        dt = jnp.minimum(now.dt, now.time_left)
        allowed = jnp.vstack([tolerance.allowed(jnp.abs(rows[0])), jnp.full_like(rows[1:], _TANGENT_TOLERANCE)])
        if isinstance(stepper, Rodas4):
            step = implicit_step(rows, dt)
        else:
            step = stepper.step(rate, 0.0, rows, rows, dt, moves * allowed, stale=True)  # type: ignore[arg-type]
        vectors, lengths = _orthonormalised(step.y[1:], normals(step.y[0]))

        ratios = step.error / allowed
        vector_ratios = ratios[1:]
        if not isinstance(stepper, Tsit5):
            # An implicit step can damp a vector to almost nothing with a small error, but at the wrong rate.
            vector_ratios /= jnp.minimum(lengths, 1.0)[:, None]
        error_ratio = jnp.sqrt(jnp.mean(ratios[0] ** 2) + jnp.sum(vector_ratios**2))
        running = now.time_left > 0
        kept = running & (error_ratio <= 1)
        # A step that was cut short to meet the end says nothing about the next.
        says_nothing = ~running | (kept & (dt < now.dt))
        return _Segment(
            rows=jnp.where(kept, jnp.vstack([step.y[0], vectors]), rows),
            growth=now.growth + jnp.where(kept, jnp.log(lengths), 0.0),
            time_left=now.time_left - kept * dt,
            dt=jnp.where(says_nothing, now.dt, dt * step_factor(error_ratio, stepper.error_order)),
            steps=now.steps + running,
        )

    return setting.repeat_steps(lambda now: now.time_left > 0, attempt, run.now)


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
