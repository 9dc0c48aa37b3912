"""The compiled loop that takes a block of lanes one turn further: to their next return, a set time or a count of steps.

The memory layout is what makes it fast. Each field of `Lanes` fills one row or several, with the lanes along it. On a
CPU the block stays in the first cache, and every operation acts on whole rows, which become vector instructions.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import Scalar
from stoichjax.numerics.control import LEAST_FACTOR, step_factor
from stoichjax.numerics.coordinates import PerState, absent_biomass, logged_biomass
from stoichjax.numerics.steppers.base import Step, Stepper, polynomial
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.numerics.thresholds import TINY
from stoichjax.sweeps.integration.interior import Path, shortened, step_with_path, turning_share
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus, least_margin, step_tolerance
from stoichjax.sweeps.machine.stages import Setting

StateRows: TypeAlias = Float[Array, "state lane"]
Row: TypeAlias = Float[Array, " lane"]

LEAST_FALL = 30.0
"""A minimum counts only after a fall of this many allowed errors, since steps at the limit of stability jitter."""

# No step may change the logarithms by more than about this. An implicit step has no other limit on a steady decline,
# and the logarithm of a dying population would run out of digits within a few steps.
_MOST_LOG_CHANGE = 3e3
# A lane has failed once its step is lost in the rounding of its time, or, at time zero, is shorter than this in
# any unit.
SHORTEST_STEP = 1e-15
_SHORTEST_FIRST_STEP = 1e-100
# A return within this share of a lap's first step is the one that the lap started from.
_SAME_RETURN = 0.01
# Newton steps for the time of a turning point. A return needs its time, and an extreme only its value, which errs by
# the square of the error in time.
_RETURN_ITERATIONS = 3
_EXTREME_ITERATIONS = 1
# The nodes of Gauss-Legendre quadrature with three points lie this far apart.
_GAUSS_SPACING = 0.15**0.5


class LegState(NamedTuple):
    """The fields of `Lanes` that a step changes, and the count of steps that speak for an implicit method."""

    z: StateRows
    low: StateRows
    high: StateRows
    area: StateRows
    t: Row
    dt: Row
    crest: Row
    margin: Row
    status: Int[Array, " lane"]
    steps: Int[Array, " lane"]
    stiff_steps: Int[Array, " lane"]


class _LegLoop(NamedTuple):
    state: LegState
    slope: StateRows
    path: Path
    """Of the last step tried. A lane that has returned stays before the step that holds its return, and tries it again
    while the others go on, so this is still that step's path at the end."""


class _Extent(NamedTuple):
    low: StateRows
    high: StateRows
    area: StateRows
    margin: Row


def take_steps(setting: Setting, lanes: Lanes, pause: Int[Array, " lane"]) -> Lanes:
    """One turn of steps, in which a lane goes on until it stops or its count of steps reaches `pause`."""
    model, stepper = setting.model, setting.stepper
    # An accelerator would have to ask the host whether it may skip the measuring.
    any_measured = jnp.any(lanes.measured) if setting.shape.serial else None

    def running(state: LegState) -> Bool[Array, " lane"]:
        return (state.status == LaneStatus.RUNNING) & (state.steps < pause)

    slope = blank = jnp.zeros_like(lanes.z)
    if stepper.reuses_slope:
        slope = jnp.stack(jax.vmap(model.rates, -1)(tuple(lanes.constants), tuple(lanes.logged), tuple(lanes.z)))
    start = LegState._make([*(getattr(lanes, name) for name in LegState._fields[:-1]), lanes.leg.stiff_steps])
    # From here on, `lanes` serves only for its fixed fields.
    end = setting.repeat_steps(
        lambda loop: jnp.any(running(loop.state)),
        lambda loop: _attempt(model, stepper, lanes, loop, running(loop.state), any_measured),
        _LegLoop(start, slope, [blank] * stepper.degree),
    )
    changed = _onto_section(model, lanes, end.state, end.path)._asdict()
    leg = lanes.leg._replace(stiff_steps=changed.pop("stiff_steps"))
    return lanes._replace(leg=leg, **changed)


