"""The second half of a round, for a lane with no verdict yet: its next phase, and where its next lap starts."""

import numpy as np

from stoichjax.sweeps.confirm.cycle import invaders
from stoichjax.sweeps.confirm.cycle.evidence import AGREEMENT, LEAST_SWING, CycleEvidence
from stoichjax.sweeps.confirm.cycle.leaps import LeapForecast
from stoichjax.sweeps.confirm.cycle.state import (
    LONGEST_HORIZON,
    TIGHTEST_TOLERANCE,
    TRUST_RADIUS,
    WORKING_TOLERANCE,
    CyclePhase,
    CycleState,
    KnownLap,
    PreviousRound,
)
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import log_peak, tied
from stoichjax.sweeps.records import LaneCounts, LaneMask, LaneVectors, PerLane, StateMask

# With less than this still to go, each lap is tighter than the last by that factor, so that the next may confirm.
_ALMOST_THERE = 10 * AGREEMENT
_TIGHTENING = 4.0
# A horizon that proves too short grows by this factor. Each growth costs a round, and tightens the laps by its square.
_HORIZON_GROWTH = 8.0
# As in any trust region method, the radius shrinks fast after a failure and recovers slowly.
_RADIUS_SHRINKING = 3.0
_RADIUS_GROWTH = 1.5
# A leap below this share of the amplitude lands too near the orbit to need a lap to recover, or a check.
_SHORT_LEAP = 3e-3
# A lane with more setbacks than this goes back to plain integration, which is cheaper than rounds without progress.
_MOST_SETBACKS = 5
# A return that had converged and then shifts with the tolerance lies on a flat turning point. Another section will do
# better, so this counts as several setbacks.
_SETBACKS_FOR_RELAPSE = 3


def next_state(model: LaneModel, state: CycleState, evidence: CycleEvidence, rtol: float, max_steps: int) -> CycleState:
    lap = evidence.lap
    settled = evidence.converged & ~evidence.invaders.invaded
    lowered = evidence.invaders.falling & (settled & evidence.invaders.unproven)[:, None]
    resident = invaders.live_at_their_level(lap.end, evidence.invaders, evidence.converged)
    gains_coordinate = resident.any(axis=1)
    too_coarse = _differences_too_coarse(state, evidence)
    setbacks = state.setbacks + _setbacks(state, evidence)

    known = _known_lap(state, evidence)
    tightens = (evidence.remaining < _ALMOST_THERE) & ~evidence.invaders.invaded
    start = lap.end._replace(
        # After a lap that was not sound, the lane goes back to the end of the last that was.
        z=known.end + np.where(lap.sound[:, None], _move_beyond_lap(model, evidence, lowered), 0.0),
        scale=np.where(resident, lap.end.scale * np.exp(log_peak(model, lap.end)), lap.end.scale),
        tolerance=np.where(tightens, lap.end.tolerance / _TIGHTENING, WORKING_TOLERANCE * rtol),
    )

    stays = lap.sound & (evidence.distance < state.difference_step) & np.isinf(evidence.invaders.laps_to_arrival)
    gives_up = _is_hopeless(state, evidence, too_coarse) | (setbacks > _MOST_SETBACKS) | (start.steps >= max_steps)
    phase = np.select(
        [gives_up, ~stays | too_coarse, ~evidence.map_trusted | gains_coordinate],
        [CyclePhase.ABANDONED.value, CyclePhase.LINEARISE.value, CyclePhase.CROSS_CHECK.value],
        CyclePhase.REFINE.value,
    )
    return state._replace(
        phase=phase,
        start=start,
        known=known,
        previous=PreviousRound(lap.figures, lap.end.tolerance, settled, _forecast(state, evidence), lowered),
        map=evidence.map,
        horizon=np.where(too_coarse, np.minimum(_HORIZON_GROWTH * state.horizon, LONGEST_HORIZON), state.horizon),
        trust_radius=_trust_radius(state.trust_radius, lap.misled),
        travel=np.where(gains_coordinate, np.inf, state.travel + np.nan_to_num(evidence.distance)),
        setbacks=setbacks,
    )


def _differences_too_coarse(state: CycleState, evidence: CycleEvidence) -> LaneMask:
    """Smaller differences see further ahead, round a sharper bend, and past a nearby edge of the basin."""
    horizon_reached = (evidence.leap.laps >= state.horizon) & ~evidence.leap.contracts
    sides_disagree = (state.phase != CyclePhase.LINEARISE.value) & ~evidence.map_trusted
    return evidence.lap.sound & (horizon_reached | sides_disagree | np.isnan(evidence.distance))


def _is_hopeless(state: CycleState, evidence: CycleEvidence, too_coarse: LaneMask) -> LaneMask:
    lap = evidence.lap
    stopped_oscillating = ~lap.misled & ~(lap.sound & (lap.swing > LEAST_SWING))
    at_finest = (state.horizon >= LONGEST_HORIZON) & (lap.end.tolerance <= TIGHTEST_TOLERANCE)
    return stopped_oscillating | (too_coarse & at_finest & evidence.converged)


def _setbacks(state: CycleState, evidence: CycleEvidence) -> LaneCounts:
    could_not_leap = (evidence.leap.laps == 1) & ~evidence.converged
    relapsed = state.previous.converged & (evidence.remaining > _ALMOST_THERE)
    return np.where(evidence.lap.misled | could_not_leap, 1, 0) + np.where(relapsed, _SETBACKS_FOR_RELAPSE, 0)


def _known_lap(state: CycleState, evidence: CycleEvidence) -> KnownLap:
    lap = evidence.lap
    return KnownLap(
        end=np.where(lap.sound[:, None], lap.end.z, state.known.end),
        drift=np.where(lap.sound[:, None], lap.drift, state.known.drift),
        period=np.where(lap.sound, lap.end.t, state.known.period),
        swing=np.where(lap.sound, lap.swing, state.known.swing),
    )


def _move_beyond_lap(model: LaneModel, evidence: CycleEvidence, lowered: StateMask) -> LaneVectors:
    """The change of z from the end of the lap to the end of the leap. Rare populations move by their own drift."""
    lap = evidence.lap
    leap = evidence.leap
    trends = evidence.invaders
    # Once the rest has settled on its cycle, an invader may come all the way up at once.
    only_invader_moves = evidence.converged & leap.contracts & trends.invaded
    laps = np.where(only_invader_moves, trends.laps_to_arrival, np.minimum(leap.laps, trends.laps_to_arrival))
    drifted = np.where(lap.roles.rare, lap.drift * np.maximum(laps - 1, 0)[:, None], 0.0)
    of_rare = drifted + np.where(lowered, invaders.LOG_FAR_RARER, 0.0)
    move = np.where(lap.roles.free, (leap.move - lap.gap) / lap.roles.weight, of_rare)
    return model.from_ratios(np.nan_to_num(move), tied(model, lap.end))


def _forecast(state: CycleState, evidence: CycleEvidence) -> LeapForecast:
    leap = evidence.leap
    long = evidence.lap.sound & (leap.laps > 1) & (evidence.distance > _SHORT_LEAP * state.amplitude)
    return LeapForecast(np.where(long, evidence.distance, 0.0), leap.sum_of_powers, leap.next_gap)


def _trust_radius(radius: PerLane, misled: LaneMask) -> PerLane:
    return np.where(misled, radius / _RADIUS_SHRINKING, np.minimum(_RADIUS_GROWTH * radius, TRUST_RADIUS))
