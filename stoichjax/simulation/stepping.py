"""One controlled Tsit5 step that holds each switch on a side, and is cut where a switch is crossed.

Every step is then smooth, so sensitivities are as accurate as states. A state is a tuple with one vector for each
variable: its value, then its sensitivities. XLA turns that shape into straight vector code.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.numerics.tsit5 import POWERS, TABLEAU

Columns = tuple[Array, ...]

# Row i gives the state that follows stage i.
_WEIGHTS = np.array([np.pad(row, (0, 7 - len(row))) for row in (*TABLEAU.a_lower, TABLEAU.a_lower[-1])])
_NODES = np.append(0.0, TABLEAU.c)
# Coefficients (power, stage) of the stages' weights within a step, the highest power first.
_DENSE = np.array(POWERS[::-1])
# A step is searched for a crossing at this many points, and the bracket is narrowed as often again.
_PROBES = 8


class Walk(NamedTuple):
    """`slope` is the field at `y` unless it is `stale`. `used[i]` has bit 0 or 1 set once that side was in force."""

    t: Array
    dt: Array
    y: Columns
    slope: Columns
    stale: Array
    sides: Columns
    used: Columns
    steps: Array
    ok: Array


class System(NamedTuple):
    """`field(t, y, sides)`; `crossed(t, values, sides)` for each switch; `error(estimate, old, new)` over allowed."""

    field: Callable[..., Columns]
    crossed: Callable[..., Columns]
    error: Callable[..., Array]
    max_steps: Array


def step(system: System, walk: Walk, end: Array) -> Walk:
    """Try one step towards `end`."""
    left = end - walk.t
    wanted = jnp.where(walk.dt > 0, walk.dt, 0.1 * left)
    dt = left / jnp.ceil(left / (1.05 * wanted))

    def advance(weights: Any, stages: Columns) -> Columns:
        return tuple(y + dt * _combine(weights, k) for y, k in zip(walk.y, stages, strict=True))

    # The stages form a loop, so that the rates are compiled once. Carrying each stage's state into the next turn
    # stops XLA from computing it anew inside every rate.
    def stage(i: Array, carry: tuple[Columns, Columns]) -> tuple[Columns, Columns]:
        y, stages = carry
        slopes = system.field(walk.t + _row(jnp.asarray(_NODES), i) * dt, y, walk.sides)
        stages = tuple(jax.lax.dynamic_update_index_in_dim(k, f, i, 0) for k, f in zip(stages, slopes, strict=True))
        return advance(_row(jnp.asarray(_WEIGHTS), i), stages), stages

    slope = tuple(jnp.where(walk.stale, 0.0, slope) for slope in walk.slope)
    stages = tuple(jnp.where((np.arange(7) == 0)[:, None], k[None], 0.0) for k in slope)
    y = tuple(y + dt * _WEIGHTS[0, 0] * k for y, k in zip(walk.y, slope, strict=True))
    y, stages = jax.lax.fori_loop(jnp.where(walk.stale, 0, 1).astype(jnp.uint32), jnp.uint32(7), stage, (y, stages))
    ratio = system.error(tuple(dt * _combine(TABLEAU.b_error, k) for k in stages), walk.y, y)
    good, share, flips, cut = ratio <= 1, jnp.ones(()), walk.sides, jnp.array(False)
    if walk.sides:
        share, flips = _first_crossing(system, walk, dt, stages, good)
        cut = _any(flips)
        y = _choose(cut, advance(_polynomial(_DENSE, share), stages), y)
    proposal = dt * jnp.clip(0.9 * jnp.exp(-0.2 * jnp.log(ratio)), 0.2, 5.0)
    return Walk(
        jnp.where(good, jnp.where((dt == left) & (share == 1), end, walk.t + share * dt), walk.t),
        # A step that was short only to meet a stop says little about the next.
        jnp.where(good & (dt < 0.5 * wanted), jnp.maximum(proposal, wanted), proposal),
        _choose(good, y, walk.y),
        tuple(jnp.where(good, k[6], k[0]) for k in stages),
        cut,
        tuple(side ^ flip for side, flip in zip(walk.sides, flips, strict=True)),
        tuple(used | good * (1 + side) for used, side in zip(walk.used, walk.sides, strict=True)),
        walk.steps + 1,
        (walk.steps < system.max_steps) & (good | (dt > 1e-13 * end)),
    )


def _first_crossing(system: System, walk: Walk, dt: Array, stages: Columns, good: Array) -> tuple[Array, Columns]:
    """The share of a step just past its first crossing, and the switches crossed there. (1, none) if it has none."""
    paths = [dt * _combine(k[:, 0], _DENSE.T) for k in stages]

    def probe(share: Array) -> Columns:
        values = tuple(y[0] + _polynomial(path, share) for y, path in zip(walk.y, paths, strict=True))
        return system.crossed(walk.t + share * dt, values, walk.sides)

    def narrow(carry: tuple) -> tuple:
        high, width, flips = carry
        shares = high - width * np.arange(_PROBES) / _PROBES
        earliest = [jnp.min(jnp.where(found, shares, 2.0)) for found in jax.vmap(probe)(shares)]
        first = functools.reduce(jnp.minimum, earliest)
        return jnp.minimum(first, high), width / _PROBES, _choose(first < 2, [e == first for e in earliest], flips)

    def unfinished(carry: tuple) -> Array:
        _, width, flips = carry
        return good & ((width == 1) | (_any(flips) & (width > 1e-7)))

    one = jnp.ones(())
    share, _, flips = jax.lax.while_loop(unfinished, narrow, (one, one, tuple(map(jnp.zeros_like, walk.sides))))
    return share, flips


def _row(array: Array, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, i, keepdims=False)


def _combine(weights: Any, stages: Any) -> Any:
    return sum(weights[i] * stages[i] for i in range(7))


def _polynomial(coefficients: Any, x: Array) -> Array:
    return functools.reduce(lambda total, i: (total + coefficients[i]) * x, range(4), jnp.zeros(()))


def _choose(condition: Array, yes: Sequence[Array], no: Sequence[Array]) -> Columns:
    return tuple(jnp.where(condition, a, b) for a, b in zip(yes, no, strict=True))


def _any(flags: Columns) -> Array:
    return functools.reduce(jnp.logical_or, flags)
