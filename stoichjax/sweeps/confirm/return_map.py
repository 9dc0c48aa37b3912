"""One lap from a section back to it, and how it changes with its start."""

import dataclasses

import numpy as np

from stoichjax.sweeps.confirm import linear
from stoichjax.sweeps.integration.kernel import RETURNED
from stoichjax.sweeps.integration.lanes import (
    RARE,
    absolute,
    depth,
    empty,
    finish,
    largest,
    relative,
    restarted,
    take,
    weights,
    with_pools,
)
from stoichjax.sweeps.integration.system import System

# Below this logarithm a minimum is reported as zero or nearly so, and its digits are not worth refining.
_UNDERFLOW = -700.0
# The share of its period before which a cycle with one return cannot have come back.
WAIT = 0.25


@dataclasses.dataclass(frozen=True)
class Roles:
    """What each state does on a lap. The return map acts on the `free` ones, in units of 1/`weight`."""

    rare: np.ndarray
    gone: np.ndarray
    frozen: np.ndarray
    free: np.ndarray
    weight: np.ndarray
    swing: np.ndarray


def roles(system: System, laps: np.ndarray) -> Roles:
    rare, zero, weight = depth(system, laps) < RARE, empty(system, laps), weights(laps)
    gone = with_pools(system, rare) | zero
    span = relative(system, laps["logged"], laps["high"] - laps["low"])
    still = np.abs(span) * weight <= 1e-13 * (1 + laps["logged"] * np.abs(laps["low"]))
    frozen = still & (system.roles.quota | system.roles.pool) & gone[:, system.roles.owner]
    free = ~(rare | zero | frozen)
    counted = free & ~gone & ~(system.roles.quota & gone[:, system.roles.owner])
    return Roles(rare, gone, frozen, free, weight, np.where(counted, (laps["high"] - laps["low"]) * weight, 0.0))


def stride(system: System, laps: np.ndarray) -> np.ndarray:
    """The natural size of a move in each coordinate. It is longer for a scarce population, which matters less."""
    return 1 + 2 * np.maximum(0.0, -2 - depth(system, laps))


def run(system: System, starts: np.ndarray, period: np.ndarray, wait: np.ndarray, allowance: np.ndarray) -> np.ndarray:
    """Laps of about this period, in which no return counts before the share `wait` of it."""
    laps = restarted(starts.copy())
    laps["earliest"], laps["until"] = wait * period, 5 * period
    laps["exact"] = 1.0
    finish(system, laps, laps["steps"] + allowance)
    laps["t"][laps["status"] != RETURNED] = np.nan
    return laps


def figures(laps: np.ndarray, weight: np.ndarray, gone: np.ndarray) -> np.ndarray:
    """The period, minima, maxima and means, on scales where a difference is a relative error."""
    mean, logged = laps["area"] / laps["t"][:, None], laps["logged"] > 0
    low = np.where(logged, np.maximum(laps["low"], _UNDERFLOW), laps["low"])
    parts = (low, laps["high"], np.where(logged, np.log(mean), mean))
    return np.column_stack([np.log(laps["t"]), *(np.where(gone, 0.0, part * weight) for part in parts)])


def differentiate(
    system: System,
    starts: np.ndarray,
    laps: np.ndarray,
    size: np.ndarray,
    wait: np.ndarray,
    allowance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives of the return and of the `figures` by the start, and the steps spent on them.

    They are finite differences of relative `size`, which see the kinks and need no second kernel. A move along the
    orbit changes nothing but the time, which saves one lap.
    """
    role, (count, n) = roles(system, laps), laps["z"].shape
    flow = np.where(role.free, linear.linearised(system, starts, starts["z"])[0] * role.weight, 0.0)
    along = np.argmax(np.abs(flow), axis=1)
    lane, state = np.nonzero(role.free & (np.arange(n) != along[:, None]))
    probes, weight = take(starts, lane), role.weight[lane]
    probes["z"] += absolute(system, probes["logged"], np.eye(n)[state] * size[lane, None] / weight)
    probes = run(system, probes, laps["t"][lane], wait[lane], allowance[lane])
    moved = np.where(role.free[lane], relative(system, probes["logged"], probes["z"] - laps["z"][lane]) * weight, 0.0)
    changed = figures(probes, weight, role.gone[lane]) - figures(laps, role.weight, role.gone)[lane]
    columns = np.zeros((count, n, n + changed.shape[1]))
    columns[lane, state] = np.hstack([moved, changed]) / size[lane, None]
    rest = -np.einsum("lj,lji->li", flow, columns)
    rest[:, n] -= 1 / laps["t"]
    columns[np.arange(count), along] = rest / flow[np.arange(count), along, None]
    steps = np.bincount(lane, probes["steps"] - starts["steps"][lane], count)
    return columns[:, :, :n].transpose(0, 2, 1), columns[:, :, n:].transpose(0, 2, 1), steps


def gap(system: System, laps: np.ndarray, role: Roles, earlier: np.ndarray) -> np.ndarray:
    """How far the laps ended from `earlier` points, in strides."""
    moved = relative(system, laps["logged"], laps["z"] - earlier) * role.weight / stride(system, laps)
    return largest(np.where(role.free, moved, 0.0))
