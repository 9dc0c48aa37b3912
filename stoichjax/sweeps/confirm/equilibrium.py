"""Confirm that an orbit has been captured by a stable equilibrium, long before it gets there.

Newton's method finds the equilibrium and the populations that it lacks. The Lyapunov equation of its Jacobian has a
positive solution just when it is stable, and that solution gives ellipsoids round it. The orbit is captured if, at
points spread over an ellipsoid that holds it, the true rates point inwards and every vanishing population declines.
A ghost has no root, a saddle no ellipsoid, and a trough no decline.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.sweeps.confirm import ellipsoid, linear
from stoichjax.sweeps.integration.batches import batched
from stoichjax.sweeps.integration.lanes import absolute, empty, largest, relative, take, with_pools
from stoichjax.sweeps.integration.system import System
from stoichjax.sweeps.outcome import EQUILIBRIUM, describe

# The logarithm to which vanishing populations are moved: too rare to matter, and above the floor of the rates.
SUNK = -80.0
# Farther than this from its equilibrium, relative to the states, an orbit is not tested.
REACH = 0.2


def capture(system: System, lanes: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which lanes are captured, their outcomes, and for each lane the `reach` within which to try again."""
    reach = reach.copy()
    scale = linear.units(lanes)
    rate, jacobian = linear.scaled(system, lanes, lanes["z"], scale)
    logged = lanes["logged"] > 0
    free = ~empty(system, lanes) & ~_frozen(system, rate, jacobian)
    # This is Newton's step in the states themselves, not their logarithms, so it can point at a boundary.
    step = linear.newton(jacobian + (logged * rate)[:, :, None] * np.eye(system.size), rate, free)
    dying = logged & (step < -0.6) & (rate < 0)
    distance = largest(np.where(dying, 0.0, step))
    index = np.flatnonzero(distance < reach)
    if not len(index):
        return index, describe(EQUILIBRIUM, lanes[:0], dying[:0], dying[:0]), reach
    lanes, scale, dying = take(lanes, index), scale[index], dying[index]
    now = relative(system, lanes["logged"], lanes["z"])
    highest = np.max(np.where(dying, now, -np.inf), axis=1, keepdims=True)
    guess = np.where(dying, now + SUNK - highest, now + scale * step[index])
    root, at_root, free = _root(system, lanes, guess, scale, dying)
    push = linear.apply(jacobian[index], dying.astype(float))
    held = _holds(system, lanes, at_root, free, dying, root=root, now=now, scale=scale, push=push, rate=rate[index])
    # After a failure the test is repeated only from much nearer, unless vanishing populations were in the way.
    reach[index] = np.where(dying.any(axis=1) | (distance[index] < 1e-5), reach[index], 0.5 * distance[index])
    # A state that only the dying feed keeps a trace of their sunken level, and rounding error.
    residue = (lanes["logged"] == 0) & (np.abs(root) < 1e-16 * lanes["scale"])
    lanes["z"] = absolute(system, lanes["logged"], np.where(residue, 0.0, root))
    lanes, frozen = take(lanes, held), (~free & system.roles.quota)[held]
    if len(idle := np.flatnonzero(frozen.any(axis=1))):
        lanes["z"][idle] = batched(
            _thawed, system, *(lanes[name][idle] for name in ("constants", "logged", "z")), frozen[idle]
        )
    lanes["low"] = lanes["high"] = lanes["z"]
    return (
        index[held],
        describe(EQUILIBRIUM, lanes, with_pools(system, dying[held]) | empty(system, lanes), frozen),
        reach,
    )


def _thawed(system: System, constants: Array, logged: Array, z: Array, frozen: Array) -> Array:
    """The state with each frozen quota where it would rest on a side of the switches that moves it, if there is one."""

    def newton(round_: Array, z: Array) -> Array:
        sides = jnp.full(len(system.template.switches), round_ // 8)
        rate, derivative = jax.linearize(lambda z: jnp.stack(system.rates(constants, logged, tuple(z), sides)), z)
        step = rate / jnp.diag(jax.vmap(derivative)(jnp.eye(system.size)))
        return jnp.where((frozen > 0) & jnp.isfinite(step), z - step, z)

    # An absent population is put in as a trace, or its quota's rate could be zero on every side.
    trace = jnp.where(system.roles.biomass & (logged == 0), np.exp(SUNK), z)
    return jnp.where(frozen > 0, jax.lax.fori_loop(0, 16, newton, trace), z)


def _frozen(system: System, rate: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Quotas and pool ratios that nothing moves, as when their population has stopped growing."""
    frozen = np.zeros(rate.shape, dtype=bool)
    for i in np.flatnonzero(system.roles.quota | system.roles.pool):
        # A ratio's rate is the difference of two, and so is zero only to rounding. A quota's goes with its population.
        noise = 1e-13 * np.abs(rate[:, system.roles.owner[i]]) if system.roles.pool[i] else 1e-25
        frozen[:, i] = np.maximum(largest(jacobian[:, i]), np.abs(rate[:, i])) <= noise
    return frozen


def _root(
    system: System, lanes: np.ndarray, guess: np.ndarray, scale: np.ndarray, dying: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The equilibrium without the `dying`, its Jacobian (NaN if none was found) and the coordinates that are free."""
    root, jacobians = guess.copy(), np.full((*guess.shape, system.size), np.nan)
    absent = dying | empty(system, lanes)
    free, going = ~absent, np.arange(len(lanes))
    for _ in range(8):
        part = take(lanes, going)
        rate, jacobian = linear.scaled(system, part, absolute(system, part["logged"], root[going]), scale[going])
        # A living population's frozen quota is a line of equilibria, and stays unresolved.
        free[going] = ~absent[going] & ~(_frozen(system, rate, jacobian) & absent[going][:, system.roles.owner])
        step = linear.newton(jacobian, rate, free[going])
        root[going] += scale[going] * step
        size = largest(step)
        found = size < 1e-7
        jacobians[going[found]] = jacobian[found]
        going = going[~found & (size < REACH)]
        if not len(going):
            break
    return root, linear.restricted(jacobians, free), free


def _holds(
    system: System, lanes: np.ndarray, jacobian: np.ndarray, free: np.ndarray, dying: np.ndarray, **points: np.ndarray
) -> np.ndarray:
    """Whether the flow enters the ellipsoid, whatever the dying do on their way out."""
    factor = linear.lyapunov_factor(jacobian)
    held, counts = np.isfinite(factor[:, -1, -1]), dying.sum(axis=1)
    fall = points["rate"] / np.maximum(largest(points["rate"] * dying), 1e-300)[:, None]
    slowest = 1e-12 * largest(jacobian * free[:, None])
    arrays = (lanes["constants"], lanes["logged"], points["root"], points["now"], points["scale"], factor, free, dying)
    # Each level is numbered by how many populations must be dying for it to differ from the one before.
    for level in (ellipsoid.GONE, ellipsoid.NOW, ellipsoid.FALLING):
        if len(tried := np.flatnonzero(held & (counts >= level))):
            some = (array[tried] for array in (*arrays, points["push"], fall, slowest))
            held[tried] = batched(ellipsoid.enters, system, *some, np.full(len(tried), level))
    return held
