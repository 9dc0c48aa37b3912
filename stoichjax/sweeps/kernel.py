"""The compiled loop that takes lanes one leg further: to their next section, a set time or the end of a step budget."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.sweeps.batches import Shape
from stoichjax.sweeps.steppers import explicit, implicit
from stoichjax.sweeps.system import System

RUNNING, RETURNED, ARRIVED, FAILED = 0.0, 1.0, 2.0, 3.0
# A turn counts only after a fall of this many tolerances, since steps at the limit of stability jitter.
TURN = 30.0
# Below this share of its scale, the error of a linear state is measured absolutely.
SMALL = 1e-4
_CHANGED = ("z", "low", "high", "area", "t", "dt", "top", "status", "steps", "stiffness")


@functools.cache
def lane_type(size: int, width: int) -> np.dtype:
    """One lane as a record of floats. The kernel changes the first fields and only reads the rest.

    `low`, `high` (in coordinates) and `area` (under the states) cover the time `t`. A lane returns at the first
    minimum of `section @ z` after the time `earliest`, and `top` is the highest value of that before it. It pauses
    when its count of `steps` reaches `pause`.
    """
    vectors = dict.fromkeys(("z", "low", "high", "area", "logged", "scale", "section"), (size,))
    shapes = vectors | {"constants": (width,)}
    read = ("logged", "scale", "section", "constants", "tolerance", "earliest", "until", "pause", "stiff")
    return np.dtype([(name, float, shapes.get(name, ())) for name in (*_CHANGED, *read)])


def traced(system: System, stiff: bool, shape: Shape) -> Any:
    """The kernel `(lanes, blocks) -> changed fields`, for a matrix of which `blocks` blocks are in use."""
    record = lane_type(system.size, system.width)
    changed = sum(record[name].itemsize for name in _CHANGED) // 8

    def run(matrix: Array, blocks: Array) -> Array:
        def one(index: Array, out: Array) -> Array:
            columns = iter(jax.lax.dynamic_slice_in_dim(matrix, index * shape.block, shape.block).T)
            lanes = {
                name: tuple(next(columns) for _ in range(*record[name].shape)) if record[name].shape else next(columns)
                for name in record.names or ()
            }
            lanes = _leg(system, stiff, lanes)
            rows = jnp.stack(jax.tree.leaves([lanes[name] for name in _CHANGED])).T
            return jax.lax.dynamic_update_slice_in_dim(out, rows, index * shape.block, 0)

        return jax.lax.fori_loop(0, blocks, one, jnp.zeros((shape.call, changed)))

    count = jax.ShapeDtypeStruct((), np.int64)
    return jax.jit(run).trace(jax.ShapeDtypeStruct((shape.call, record.itemsize // 8), float), count)


def _leg(system: System, stiff: bool, lanes: dict[str, Any]) -> dict[str, Any]:
    """Step one block until each lane has stopped or paused."""
    fixed = {name: value for name, value in lanes.items() if name not in _CHANGED}
    zero = jnp.zeros_like(lanes["t"])
    zeros = (zero,) * system.size
    moving = {name: lanes[name] for name in _CHANGED} | {"stiffness": zero, "powers": [zeros] * (3 if stiff else 4)}
    moving["slope"] = zeros if stiff else jax.vmap(system.rates)(lanes["constants"], lanes["logged"], lanes["z"])
    step = jax.vmap(functools.partial(_step, system, stiff))
    moving = jax.lax.while_loop(lambda now: jnp.any(_running(fixed, now)), lambda now: step(fixed, now), moving)
    return jax.vmap(functools.partial(_land, system))(fixed, moving)


def _running(fixed: dict[str, Any], lane: dict[str, Any]) -> Array:
    return (lane["status"] == RUNNING) & (lane["steps"] < fixed["pause"])


def _step(system: System, stiff: bool, fixed: dict[str, Any], lane: dict[str, Any]) -> dict[str, Any]:
    z, t, running = lane["z"], lane["t"], _running(fixed, lane)
    dt = jnp.minimum(lane["dt"], fixed["until"] - t)
    weights = tuple(
        jnp.where(log, 1.0, 1 / (jnp.abs(value) + SMALL * scale))
        for value, log, scale in zip(z, system.mask(fixed["logged"]), fixed["scale"], strict=True)
    )
    field = functools.partial(system.rates, fixed["constants"], fixed["logged"])
    step = (implicit if stiff else explicit)(field, z, lane["slope"], dt, weights)
    error = sum((e * weight) ** 2 for e, weight in zip(step.error, weights, strict=True)) / fixed["tolerance"] ** 2
    good = running & (error <= system.size)
    # Square roots cost a fraction of a power. The exponent is 1/4 for the stiff step and 3/16 for the other.
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error / system.size)))
    factor = jnp.clip(0.85 / (root if stiff else jnp.sqrt(root * jnp.sqrt(root))), 0.2, 5.0)
    factor = jnp.where(error == error, factor, 0.2)

    before, after = _dot(fixed["section"], z), _dot(fixed["section"], step.z)
    rising = _slope([_dot(fixed["section"], power) for power in step.powers], 1.0) > 0
    returned = good & rising & (lane["top"] - jnp.minimum(before, after) > TURN * fixed["tolerance"])
    returned &= t + dt > fixed["earliest"]
    # A lane that returns keeps its state and step size, so `powers` go on describing the step that holds its return.
    taken = good & ~returned
    arrived = taken & (dt < lane["dt"])
    failed = running & ~((lane["dt"] > 1e-15 * t) & (lane["dt"] > 1e-100))
    moved = _record(system, fixed, lane, step.powers, dt) | {
        "z": step.z,
        "slope": lane["slope"] if stiff else step.slope,
        "t": t + dt,
        "top": jnp.where(t + dt > fixed["earliest"], jnp.maximum(lane["top"], after), after),
    }
    return jax.tree.map(lambda new, old: jnp.where(taken, new, old), moved, {name: lane[name] for name in moved}) | {
        "powers": list(step.powers),
        "dt": jnp.where(running & ~returned & ~arrived, dt * factor, lane["dt"]),
        "status": jnp.where(returned, RETURNED, jnp.where(arrived, ARRIVED, jnp.where(failed, FAILED, lane["status"]))),
        "steps": lane["steps"] + running,
        "stiffness": lane["stiffness"] + (running & (step.stiffness > (16.0 if stiff else 2.0))),
    }


def _land(system: System, fixed: dict[str, Any], lane: dict[str, Any]) -> dict[str, Any]:
    """Take the part of its last step that brings a returning lane to its section."""
    part = _turn([_dot(fixed["section"], power) for power in lane["powers"]], 4)
    powers = [tuple(c * part ** (k + 1) for c in power) for k, power in enumerate(lane["powers"])]
    dt = part * jnp.minimum(lane["dt"], fixed["until"] - lane["t"])
    moved = _record(system, fixed, lane, powers, dt) | {
        "z": tuple(sum(terms) for terms in zip(lane["z"], *powers, strict=True)),
        "t": lane["t"] + dt,
    }
    old = {name: lane[name] for name in moved}
    return lane | jax.tree.map(lambda new, old: jnp.where(lane["status"] == RETURNED, new, old), moved, old)


def _record(system: System, fixed: dict[str, Any], lane: dict[str, Any], powers: Sequence[Any], dt: Array) -> dict:
    """The extremes and areas, with one more step put in."""
    low, high, area = [], [], []
    for i, log in enumerate(system.mask(fixed["logged"])):
        start, terms = lane["z"][i], [power[i] for power in powers]
        end, inner = start + sum(terms), start + _rise(terms, _turn(terms, 1))
        low.append(jnp.minimum(lane["low"][i], jnp.minimum(end, inner)))
        high.append(jnp.maximum(lane["high"][i], jnp.maximum(end, inner)))
        nodes = [start + _rise(terms, 0.5 + side * 0.15**0.5) for side in (-1, 0, 1)]
        left, middle, right = (node if log is False else jnp.where(log, jnp.exp(node), node) for node in nodes)
        area.append(lane["area"][i] + dt * (5 / 18 * (left + right) + 8 / 18 * middle))
    return {"low": tuple(low), "high": tuple(high), "area": tuple(area)}


def _dot(a: Sequence[Array], b: Sequence[Array]) -> Any:
    return sum(x * y for x, y in zip(a, b, strict=True))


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
