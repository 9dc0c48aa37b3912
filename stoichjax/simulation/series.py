"""Many short series with their sensitivities, in one small loop: the solver behind every likelihood.

A fit needs about 10^5 solves and should not wait for the compiler, so series follow each other without padding.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.evaluation import kinks
from stoichjax.core.model import Model
from stoichjax.numerics.control import allowed_error, default_atol
from stoichjax.numerics.coordinates import floored, layout, log_rates, to_log
from stoichjax.simulation.schedule import Schedule, jump
from stoichjax.simulation.stepping import Columns, System, Walk, step

# A margin must be this far past zero to count, or rounding would flip a tied switch at every step.
_TIE = 1e-13
# Sensitivities may err this many times as much as states. They are watched for the sake of runs near equilibrium.
_SLACK = 30.0


class Stops(NamedTuple):
    """The times at which lanes are sampled or disturbed, one lane after another, each from its own time 0.

    `schedule` has one stretch a stop: its inputs apply up to the stop, and its event just after the sample.
    """

    lane: Any
    first: Any
    schedule: Schedule


class Effort(NamedTuple):
    """Settings that can change without a compilation. `hold` is a side for each switch, or -1 to leave it free."""

    rtol: Any
    max_steps: Any
    until: Any
    hold: Any


class Samples(NamedTuple):
    """At each stop: the states with their sensitivities, the sides used so far (as bits), and the steps taken."""

    y: Columns
    used: Columns
    ok: Array
    steps: Array


def carried(function: Callable[..., tuple[Sequence, Any]], y: Columns, theta: Columns) -> tuple[Columns, Any]:
    """Apply `function(z, theta) -> (values, extra)` to the head of each column, and its derivative to the rest."""
    heads = jax.tree.map(lambda column: column[0], (y, theta))
    values, linear, extra = jax.linearize(lambda *at: function(*at), *heads, has_aux=True)
    head = np.arange(len((*y, *theta)[0])) == 0
    return tuple(jnp.where(head, *pair) for pair in zip(values, jax.vmap(linear)(y, theta), strict=True)), extra


def solve_series(
    build: Callable[[Columns, Any], tuple[Model, tuple]], thetas: Columns, stops: Stops, effort: Effort, events: bool
) -> Samples:
    """`build(theta, lane)` gives a lane's model and start. `thetas` holds a column a lane for each varied value."""
    template = build(tuple(theta[0, 0] for theta in thetas), 0)[0]
    can_log, switches = layout(template).biomass, np.flatnonzero(kinks(template))

    def flags(logged: Columns) -> tuple:
        return tuple(log if can else False for log, can in zip(logged, can_log, strict=True))

    def begin(theta: Columns, lane: Array) -> tuple[Walk, Columns, Columns]:
        y, logged = carried(lambda _, theta: to_log(template, build(theta, lane)[1]), (), theta)
        start = build(tuple(column[0] for column in theta), lane)[1]
        atol = tuple(default_atol(s.initial, x, effort.rtol) for s, x in zip(template.states, start, strict=True))
        zero, none, yes = jnp.zeros(()), jnp.zeros((), int), jnp.array(True)
        walk = Walk(zero, zero, y, y, yes, (yes,) * len(switches), (none,) * len(switches), none, yes)
        return walk, tuple(map(jnp.asarray, logged)), atol

    openings = jax.vmap(begin)(thetas, jnp.arange(len(thetas[0])))

    def reach(carry: tuple[Walk, Columns], stop: Stops) -> tuple[tuple[Walk, Columns], tuple]:
        theta, (*opening, atol) = jax.tree.map(lambda leaf: leaf[stop.lane], (thetas, openings))
        walk, logged = jax.tree.map(lambda new, old: jnp.where(stop.first, new, old), tuple(opening), carry)
        # One failure spoils the likelihood, so no later lane need be solved.
        walk = walk._replace(ok=carry[0].ok)
        now, logs, values = stop.schedule, flags(logged), tuple(column[0] for column in theta)

        def rates(t: Array, sides: Columns | None, z: Any, theta: Columns) -> tuple[tuple, tuple]:
            # A switch that is smoothed or on a branch ignores its entry.
            forced = sides and dict.fromkeys(range(len(effort.hold)), 0) | dict(zip(switches, sides, strict=True))
            rates, margins = log_rates(now.driven(build(theta, stop.lane)[0], t), z, logs, forced or None)
            return rates, tuple(margins[i] for i in switches)

        def crossed(t: Array, z: Any, sides: Columns) -> Columns:
            found = zip(switches, sides, rates(t, sides, z, values)[1], strict=True)
            return tuple((effort.hold[i] < 0) & (jnp.where(side, -gap, gap) < -_TIE) for i, side, gap in found)

        def error(estimate: Columns, old: Columns, new: Columns) -> Array:
            head, ratios = np.arange(len(old[0])) == 0, []
            for i, (a, b) in enumerate(zip(old, new, strict=True)):
                size = jnp.maximum(jnp.abs(a), jnp.abs(b))
                allowed = allowed_error(size[0], logs[i], effort.rtol, atol[i])
                ratio = jnp.abs(estimate[i]) / jnp.where(head, allowed, _SLACK * (allowed + effort.rtol * size))
                ratios.append(jnp.where(ratio + size < np.inf, ratio, np.inf))
            return jnp.max(functools.reduce(jnp.maximum, ratios))

        stale = walk.stale | (events or bool(now.level))
        margins = rates(walk.t, None, tuple(y[0] for y in walk.y), values)[1]
        sides = (
            jnp.where(effort.hold[i] < 0, gap < 0, effort.hold[i] > 0) for i, gap in zip(switches, margins, strict=True)
        )
        walk = walk._replace(
            stale=stale, sides=tuple(jnp.where(stale, *pair) for pair in zip(sides, walk.sides, strict=True))
        )
        system = System(
            lambda t, y, sides: carried(functools.partial(rates, t, sides), y, theta)[0],
            crossed,
            error,
            effort.max_steps,
        )
        end = jnp.minimum(now.time, effort.until)
        walk = jax.lax.while_loop(lambda walk: walk.ok & (walk.t < end), lambda walk: step(system, walk, end), walk)
        sample = (Samples(walk.y, walk.used, walk.ok, walk.steps), logged)
        if events:
            y, logged = carried(lambda z, _: _jump(template, z, logs, now), walk.y, ())
            walk = walk._replace(y=y)
        return (walk, logged), sample

    def read(y: Columns, logged: Columns) -> Columns:
        # States are read at the floor, which keeps ratios of very rare populations finite.
        return carried(lambda z, _: (floored(template, z, flags(logged)), None), y, ())[0]

    _, (samples, logged) = jax.lax.scan(reach, jax.tree.map(lambda leaf: leaf[0], openings[:2]), stops)
    return samples._replace(y=jax.vmap(read)(samples.y, logged))


def _jump(model: Model, z: Columns, logged: tuple, now: Schedule) -> tuple[Columns, Columns]:
    new, logged = jump(model, jnp.stack(z), logged, now.keep, now.add)
    return tuple(new), tuple(map(jnp.asarray, logged))
