"""Tell chaos and tori from long cycles and slow transients, by three Lyapunov exponents and a steady range."""

import numpy as np

from stoichjax.sweeps.confirm import return_map
from stoichjax.sweeps.integration import tangent
from stoichjax.sweeps.integration.kernel import ARRIVED
from stoichjax.sweeps.integration.lanes import RARE, depth, finish, largest, put, relative, restarted, take
from stoichjax.sweeps.integration.system import System
from stoichjax.sweeps.outcome import APERIODIC, describe, unknown


def judge(system: System, lanes: np.ndarray, duration: np.ndarray, gaps: np.ndarray, limit: float) -> np.ndarray:
    """The outcomes of lanes that have not repeated, after each has been watched for `duration`. The lanes move on.

    `gaps` holds, by rows, the distances of each lane from its last returns.
    """
    outcomes = unknown(len(lanes), system.size)
    first = _watched(system, lanes, duration / 2, limit)
    second = _watched(system, first, duration / 2, limit)
    whole = second.copy()
    whole["low"], whole["high"] = np.minimum(first["low"], second["low"]), np.maximum(first["high"], second["high"])
    whole["area"], whole["t"] = first["area"] + second["area"], duration
    put(lanes, np.arange(len(lanes)), second)

    role = return_map.roles(system, whole)
    active = role.swing > 0
    shift = np.maximum(np.abs(second["high"] - first["high"]), np.abs(second["low"] - first["low"])) * role.weight
    steady = (~active | (shift < 0.3 * role.swing + 1e-4)).all(axis=1)
    # A population is gone only if it fell far, from one half to the next, and all that remain are common.
    fallen = relative(system, whole["logged"], second["high"] - first["high"]) < RARE / 2
    settled = (~role.rare | fallen).all(axis=1) & ((depth(system, second) < RARE) == role.rare).all(axis=1)
    ready = steady & settled & (first["status"] == ARRIVED) & (second["status"] == ARRIVED)
    # With fewer than three directions a flow has only equilibria and cycles.
    index = np.flatnonzero(ready & (tangent.dimensions(system, whole, active) >= 3))
    if not len(index):
        return outcomes

    part, length = take(lanes, index), duration[index]
    rates = tangent.rates_of_growth(system, part, active[index], np.zeros_like(active[index]), 3, length, limit)
    put(lanes, index, part)
    exponent, error = tangent.estimate(rates)
    positive, negative = (sign * exponent > np.maximum(3 * error, 10 / length[:, None]) for sign in (1, -1))
    # A second zero exponent would be a slow drift, such as a population on its way out. And the end of the run must
    # still stretch, or the orbit has dropped onto a cycle.
    chaos = positive[:, 0] & (negative[:, 2] | positive[:, 1]) & (rates[:, -4:, 0].mean(axis=1) > 0.3 * exponent[:, 0])
    # A slowly damped cycle has two exponents near zero too. But it comes back to its last points, or its range shrinks.
    nearest, farthest = np.nanmin(gaps[:, index], axis=0), np.nanmax(gaps[:, index], axis=0)
    torus = (largest(exponent[:, :2]) < 3 / length) & negative[:, 2] & (nearest > 1e-3 * farthest) & (farthest > 1e-3)
    torus &= largest(np.where(active, shift, 0.0))[index] < 3e-3 * farthest
    found = index[chaos | torus]
    outcomes[found] = describe(APERIODIC, take(whole, found), role.gone[found], role.frozen[found])
    outcomes["lyapunov"][found] = np.where(chaos, exponent[:, 0], 0.0)[chaos | torus]
    return outcomes


def _watched(system: System, lanes: np.ndarray, duration: np.ndarray, limit: float) -> np.ndarray:
    lanes = restarted(lanes.copy())
    lanes["earliest"], lanes["until"] = np.inf, duration
    lanes["exact"] = 1.0
    finish(system, lanes, limit)
    return lanes
