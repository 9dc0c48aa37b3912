"""Take lanes through whole laps, with the Jacobian of each.

Under forcing a lap is one period. Otherwise it lasts until `section @ z` rises through `crest`, or with no section for
the time `until`. Lanes meet their kinks and jumps at different times, and side by side each would have to compute what
any of them needs. So a CPU takes them one after another. An accelerator has arithmetic to spare, and takes a block.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Traced
from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import Scalar
from stoichjax.core.model import Model
from stoichjax.core.moments import at_time
from stoichjax.core.switches import Sides
from stoichjax.numerics.batching import in_blocks, padded
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.coordinates import PerState, absent_biomass, from_log, from_ratios, to_ratios
from stoichjax.numerics.field import Rates
from stoichjax.numerics.kept import kept
from stoichjax.numerics.sensitivities import is_value
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.simulation.extent import Extent
from stoichjax.simulation.piecewise import PieceState, Piecewise
from stoichjax.sweeps.integration.batches import BatchShape, batch_shape, compiled
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, least_margin, step_tolerance
from stoichjax.sweeps.records import LaneCounts, LaneVectors, take

# The lanes in one call on a CPU, and the most laps of each on any device.
_LANES = 16
_LAPS = 16
# A Jacobian steers Newton's method and gives the multipliers, neither of which needs the accuracy of the state.
_SLACK = 100.0


class Laps(NamedTuple):
    """What each lap did. One that is not `whole` has failed, has not come back to its section, or was not asked for.

    In the kernel the fields of this and of `_Task` are traced arrays.
    """

    whole: Bool[np.ndarray, "*lap"]
    status: Int[np.ndarray, "*lap"]
    steps: Int[np.ndarray, "*lap"]
    time: Float[np.ndarray, "*lap"]
    margin: Float[np.ndarray, "*lap"]
    end: Float[np.ndarray, "*lap state"]
    low: Float[np.ndarray, "*lap state"]
    high: Float[np.ndarray, "*lap state"]
    area: Float[np.ndarray, "*lap state"]
    jacobian: Float[np.ndarray, "*lap state state"]
    """In the coordinates of `in_units`."""


class _Task(NamedTuple):
    z: Float[np.ndarray, "*lane state"]
    logged: Bool[np.ndarray, "*lane state"]
    scale: Float[np.ndarray, "*lane state"]
    section: Float[np.ndarray, "*lane state"]
    constants: Float[np.ndarray, "*lane constant"]
    crest: Float[np.ndarray, "*lane"]
    until: Float[np.ndarray, "*lane"]
    tolerance: Float[np.ndarray, "*lane"]
    laps: Int[np.ndarray, "*lane"]
    max_steps: Int[np.ndarray, "*lane"]


def in_units(model: LaneModel, lanes: Lanes, z: LaneVectors) -> LaneVectors:
    """z with each pool as a ratio to its population, and each linear state over its scale."""
    return model.to_ratios(z, lanes.logged) / np.where(lanes.logged, 1.0, lanes.scale)


def from_units(model: LaneModel, lanes: Lanes, w: LaneVectors) -> LaneVectors:
    return model.from_ratios(w * np.where(lanes.logged, 1.0, lanes.scale), lanes.logged)


def run_laps(model: LaneModel, lanes: Lanes, counts: LaneCounts, max_steps: int) -> Laps:
    """So many laps of each lane, by lane and lap. A lane stops at a lap that is not whole, or after `max_steps`."""
    shape = batch_shape()
    if shape.serial or np.count_nonzero(counts) > shape.stragglers:
        return _in_calls(model, lanes, counts, max_steps, shape)
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        return _in_calls(model, lanes, counts, max_steps, batch_shape("cpu"))


def _in_calls(model: LaneModel, lanes: Lanes, counts: LaneCounts, max_steps: int, shape: BatchShape) -> Laps:
    block = _LANES if shape.serial else shape.blocks[-1]
    kernel = compiled(_trace, model, model.stepper, block, shape.serial, one_by_one=shape.serial)
    given = (getattr(lanes, name) for name in _Task._fields[:-2])
    task = _Task(*given, counts, max_steps - lanes.steps)  # type: ignore[call-arg]
    parts: list[Laps] = []
    for _ in range(0, max(counts.max(), 1), _LAPS):
        # The lanes that fill up the last call have no laps to run.
        full = _Task(*(padded(field, -(-lanes.size // block) * block) for field in task))
        wanted = np.where(np.arange(len(full.laps)) < lanes.size, np.minimum(full.laps, _LAPS), 0)
        laps = take(in_blocks(kernel, block, full._replace(laps=wanted)), np.arange(lanes.size))
        parts.append(laps)
        left = np.where(laps.whole[:, -1], task.laps - _LAPS, 0)
        task = task._replace(z=laps.end[:, -1], laps=left, max_steps=task.max_steps - laps.steps.sum(axis=1))
    return Laps(*(np.concatenate(field, axis=1)[:, : max(counts.max(), 1)] for field in zip(*parts, strict=True)))


def after(lanes: Lanes, laps: Laps) -> Lanes:
    """The lanes at the end of `laps`, with the time, the extremes and the areas of those alone."""
    return lanes._replace(
        z=laps.end[:, -1].copy(),
        low=laps.low.min(axis=1),
        high=laps.high.max(axis=1),
        area=laps.area.sum(axis=1),
        t=laps.time.sum(axis=1),
        margin=laps.margin.min(axis=1),
        status=laps.status.max(axis=1),
        steps=lanes.steps + laps.steps.sum(axis=1),
    )


def _trace(model: LaneModel, stepper: Stepper | None, block: int, one_by_one: bool) -> Traced:
    def specimen(*shape: int, dtype: type = float) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((block, *shape), dtype)

    size = model.state_count
    vectors = (specimen(size), specimen(size, dtype=bool), specimen(size), specimen(size))
    numbers = (*[specimen()] * 3, *[specimen(dtype=int)] * 2)
    task = _Task(*vectors, specimen(model.constant_count), *numbers)  # type: ignore[arg-type, call-arg]
    of_lane = functools.partial(_of_lane, model, stepper)
    of_lanes = functools.partial(jax.lax.map, of_lane) if one_by_one else jax.vmap(of_lane)
    return jax.jit(kept(of_lanes)).trace(task)


def _of_lane(model: LaneModel, stepper: Stepper | None, task: _Task) -> Laps:
    size = model.state_count

    def skipped(z: Array) -> Laps:
        """It leaves the sums, the extremes and the product of the Jacobians as they are."""
        none = jnp.zeros((), int)
        far = jnp.full(size, np.inf)
        numbers = (jnp.array(False), none, none, 0.0 * none, far[0])
        return Laps._make([*numbers, z, far, -far, jnp.zeros(size), jnp.eye(size)])

    def lap(carry: tuple[Array, Array, Array], turn: Array) -> tuple[tuple[Array, Array, Array], Laps]:
        z, going, steps_left = carry
        done = jax.lax.cond(going & (turn < task.laps), lambda z: _lap(model, stepper, task, z, steps_left), skipped, z)
        return (done.end, done.whole, steps_left - done.steps), done

    return jax.lax.scan(lap, (task.z, jnp.array(True), task.max_steps), jnp.arange(_LAPS))[1]  # type: ignore[arg-type]


def _lap(model: LaneModel, stepper: Stepper | None, task: _Task, z: Array, max_steps: Array) -> Laps:
    field = model.field(task.constants, task.logged)
    logged = field.logged
    absent = absent_biomass(model.template, logged)

    def rates(now: Model, z: PerState, sides: Sides | None, _: object) -> Rates:
        return dataclasses.replace(field, model=now)(0.0, z, sides)

    def amounts(z: Array) -> Array:
        return jnp.stack(from_log(z, logged))

    class Watcher(NamedTuple):
        extent: Extent
        margin: Array
        full: bool = False

        def after(self, t: Array, z: Array, dt: Array, path: Array) -> Self:
            margin = self.margin
            if model.has_bounds:
                now = dataclasses.replace(model, template=at_time(model.template, t))
                margin = jnp.fmin(margin, least_margin(now, task.constants, logged, field.state(z), task.scale))
            return self._replace(extent=self.extent.with_step(z, dt, path, lambda z: z, amounts), margin=margin)

    def height(z: PerState) -> Scalar:
        return sum(weight * one for weight, one in zip(task.section, z, strict=True)) - task.crest

    tolerances = [step_tolerance(task.tolerance, scale, log) for scale, log in zip(task.scale, logged, strict=True)]
    system = Piecewise(
        lambda t, _: at_time(field.model, t),
        rates,
        field.state,
        theta=(),
        tolerances=[one._replace(slack=_SLACK) for one in tolerances],
        absent=absent,
        unsigned=model.roles.unsigned,
        max_steps=max_steps,
        stepper=stepper,
    )
    unit = jnp.where(task.logged, 1.0, task.scale)
    seeds = from_ratios(model.template, list(jnp.diag(jnp.where(jnp.array(absent), 0.0, unit))), logged)
    start = system.entered(PieceState.start(field.model, tuple(map(jnp.append, z, seeds))))
    forced = model.template.depends_on_time
    watcher = Watcher(Extent.at(z), jnp.array(np.inf))
    end, watcher = system.advance(start, jnp.asarray(task.until), watcher, None if forced else height)

    y, time, status = end.series.y, end.series.t, end.series.status
    whole = status == SolveStatus.OK
    if not forced:
        # Back along the rates onto the section, which takes the direction of the flow out of the Jacobian.
        returned = whole & (time < task.until)
        rate = system.rate(end)
        over = height(y) + jnp.where(is_value(y[0]), 0.0, task.crest)
        delays = jnp.where(returned, -over / (height(rate) + task.crest), 0.0)
        on_section = [returned & (weight != 0) & is_value(y[0]) for weight in task.section]
        y = tuple(jnp.where(on, task.crest, one + f * delays) for on, one, f in zip(on_section, y, rate, strict=True))
        time += delays[0]
        whole &= returned | ~task.section.any()
    jacobian = jnp.stack(to_ratios(model.template, [one[1:] for one in y], logged)) / unit[:, None]
    last = jnp.stack([one[0] for one in y])
    return Laps._make([whole, status, end.series.steps, time, watcher.margin, last, *watcher.extent, jacobian])
