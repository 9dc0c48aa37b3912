"""The second half of a round, for a lane with no verdict yet: its next phase, and where its next lap starts."""

from typing import NamedTuple

import jax.numpy as jnp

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
from stoichjax.sweeps.integration.lanes import Lanes, log_peak, tied
from stoichjax.sweeps.machine.stages import Setting
from stoichjax.sweeps.machine.tasks import first_that_holds
from stoichjax.sweeps.records import Count, Mask, Number, Truth, Vector, either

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
# A lane that needs more rounds than this is abandoned, and takes up its way again when it is next a candidate.
_MOST_ROUNDS = 60


class Transition(NamedTuple):
    state: CycleState
    start: Lanes
    """Where the next lap starts, and at what tolerance."""
    gives_up: Truth


def next_round(setting: Setting, state: CycleState, evidence: CycleEvidence) -> Transition:
    model = setting.model
    lap = evidence.lap
    settled = evidence.converged & ~evidence.invaders.invaded
    lowered = evidence.invaders.falling & settled & evidence.invaders.unproven
    resident = invaders.live_at_their_level(lap.end, evidence.invaders, evidence.converged)
    gains_coordinate = resident.any()
    too_coarse = _differences_too_coarse(state, evidence)

    known = either(lap.sound, KnownLap(lap.end.z, lap.drift, lap.end.t, lap.swing), state.known)
    tightens = (evidence.remaining < _ALMOST_THERE) & ~evidence.invaders.invaded
    start = lap.end._replace(
        # After a lap that was not sound, the lane goes back to the end of the last that was.
        z=known.end + jnp.where(lap.sound, _move_beyond_lap(model, evidence, lowered), 0.0),
        scale=jnp.where(resident, lap.end.scale * jnp.exp(log_peak(model, lap.end)), lap.end.scale),
        tolerance=jnp.where(tightens, lap.end.tolerance / _TIGHTENING, WORKING_TOLERANCE * setting.rtol),
    )

    stays = lap.sound & (evidence.distance < state.difference_step) & jnp.isinf(evidence.invaders.laps_to_arrival)
    phases = [
        (~stays | too_coarse, CyclePhase.LINEARISE),
        (~evidence.map_trusted | gains_coordinate, CyclePhase.CROSS_CHECK),
    ]
    forecast = _forecast(state, evidence)
    after = state._replace(
        recovering=forecast.length > 0,
        phase=first_that_holds(phases, CyclePhase.REFINE),
        rounds=state.rounds + 1,
        known=known,
        previous=PreviousRound(lap.figures, lap.end.tolerance, settled, forecast, lowered),
        map=evidence.map,
        horizon=jnp.where(too_coarse, jnp.minimum(_HORIZON_GROWTH * state.horizon, LONGEST_HORIZON), state.horizon),
        trust_radius=_trust_radius(state.trust_radius, lap.misled),
        travel=jnp.where(gains_coordinate, jnp.inf, state.travel + jnp.nan_to_num(evidence.distance)),
        setbacks=state.setbacks + _setbacks(state, evidence),
    )
    worn_out = (after.setbacks > _MOST_SETBACKS) | (after.rounds >= _MOST_ROUNDS) | (start.steps >= setting.max_steps)
    return Transition(after, start, worn_out | _is_hopeless(state, evidence, too_coarse))


def _differences_too_coarse(state: CycleState, evidence: CycleEvidence) -> Truth:
    """Smaller differences see further ahead, round a sharper bend, and past a nearby edge of the basin."""
    horizon_reached = (evidence.leap.laps >= state.horizon) & ~evidence.leap.contracts
    sides_disagree = (state.phase != CyclePhase.LINEARISE.value) & ~evidence.map_trusted
    return evidence.lap.sound & (horizon_reached | sides_disagree | jnp.isnan(evidence.distance))


def _is_hopeless(state: CycleState, evidence: CycleEvidence, too_coarse: Truth) -> Truth:
    lap = evidence.lap
    stopped_oscillating = ~lap.misled & ~(lap.sound & (lap.swing > LEAST_SWING))
    at_finest = (state.horizon >= LONGEST_HORIZON) & (lap.end.tolerance <= TIGHTEST_TOLERANCE)
    return stopped_oscillating | (too_coarse & at_finest & evidence.converged)


def _setbacks(state: CycleState, evidence: CycleEvidence) -> Count:
    could_not_leap = (evidence.leap.laps == 1) & ~evidence.converged
    relapsed = state.previous.converged & (evidence.remaining > _ALMOST_THERE)
    return jnp.where(evidence.lap.misled | could_not_leap, 1, 0) + jnp.where(relapsed, _SETBACKS_FOR_RELAPSE, 0)


def _move_beyond_lap(model: LaneModel, evidence: CycleEvidence, lowered: Mask) -> Vector:
    """The change of z from the end of the lap to the end of the leap. Rare populations move by their own drift."""
    lap = evidence.lap
    leap = evidence.leap
    trends = evidence.invaders
    # Once the rest has settled on its cycle, an invader may come all the way up at once.
    only_invader_moves = evidence.converged & leap.contracts & trends.invaded
    laps = jnp.where(only_invader_moves, trends.laps_to_arrival, jnp.minimum(leap.laps, trends.laps_to_arrival))
    drifted = jnp.where(lap.roles.rare, lap.drift * jnp.maximum(laps - 1, 0), 0.0)
    of_rare = drifted + jnp.where(lowered, invaders.LOG_FAR_RARER, 0.0)
    move = jnp.where(lap.roles.free, (leap.move - lap.gap) / lap.roles.weight, of_rare)
    return model.from_ratios(jnp.nan_to_num(move), tied(model, lap.end))


def _forecast(state: CycleState, evidence: CycleEvidence) -> LeapForecast:
    leap = evidence.leap
    long = evidence.lap.sound & (leap.laps > 1) & (evidence.distance > _SHORT_LEAP * state.amplitude)
    return LeapForecast(jnp.where(long, evidence.distance, 0.0), leap.sum_of_powers, leap.next_gap)


def _trust_radius(radius: Number, misled: Truth) -> Number:
    return jnp.where(misled, radius / _RADIUS_SHRINKING, jnp.minimum(_RADIUS_GROWTH * radius, TRUST_RADIUS))
