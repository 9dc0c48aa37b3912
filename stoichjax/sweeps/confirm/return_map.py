"""The return map, or Poincare map: one lap from a section back to it, and how it changes with its start.

It shares nothing but the field and the steppers with the shooting of `bifurcation.cycles`, so that each checks the
other. The map acts on the `free` ratio coordinates, each multiplied by its `weight`, so a move is a relative change.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.sweeps.confirm import linear
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus, absent, log_peak, restarted, weights
from stoichjax.sweeps.integration.legs import finish
from stoichjax.sweeps.records import LaneCounts, LaneMatrices, LaneVectors, PerLane, StateMask, largest, take

Figures: TypeAlias = Float[np.ndarray, "lane figure"]
"""What is reported of a cycle: its period, then its minima, maxima and means. A difference is a relative error."""
FigureSlopes: TypeAlias = Float[np.ndarray, "lane figure state"]

# A lap that takes this many times the period that was expected has failed.
_LONGEST_LAP = 5.0
# A coordinate whose range over a lap is below this share of its size has moved by rounding alone.
_STILL = 1e-13
# Below this logarithm a minimum is reported as zero or nearly so, and its digits are not worth refining.
_LOG_UNDERFLOW = -700.0
# A population that stays below this logarithm of its scale acts little on the others. Each further e-fold down
# lengthens its stride by so much.
_LOG_SCARCE = -2.0
_STRIDE_PER_E_FOLD = 2.0


class LapRoles(NamedTuple):
    """What each state does on a lap."""

    rare: StateMask
    """Biomass that stays too low to act on the others. It only drifts up or down, by the same amount on each lap."""
    gone: StateMask
    """Biomass that is rare or absent, with its pools."""
    frozen: StateMask
    """The quotas and pool ratios of gone populations that did not move."""
    free: StateMask
    """The coordinates of the return map: all but the rare, the absent and the frozen."""
    weight: LaneVectors
    swing: LaneVectors
    """The weighted range of each state over the lap, and 0 for all that belongs to a gone population."""
    stride: LaneVectors
    """The natural size of a move in each coordinate: 1, or more for a scarce population, which matters less."""


class MapDerivatives(NamedTuple):
    jacobian: LaneMatrices
    """Of the return by the start. Its eigenvalues are the multipliers of the cycle, with 0 for the trivial one."""
    figure_slopes: FigureSlopes


def lap_roles(model: LaneModel, laps: Lanes) -> LapRoles:
    peak = log_peak(model, laps)
    rare = peak < LOG_RARE
    zero = absent(model, laps)
    gone = model.with_pools(rare) | zero
    owner_gone = gone[:, model.roles.owner]

    weight = weights(laps)
    span = laps.high - laps.low
    still = np.abs(model.to_ratios(span, laps.logged)) * weight <= _STILL * (1 + laps.logged * np.abs(laps.low))
    frozen = still & (model.roles.quota | model.roles.pool) & owner_gone
    free = ~(rare | zero | frozen)
    living = free & ~gone & ~(model.roles.quota & owner_gone)
    stride = 1 + _STRIDE_PER_E_FOLD * np.maximum(0.0, _LOG_SCARCE - peak)
    return LapRoles(rare, gone, frozen, free, weight, np.where(living, span * weight, 0.0), stride)


def run_lap(
    model: LaneModel, starts: Lanes, period: PerLane, wait: PerLane | float, max_steps: PerLane | float
) -> Lanes:
    """A lap of about this period, in which no return counts before the share `wait` of it. If it fails, t is NaN."""
    lanes = restarted(starts)._replace(
        earliest=wait * period, until=_LONGEST_LAP * period, measured=np.ones(starts.size, bool)
    )
    laps = finish(model, lanes, starts.steps + max_steps)
    return laps._replace(t=np.where(laps.status == LaneStatus.RETURNED.value, laps.t, np.nan))


def in_strides(
    model: LaneModel, laps: Lanes, roles: LapRoles, earlier: Float[np.ndarray, "... lane state"]
) -> np.ndarray:
    """The move in each free coordinate from `earlier` points to the ends of the laps."""
    return np.where(roles.free, model.to_ratios(laps.z - earlier, laps.logged) * roles.weight / roles.stride, 0.0)


def distance(model: LaneModel, laps: Lanes, roles: LapRoles, earlier: LaneVectors) -> PerLane:
    """How far the laps ended from `earlier` points, in strides."""
    return largest(in_strides(model, laps, roles, earlier))


def figures(laps: Lanes, roles: LapRoles) -> Figures:
    mean = laps.area / laps.t[:, None]
    low = np.where(laps.logged, np.maximum(laps.low, _LOG_UNDERFLOW), laps.low)
    parts = (low, laps.high, np.where(laps.logged, np.log(mean), mean))
    return np.column_stack([np.log(laps.t), *(np.where(roles.gone, 0.0, part * roles.weight) for part in parts)])


def swing_slopes(figure_slopes: FigureSlopes, roles: LapRoles) -> LaneVectors:
    """The relative change of the widest swing, by the start."""
    lanes = np.arange(len(figure_slopes))
    widest = np.argmax(roles.swing, axis=1)
    of_minima, of_maxima, _ = np.split(figure_slopes[:, 1:], 3, axis=1)
    return (of_maxima[lanes, widest] - of_minima[lanes, widest]) / roles.swing[lanes, widest, None]


def differentiate(
    model: LaneModel, starts: Lanes, laps: Lanes, roles: LapRoles, step: PerLane, wait: PerLane, max_steps: PerLane
) -> tuple[MapDerivatives, LaneCounts]:
    """The derivatives of the `laps` by their `starts`, and the solver steps spent on them.

    They are finite differences with this relative `step`, which see the kinks and need no second kernel. A move along
    the orbit changes nothing but the time, which gives one column without a lap.
    """
    size = model.state_count
    lanes = np.arange(laps.size)
    flow = np.where(roles.free, linear.linearised(model, starts).rate * roles.weight, 0.0)
    fastest = np.argmax(np.abs(flow), axis=1)

    # One probe for each other free coordinate of each lane.
    lane, state = np.nonzero(roles.free & (np.arange(size) != fastest[:, None]))
    probes = take(starts, lane)
    probe_roles = take(roles, lane)
    shift = model.from_ratios(np.eye(size)[state] * step[lane, None] / probe_roles.weight, probes.logged)
    probes = run_lap(model, probes._replace(z=probes.z + shift), laps.t[lane], wait[lane], max_steps[lane])
    moved = np.where(
        probe_roles.free, model.to_ratios(probes.z - laps.z[lane], probes.logged) * probe_roles.weight, 0.0
    )
    changed = figures(probes, probe_roles) - figures(laps, roles)[lane]

    # columns[lane, j] holds the derivatives by coordinate j of the return, and then of the figures.
    columns = np.zeros((laps.size, size, size + changed.shape[1]))
    columns[lane, state] = np.hstack([moved, changed]) / step[lane, None]
    # Weighted by the flow, the columns must sum to zero, but for the logarithm of the period, where they give -1/t.
    missing = -np.einsum("lj,lji->li", flow, columns)
    missing[:, size] -= 1 / laps.t
    columns[lanes, fastest] = missing / flow[lanes, fastest, None]

    spent = np.bincount(lane, probes.steps - starts.steps[lane], laps.size).astype(int)
    return MapDerivatives(columns[:, :, :size].transpose(0, 2, 1), columns[:, :, size:].transpose(0, 2, 1)), spent