def _attempt(
    model: LaneModel, stepper: Stepper, lanes: Lanes, loop: _LegLoop, running: Array, any_measured: Array | None
) -> _LegLoop:
    """Try one step in each lane. Those that are not `running` compute it too, and keep their state."""
    state = loop.state
    dt = jnp.minimum(state.dt, lanes.until - state.t)
    allowed = step_tolerance(lanes.tolerance, lanes.scale, lanes.logged).allowed(jnp.abs(state.z))
    step, path = step_with_path(stepper, functools.partial(_step, model, stepper, lanes, loop, allowed), state.z, dt)

    # XLA computes a quotient once, and cheaper arithmetic anew wherever it is used. So all below goes through this one.
    per_allowed = 1 / allowed
    error_ratio = jnp.sqrt(sum((step.error * per_allowed) ** 2) / model.state_count)
    error_ratio = jnp.where(_hops_zero(model, lanes, state, step), jnp.inf, error_ratio)
    factor = step_factor(error_ratio, stepper.error_order)
    if not isinstance(stepper, Tsit5):
        log_change = sum(jnp.abs(path[0]) * lanes.logged)
        factor = jnp.fmin(factor, jnp.maximum(_MOST_LOG_CHANGE / (log_change + TINY), LEAST_FACTOR))

    accurate = running & (error_ratio <= 1)
    counts = state.t + dt > lanes.earliest
    returned = accurate & counts & _passes_minimum(lanes, state, step, per_allowed)
    taken = accurate & ~returned
    arrived = taken & (dt < state.dt)
    failed = running & ~((state.dt > SHORTEST_STEP * state.t) & (state.dt > _SHORTEST_FIRST_STEP))
    status = jnp.where(failed, LaneStatus.FAILED, state.status)
    status = jnp.where(returned, LaneStatus.RETURNED, jnp.where(arrived, LaneStatus.ARRIVED, status))

    measure = functools.partial(_measured, model, lanes, state, path, dt)
    extent = measure() if any_measured is None else jax.lax.cond(any_measured, measure, lambda: _ends_only(state, path))
    height = _along_section(lanes, step.y)
    # XLA turns a division by these reciprocals into a product.
    stiff = stepper.is_stiff(step, [1 / row for row in per_allowed])
    new = LegState(
        z=jnp.where(taken, step.y, state.z),
        low=jnp.where(taken, extent.low, state.low),
        high=jnp.where(taken, extent.high, state.high),
        area=jnp.where(taken, extent.area, state.area),
        t=jnp.where(taken, state.t + dt, state.t),
        dt=jnp.where(running & ~returned & ~arrived, dt * factor, state.dt),
        crest=jnp.where(taken, jnp.where(counts, jnp.maximum(state.crest, height), height), state.crest),
        margin=jnp.where(taken, extent.margin, state.margin),
        status=status,
        steps=state.steps + running,
        stiff_steps=state.stiff_steps + (running & stiff),
    )
    return _LegLoop(new, jnp.where(taken, step.slope, loop.slope), list(path))


def _step(model: LaneModel, stepper: Stepper, lanes: Lanes, loop: _LegLoop, allowed: StateRows, dt: Row) -> Step:
    def rate(fixed: tuple[Sequence[Array], Sequence[Array]], t: Scalar, z: PerState) -> tuple[Array, ...]:
        constants, logged = fixed
        return model.rates(constants, logged, z)

    # The linear algebra of an implicit solver would leave rounding error in absent biomass, which could then invade.
    absent = absent_biomass(model.template, logged_biomass(model.template, lanes.logged))
    allowed = jnp.stack([jnp.where(zero, 0.0, row) for zero, row in zip(absent, allowed, strict=True)])
    fixed = (tuple(lanes.constants), tuple(lanes.logged))
    return stepper.step_lanes(rate, fixed, loop.state.t, loop.state.z, loop.slope, dt, allowed)


