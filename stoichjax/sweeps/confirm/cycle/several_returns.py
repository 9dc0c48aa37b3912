"""Cycles that cross their section several times in a period, as after a period doubling.

Such a period is run as one lap, in which only the last return counts. Two mistakes need a guard: chaos comes near its
past by chance, and a cycle that is approached from alternate sides repeats better after two periods than after one.
"""

import numpy as np

from stoichjax.sweeps.confirm import return_map
from stoichjax.sweeps.confirm.cycle.state import CycleCandidate
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, tied
from stoichjax.sweeps.records import LaneMask, PerLane, replaced, take

MOST_RETURNS = 32
"""The most minima of one state that a cycle can have and still be recognised."""

# The share of its period before which a cycle with one return is taken not to have come back.
_SIMPLE_WAIT = 0.25
# A candidate must come back this near, in strides, on its next period too. Chance does not do so twice.
_REPEATS = 5e-3

# A cycle is a shorter one run again if, within this share of its period, it comes back this near. The shorter period
# would be a half or less, and the distance allows for how little a confirmed orbit may still be off its cycle.
_EARLY = 0.6
_SAME_POINT = 2e-3
# That search runs at this share of the tolerance, and counts all returns after that share of the period.
_SEARCH_TOLERANCE = 1e-2
_SEARCH_WAIT = 1e-3


def waiting_share(candidate: CycleCandidate) -> PerLane:
    """The share of a period before which no return counts. With several, it ends halfway between the last two."""
    return np.where(candidate.returns > 1, 1 - 0.5 * candidate.lap.t / candidate.period, _SIMPLE_WAIT)


def run_whole_period(
    model: LaneModel, candidate: CycleCandidate, wait: PerLane, max_steps: int
) -> tuple[CycleCandidate, LaneMask]:
    """The candidates, each with a lap that spans its whole period, and which of them still repeat."""
    repeats = np.ones(candidate.lap.size, bool)
    index = np.flatnonzero(candidate.returns > 1)
    if not len(index):
        return candidate, repeats

    some = take(candidate, index)
    whole = return_map.run_lap(model, some.lap, some.period, wait[index], max_steps - some.lap.steps)
    repeats[index] = return_map.distance(model, whole, return_map.lap_roles(model, whole), some.lap.z) < _REPEATS
    some = some._replace(
        lap=whole._replace(t=np.where(np.isnan(whole.t), some.period, whole.t)),
        drift=model.to_ratios(whole.z - some.lap.z, tied(model, whole)),
    )
    return replaced(candidate, index, some), repeats


def has_shorter_period(model: LaneModel, cycles: Lanes, period: PerLane, max_steps: int) -> LaneMask:
    """Whether a cycle of several returns is a shorter one run more than once."""
    roles = return_map.lap_roles(model, cycles)
    lanes = cycles._replace(tolerance=_SEARCH_TOLERANCE * cycles.tolerance)
    elapsed = np.zeros(cycles.size)
    shorter = np.zeros(cycles.size, bool)
    for _ in range(MOST_RETURNS):
        lanes = return_map.run_lap(model, lanes, period, _SEARCH_WAIT, max_steps)
        elapsed = elapsed + lanes.t
        early = elapsed < _EARLY * period
        if not early.any():
            break
        as_on_this_lap = roles._replace(stride=return_map.lap_roles(model, lanes).stride)
        shorter |= early & (return_map.distance(model, lanes, as_on_this_lap, cycles.z) < _SAME_POINT)
    return shorter
