"""The compiled loop that takes lanes one leg further: to their next section, a set time or the end of a step budget."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.numerics.control import LEAST_FACTOR, step_factor
from stoichjax.numerics.steppers.rodas4 import Rodas4
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.sweeps.integration.batches import Shape
from stoichjax.sweeps.integration.system import System

RUNNING, RETURNED, ARRIVED, FAILED = 0.0, 1.0, 2.0, 3.0
# A turn counts only after a fall of this many tolerances, since steps at the limit of stability jitter.
TURN = 30.0
# Below this share of its scale, the error of a linear state is measured absolutely.
SMALL = 1e-4
_FALL = 3e3
_CHANGED = ("z", "low", "high", "area", "t", "dt", "top", "status", "steps", "stiffness")


@functools.cache
def lane_type(size: int, width: int) -> np.dtype:
    """One lane as a record of floats. The kernel changes the first fields and only reads the rest.

    `low`, `high` (in coordinates) and `area` (under the states) cover the time `t`. A lane returns at the first
    minimum of `section @ z` after the time `earliest`, and `top` is the highest value of that before it. It pauses
    when its count of `steps` reaches `pause`. Only an `exact` lane gets its areas and the extremes within steps.
    """
    vectors = dict.fromkeys(("z", "low", "high", "area", "logged", "scale", "section"), (size,))
    shapes = vectors | {"constants": (width,)}
    read = ("logged", "scale", "section", "constants", "tolerance", "earliest", "until", "pause", "stiff", "exact")
    return np.dtype([(name, float, shapes.get(name, ())) for name in (*_CHANGED, *read)])


def traced(system: System, stiff: bool, shape: Shape) -> Any:
    """The kernel `(lanes, blocks) -> changed fields`, for lanes by block, field and place in the block."""
    record = lane_type(system.size, system.width)
    changed = sum(record[name].itemsize for name in _CHANGED) // 8

    def run(lanes: Array, blocks: Array) -> Array:
        def one(index: Array, out: Array) -> Array:
            block = jax.lax.dynamic_index_in_dim(lanes, index, keepdims=False, allow_negative_indices=False)
            moved = _leg(system, stiff, {name: block[place] for name, place in _places(record).items()})
            rows = jnp.vstack([moved[name] for name in _CHANGED])
            return jax.lax.dynamic_update_index_in_dim(out, rows, index, 0, allow_negative_indices=False)

        return jax.lax.fori_loop(0, blocks, one, jnp.zeros((len(lanes), changed, shape.block)))

    lanes = jax.ShapeDtypeStruct((shape.call // shape.block, record.itemsize // 8, shape.block), float)
    return jax.jit(run).trace(lanes, jax.ShapeDtypeStruct((), np.int64))


def _places(record: np.dtype) -> dict[str, int | slice]:
    """Where each field lies among the floats of a lane."""
    starts = {name: (field[1] // 8, field[0].shape) for name, field in (record.fields or {}).items()}
    return {name: slice(at, at + shape[0]) if shape else at for name, (at, shape) in starts.items()}


def _leg(system: System, stiff: bool, lanes: dict[str, Any]) -> dict[str, Any]:
    """Step one block until each lane has stopped or paused."""
    fixed = {name: value for name, value in lanes.items() if name not in _CHANGED}
    fixed["any exact"] = jnp.any(lanes["exact"] > 0)
    field = functools.partial(jax.vmap(system.rates, in_axes=-1), tuple(fixed["constants"]), tuple(fixed["logged"]))
    blank = jnp.zeros_like(lanes["z"])
    moving = {name: lanes[name] for name in _CHANGED} | {"stiffness": blank[0], "powers": [blank] * (3 if stiff else 4)}
    moving["slope"] = blank if stiff else jnp.stack(field(tuple(lanes["z"])))
    step = functools.partial(_step, system, stiff, fixed)
    return _land(fixed, jax.lax.while_loop(lambda now: jnp.any(_running(fixed, now)), step, moving))


def _running(fixed: dict[str, Any], lane: dict[str, Any]) -> Array:
    return (lane["status"] == RUNNING) & (lane["steps"] < fixed["pause"])


def _along(fixed: dict[str, Any], rows: Array) -> Any:
    return sum(fixed["section"] * rows)


def _step(system: System, stiff: bool, fixed: dict[str, Any], lane: dict[str, Any]) -> dict[str, Any]:
    z, t, running = lane["z"], lane["t"], _running(fixed, lane)
    dt = jnp.minimum(lane["dt"], fixed["until"] - t)
    weights = 1 / jnp.where(fixed["logged"] > 0, 1.0, jnp.abs(z) + SMALL * fixed["scale"])
    stepper = Rodas4() if stiff else Tsit5()
    step = stepper.step_lanes(
        lambda constants, _, z: system.rates(*constants, z),
        (tuple(fixed["constants"]), tuple(fixed["logged"])),
        t,
        z,
        lane["slope"],
        dt,
        fixed["tolerance"] / weights,
    )
    powers = stepper.dense(step)
    error = sum((step.error * weights) ** 2) / (len(z) * fixed["tolerance"] ** 2)
    good = running & (error <= 1)
    factor = step_factor(jnp.sqrt(error), stepper.error_order)
    if stiff:
        # Nothing else keeps the logarithm of a dying population from running out of digits within a few steps.
        factor = jnp.fmin(
            jnp.maximum(_FALL / (sum(jnp.abs(powers[0]) * fixed["logged"]) + 1e-300), LEAST_FACTOR), factor
        )

    before, after = _along(fixed, z), _along(fixed, step.y)
    rising = _along(fixed, step.slope) > 0
    jitter = TURN * fixed["tolerance"] / (sum(jnp.abs(fixed["section"]) * weights) + 1e-300)
    returned = good & rising & (lane["top"] - jnp.minimum(before, after) > jitter)
    returned &= t + dt > fixed["earliest"]
    # A lane that returns keeps its state and step size, so `powers` go on describing the step that holds its return.
    taken = good & ~returned
    arrived = taken & (dt < lane["dt"])
    failed = running & ~((lane["dt"] > 1e-15 * t) & (lane["dt"] > 1e-100))
    measured = {name: lane[name] for name in ("low", "high", "area")}
    moved = jax.lax.cond(
        fixed["any exact"],
        lambda: _record(fixed, lane, powers, dt),
        lambda: _ends(measured, lane["z"] + sum(powers)),
    ) | {
        "z": step.y,
        "slope": step.slope,
        "t": t + dt,
        "top": jnp.where(t + dt > fixed["earliest"], jnp.maximum(lane["top"], after), after),
    }
    return {name: jnp.where(taken, new, lane[name]) for name, new in moved.items()} | {
        "powers": list(powers),
        "dt": jnp.where(running & ~returned & ~arrived, dt * factor, lane["dt"]),
        "status": jnp.where(returned, RETURNED, jnp.where(arrived, ARRIVED, jnp.where(failed, FAILED, lane["status"]))),
        "steps": lane["steps"] + running,
        "stiffness": lane["stiffness"] + (running & stepper.is_stiff(step, 1 / weights)),
    }


def _land(fixed: dict[str, Any], lane: dict[str, Any]) -> dict[str, Any]:
    """Take the part of its last step that brings a returning lane to its section."""
    part = _turn([_along(fixed, power) for power in lane["powers"]], 3)
    # A return at the very start of a lap would be found again for ever.
    part = jnp.where((lane["t"] == 0) & (part < 0.01), 1.0, part)
    powers = [power * part**k for k, power in enumerate(lane["powers"], 1)]
    dt = part * jnp.minimum(lane["dt"], fixed["until"] - lane["t"])
    moved = _record(fixed, lane, powers, dt) | {"z": lane["z"] + sum(powers), "t": lane["t"] + dt}
    return lane | {name: jnp.where(lane["status"] == RETURNED, new, lane[name]) for name, new in moved.items()}


def _ends(measured: dict[str, Array], end: Array) -> dict[str, Array]:
    return measured | {"low": jnp.minimum(measured["low"], end), "high": jnp.maximum(measured["high"], end)}


def _record(fixed: dict[str, Any], lane: dict[str, Any], powers: Sequence[Array], dt: Array) -> dict[str, Array]:
    """The extremes and areas, with one more step put in."""
    end = lane["z"] + sum(powers)
    inner = jnp.where(fixed["exact"] > 0, lane["z"] + _rise(powers, _turn(powers, 1)), end)
    nodes = [lane["z"] + _rise(powers, 0.5 + side * 0.15**0.5) for side in (-1, 0, 1)]
    left, middle, right = (jnp.where(fixed["logged"] > 0, jnp.exp(node), node) for node in nodes)
    return {
        "low": jnp.minimum(lane["low"], jnp.minimum(end, inner)),
        "high": jnp.maximum(lane["high"], jnp.maximum(end, inner)),
        "area": lane["area"] + dt * (5 / 18 * (left + right) + 8 / 18 * middle),
    }


def _rise(terms: Sequence[Array], at: Any) -> Array:
    """The polynomial with coefficients `terms`, from degree 1 upwards."""
    return functools.reduce(lambda total, term: (total + term) * at, reversed(terms[:-1]), terms[-1] * at)


def _slope(terms: Sequence[Array], at: Any) -> Array:
    return terms[0] + _rise([k * term for k, term in enumerate(terms[1:], 2)], at)


def _turn(terms: Sequence[Array], iterations: int) -> Array:
    """Where in [0, 1] the polynomial's slope is zero, by a secant and Newton steps. An end, if it is nowhere."""

    def inside(at: Array) -> Array:
        return jnp.where(at > 0, jnp.where(at < 1, at, 1.0), 0.0)

    derivative = [k * term for k, term in enumerate(terms[1:], 2)]
    at = inside(-terms[0] / sum(derivative))
    for _ in range(iterations):
        at = inside(at - _slope(terms, at) / _slope(derivative, at))
    return at