def _hops_zero(model: LaneModel, lanes: Lanes, state: LegState, step: Step) -> Bool[Array, " lane"]:
    """Whether an unsigned state went from clearly above zero to clearly below.

    A saturated uptake is the same on both sides of zero, so the error of a step does not show that it has passed over
    all the range in which a nutrient limits. An orbit that truly crosses zero is let through in shorter steps.
    """
    hops = jnp.zeros_like(lanes.guarded)
    for i in np.flatnonzero(model.roles.unsigned).tolist():
        clearly = jitter(lanes.tolerance, lanes.scale[i])
        hops |= (state.z[i] > clearly) & (step.y[i] < -clearly)
    return hops & lanes.guarded


def jitter(tolerance: Scalar, scale: Scalar) -> Scalar:
    """How far from zero the errors of steps may leave a linear state that is truly there."""
    return LEAST_FALL * step_tolerance(tolerance, scale, False).atol


def _along_section(lanes: Lanes, rows: StateRows) -> Row:
    return functools.reduce(jnp.add, lanes.section * rows)


def _passes_minimum(lanes: Lanes, state: LegState, step: Step, per_allowed: StateRows) -> Bool[Array, " lane"]:
    """Whether the section's state rises at the end of the step, after a fall that is more than jitter."""
    rising = _along_section(lanes, step.slope) > 0
    fall = state.crest - jnp.minimum(_along_section(lanes, state.z), _along_section(lanes, step.y))
    return rising & (fall * jnp.abs(_along_section(lanes, per_allowed)) > LEAST_FALL)


def _onto_section(model: LaneModel, lanes: Lanes, state: LegState, path: Path) -> LegState:
    """Take the part of its last step that brings each lane that has returned to its minimum."""
    share = turning_share([_along_section(lanes, term) for term in path], _RETURN_ITERATIONS)
    share = jnp.where((state.t == 0) & (share < _SAME_RETURN), 1.0, share)
    path = shortened(path, share)
    dt = share * jnp.minimum(state.dt, lanes.until - state.t)
    landed = state._replace(z=state.z + sum(path), t=state.t + dt, **_measured(model, lanes, state, path, dt)._asdict())
    return jax.tree.map(functools.partial(jnp.where, state.status == LaneStatus.RETURNED), landed, state)


def _ends_only(state: LegState, path: Path) -> _Extent:
    end = state.z + sum(path)
    return _Extent(jnp.minimum(state.low, end), jnp.maximum(state.high, end), state.area, state.margin)


def _measured(model: LaneModel, lanes: Lanes, state: LegState, path: Path, dt: Row) -> _Extent:
    """The extremes and areas, with one more step put in."""
    end = state.z + sum(path)
    # A lane that is not measured skips the turning point here too, so that it does not depend on its block.
    turn = jnp.where(lanes.measured, state.z + polynomial(path, turning_share(path, _EXTREME_ITERATIONS)), end)
    nodes = [state.z + polynomial(path, 0.5 + side * _GAUSS_SPACING) for side in (-1, 0, 1)]
    left, middle, right = (jnp.where(lanes.logged, jnp.exp(node), node) for node in nodes)
    margin = state.margin
    if model.has_bounds:
        of_lanes = jax.vmap(functools.partial(least_margin, model), -1)
        here = of_lanes(tuple(lanes.constants), tuple(lanes.logged), tuple(middle), tuple(lanes.scale))
        margin = jnp.fmin(margin, here)
    return _Extent(
        low=jnp.minimum(state.low, jnp.minimum(end, turn)),
        high=jnp.maximum(state.high, jnp.maximum(end, turn)),
        area=state.area + dt * (5 / 18 * (left + right) + 8 / 18 * middle),
        margin=margin,
    )
