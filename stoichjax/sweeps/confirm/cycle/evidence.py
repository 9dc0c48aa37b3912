"""The first half of a round: run a lap of each lane, and work out what it shows."""

from typing import NamedTuple

import numpy as np

from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.sweeps.confirm import linear, return_map
from stoichjax.sweeps.confirm.cycle import invaders, leaps
from stoichjax.sweeps.confirm.cycle.invaders import InvaderTrends
from stoichjax.sweeps.confirm.cycle.leaps import Leap
from stoichjax.sweeps.confirm.cycle.state import TIGHTEST_TOLERANCE, CyclePhase, CycleState, MapEstimate
from stoichjax.sweeps.confirm.return_map import Figures, LapRoles
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, tied
from stoichjax.sweeps.records import LaneMask, LaneVectors, PerLane, largest, replaced, take, view

AGREEMENT = 4e-4
"""The figures of successive laps must agree to this. The later, which is reported, is several times more accurate."""
LEAST_SWING = 1e-5
"""An orbit that swings less than this, relative to its states, cannot be told from one that rests."""

# The orbit has converged when the rest of its way would change neither its place nor its figures by this much...
_CONVERGED = AGREEMENT / 2
# ...nor its swing by this share. A tiny spiral meets the first condition while it is still shrinking to a point.
_STEADY_SWING = 0.01

# The differences on the two sides must give the sum of the multipliers to within this. Across a sharp bend of the
# map, one side alone can make an unstable cycle look stable.
_MOST_MISMATCH = 0.05
# One side will do for a simple cycle that the orbit found unaided, if two laps shrink an offset to this share.
_STRONG_CONTRACTION = 0.05
# Each probe of a difference may take this share of the steps that are left, since there are several.
_STEPS_PER_PROBE = 0.25


class MeasuredLap(NamedTuple):
    start: Lanes
    end: Lanes
    roles: LapRoles
    drift: LaneVectors
    """The change of the ratio coordinates."""
    gap: LaneVectors
    """The same in the coordinates of the return map."""
    figures: Figures
    swing: PerLane
    misled: LaneMask
    """Whether the lap shows that the move to its start was wrong: a leap overshot, or what was lowered was not rare."""
    sound: LaneMask
    """Whether the lap returned and was not misled. Nothing is concluded from any other."""


class CycleEvidence(NamedTuple):
    lap: MeasuredLap
    map: MapEstimate
    leap: Leap
    invaders: InvaderTrends
    distance: PerLane
    """The length of the leap, in strides."""
    remaining: PerLane
    """That, or the greatest change that the leap would bring to a figure, if that is more."""
    converged: LaneMask
    map_trusted: LaneMask


def gather_evidence(model: LaneModel, state: CycleState, rtol: float, max_steps: int) -> CycleEvidence:
    steps_left = max_steps - state.start.steps
    lap = _measure_lap(model, state, rtol, steps_left)
    estimate, lap = _estimate_map(model, state, lap, rtol, steps_left)
    trends = invaders.trends(model, lap.end, lap.roles.rare, lap.drift, state.known.drift)
    most_laps = np.minimum(state.horizon, trends.laps_to_arrival)
    leap = leaps.look_ahead(estimate.derivatives, lap.roles, lap.gap, state.trust_radius, most_laps)

    distance = largest(leap.move / lap.roles.stride)
    remaining = np.maximum(distance, largest(linear.apply(estimate.derivatives.figure_slopes, leap.move)))
    # A multiplier that takes k laps to contract lies about 1/k inside the unit circle, so it must be known to that.
    allowed_mismatch = np.where(leap.contracts, np.minimum(_MOST_MISMATCH, 1 / leap.laps), _MOST_MISMATCH)
    return CycleEvidence(
        lap=lap,
        map=estimate,
        leap=leap,
        invaders=trends,
        distance=distance,
        remaining=remaining,
        converged=lap.sound & (remaining < _CONVERGED) & (np.abs(leap.swing_change) < _STEADY_SWING),
        map_trusted=estimate.mismatch < allowed_mismatch,
    )


def _measure_lap(model: LaneModel, state: CycleState, rtol: float, steps_left: PerLane) -> MeasuredLap:
    period = state.known.period
    forecast = state.previous.forecast
    tolerance = np.clip(state.start.tolerance, TIGHTEST_TOLERANCE, state.difference_tolerance(rtol))
    start = state.start._replace(tolerance=tolerance)
    # A long leap lands beside the slow path, and one lap brings it back.
    if len(leapt := np.flatnonzero(forecast.length > 0)):
        recovered = return_map.run_lap(model, take(start, leapt), period[leapt], state.wait[leapt], steps_left[leapt])
        start = replaced(start, leapt, recovered)

    end = return_map.run_lap(model, start, period, state.wait, steps_left)
    returned = np.isfinite(end.t)
    roles = return_map.lap_roles(model, end)
    drift = model.to_ratios(end.z - start.z, tied(model, end))
    gap = np.where(roles.free, drift * roles.weight, 0.0)
    not_rare = invaders.were_not_rare(state.previous.lowered, drift, state.known.drift)
    misled = not_rare.any(axis=1) | leaps.overshot(forecast, gap, roles.stride, returned)
    return MeasuredLap(
        start=start,
        end=end._replace(scale=np.where(not_rare, np.exp(LOG_RARE) * end.scale, end.scale)),
        roles=roles,
        drift=drift,
        gap=gap,
        figures=return_map.figures(end, roles),
        swing=largest(roles.swing),
        misled=misled,
        sound=returned & ~misled,
    )


def _estimate_map(
    model: LaneModel, state: CycleState, lap: MeasuredLap, rtol: float, steps_left: PerLane
) -> tuple[MapEstimate, MeasuredLap]:
    """The map, differenced anew unless the lane is only being refined, and the lap with those steps counted in."""
    index = np.flatnonzero(lap.sound & (state.phase != CyclePhase.REFINE.value))
    if not len(index):
        return state.map, lap

    before = view(state.map, index)
    side = -before.side
    derivatives, spent = return_map.differentiate(
        model,
        view(lap.start._replace(tolerance=state.difference_tolerance(rtol)), index),
        view(lap.end, index),
        view(lap.roles, index),
        side * state.difference_step[index],
        state.wait[index],
        _STEPS_PER_PROBE * steps_left[index],
    )
    jacobian = derivatives.jacobian
    unaided = (state.returns[index] == 1) & (state.travel[index] == 0)
    one_side_suffices = unaided & (largest(jacobian @ jacobian) < _STRONG_CONTRACTION)
    mismatch = np.abs(np.trace(jacobian - before.derivatives.jacobian, axis1=1, axis2=2))
    estimate = MapEstimate(derivatives, side, np.where(one_side_suffices, 0.0, mismatch))

    steps = lap.end.steps.copy()
    steps[index] += spent
    return replaced(state.map, index, estimate), lap._replace(end=lap.end._replace(steps=steps))
