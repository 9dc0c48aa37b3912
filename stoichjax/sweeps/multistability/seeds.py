"""Further starts for a cell: sampled, beside its equilibria, and on the attractors of other cells."""

from collections.abc import Mapping

import numpy as np

from stoichjax.sweeps.confirm import linear
from stoichjax.sweeps.integration import lanes
from stoichjax.sweeps.integration.batches import batched
from stoichjax.sweeps.integration.system import System, admissible
from stoichjax.sweeps.outcome import EQUILIBRIUM

# Each state is sampled between these multiples of the cell's own start.
SPREAD = (1 / 30, 10.0)
# A population that an attractor or equilibrium lacks is put back at this share of its start, so that it can invade.
_TRACE = 1e-5
_DRAWS = 12


def sampled(system: System, constants: np.ndarray, own: np.ndarray, count: int, seed: int) -> np.ndarray:
    """For each cell its `own` start and `count - 1` others, from a Latin hypercube in the logarithms.

    All cells share the draws, so shares vary smoothly. A draw outside the model's region gives way to a later one,
    or at worst to one that is only in its domain, or to the cell's own start. A zero stays zero.
    """
    random, n = np.random.default_rng(seed), system.size
    states, quality = np.repeat(own[:, None], count, axis=1), np.zeros((len(own), count), dtype=int)
    quality[:, 0] = 2
    for _ in range(_DRAWS):
        unit = (random.permuted(np.tile(np.arange(count - 1), (n, 1)), axis=1).T + random.random((count - 1, n))) / (
            count - 1
        )
        cell, slot = np.nonzero(quality < 2)
        if not len(cell):
            break
        drawn = own[cell] * SPREAD[0] * (SPREAD[1] / SPREAD[0]) ** unit[slot - 1]
        grade = np.sum(batched(admissible, system, constants[cell], drawn)[:2], axis=0)
        better = grade > quality[cell, slot]
        states[cell[better], slot[better]], quality[cell[better], slot[better]] = drawn[better], grade[better]
    return states


def on_attractors(system: System, outcomes: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Starts where these orbits were left, for cells whose starts are `own`."""
    logged = outcomes["logged"].astype(float)
    u = lanes.relative(system, logged, outcomes["point"])
    trace = (
        lanes.relative(system, logged, np.log(np.where(own > 0, own, 1.0))) + np.log(_TRACE) * system.roles.population
    )
    # A trough may lie below the smallest float.
    u = np.where(outcomes["logged"], np.where(outcomes["gone"], trace, np.maximum(u, -300.0)), u)
    states = np.where(outcomes["logged"], np.exp(logged * lanes.absolute(system, logged, u)), np.maximum(u, 0.0))
    states = np.where(system.roles.biomass & ~outcomes["logged"], _TRACE * own, states)
    return np.where(lanes.with_pools(system, system.roles.population & (own == 0)), own, states)


def beside_equilibria(
    system: System, constants: np.ndarray, starts: np.ndarray, found: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Cells, and starts on both sides of their unstable equilibria and at their stable ones that are not yet `found`.

    Equilibria are sought from each cell's `starts` and from the middle of each of its attractors.
    """
    own, outcomes = starts[:, 0], found["outcome"]
    middles = np.where(outcomes["gone"] | np.isnan(outcomes["mean"]), _TRACE * own[found["cell"]], outcomes["mean"])
    # The known equilibria come first, so that it is their copies that are dropped.
    cell = np.hstack([found["cell"], np.repeat(np.arange(len(own)), starts.shape[1])])
    known = np.arange(len(cell)) < len(outcomes)
    known[known] = outcomes["kind"] == EQUILIBRIUM
    with np.errstate(all="ignore"):
        guesses = lanes.start(system, constants[cell], np.vstack([middles, *starts]), 1.0)
        rested, jacobian, vanished = _equilibria(system, guesses)
        states = np.where(lanes.with_pools(system, vanished), 0.0, lanes.states(guesses, guesses["z"]))
        key = np.column_stack([cell, np.round(30 * np.arcsinh(1e4 * states / guesses["scale"]))])
        order = np.flatnonzero(rested)[np.argsort(~known[rested], kind="stable")]
        index = order[np.unique(key[order], axis=0, return_index=True)[1]]
        index = index[~known[index]]
        roots, cell, vanished = lanes.take(guesses, index), cell[index], vanished[index]
        values, vectors = np.linalg.eig(jacobian[index])
        leading = vectors[np.arange(len(index)), :, np.argmax(values.real, axis=1)].real
        nudge = 0.02 * ~vanished * leading / lanes.largest(leading)[:, None] * linear.units(roots)
        u = lanes.relative(system, roots["logged"], roots["z"])
        trace = lanes.relative(system, roots["logged"], np.log(roots["scale"])) + np.log(_TRACE)
        u, unstable = np.where(vanished, trace, u), values.real.max(axis=1, initial=-np.inf) > 0
        sides = [lanes.absolute(system, roots["logged"], u + sign * unstable[:, None] * nudge) for sign in (1, -1)]
        first, second = (np.maximum(lanes.states(roots, side), 0.0) for side in sides)
    return np.hstack([cell, cell[unstable]]), np.vstack([first, second[unstable]])


def _equilibria(system: System, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move `points` by damped Newton steps. Returns which came to rest, their Jacobians and what vanished."""
    rested, vanished = np.zeros(len(points), dtype=bool), np.zeros(points["z"].shape, dtype=bool)
    jacobians, going = np.zeros((*vanished.shape, system.size)), np.arange(len(points))
    for _ in range(40):
        part = lanes.take(points, going)
        scale = linear.units(part)
        rate, jacobian = linear.scaled(system, part, part["z"], scale)
        vanished[going] |= (part["logged"] > 0) & (lanes.depth(system, part) < lanes.RARE)
        free = ~vanished[going] & ~lanes.empty(system, part) & (np.abs(jacobian).sum(axis=2) > 1e-13)
        step = linear.newton(jacobian, rate, free)
        size = lanes.largest(step)
        moved = part["z"] + lanes.absolute(system, part["logged"], scale * step / np.maximum(size, 1.0)[:, None])
        points["z"][going] = points["high"][going] = moved
        rested[going], jacobians[going] = size < 1e-6, linear.restricted(jacobian, free)
        if not len(going := going[size >= 1e-6]):
            break
    return rested & np.isfinite(jacobians).all(axis=(1, 2)), jacobians, vanished
