"""Follow a nearly periodic orbit to its end, and confirm a cycle by its return map.

A cycle is a fixed point of the return map, and it is stable if the map's multipliers lie inside the unit circle
(Kuznetsov, Elements of Applied Bifurcation Theory, section 1.5). A sweep must find the cycle that the orbit itself
reaches, so it does not solve for a fixed point. It follows the orbit, many laps at a time, along the linearised map.

The test is a state machine, whose state is a `CycleState`. It goes in rounds, and each round has three steps.

1. `evidence.gather_evidence` runs one lap, checks that the last move was right, differences the map if the phase asks
   for it, and works out the `Leap` that would take the orbit as far as the map can be trusted.
2. `judge`, below, gives the verdict if there is one.
3. `transition.next_state` makes the leap, and chooses the next phase and tolerance.

A lane is in one of these phases. It starts in the first, and the last three end the test.

    LINEARISE     The orbit is still on its way, so the map is differenced wherever it lands. Once a leap is shorter
                  than the differences, it goes on to CROSS_CHECK, or straight to REFINE if the last two estimates
                  of the map agree already.
    CROSS_CHECK   The map is differenced at the same place from the other side. If the two agree it goes on to
                  REFINE, and if not, back to LINEARISE with smaller differences.
    REFINE        The map is kept, and each lap is tighter than the last. A longer leap, or a rare population that
                  rises, sends it back to LINEARISE.
    CONFIRMED     Every one of the `CycleCriteria` holds. This can follow any of the three above.
    CAPTURED      The orbit was a shrinking spiral, and the equilibrium inside it is confirmed.
    ABANDONED     It stopped oscillating, made no progress or ran out of steps. It is integrated further from the last
                  point that it is known to reach, and may become a candidate again.

Rare populations are judged apart, in `invaders`, and `several_returns` guards cycles with more than one return.
"""

import functools
from typing import NamedTuple

import numpy as np

from stoichjax.numerics.thresholds import LOG_FLOOR
from stoichjax.sweeps.confirm.cycle import several_returns
from stoichjax.sweeps.confirm.cycle.evidence import AGREEMENT, LEAST_SWING, CycleEvidence, gather_evidence
from stoichjax.sweeps.confirm.cycle.state import (
    LONGEST_HORIZON,
    TIGHTEST_TOLERANCE,
    CycleCandidate,
    CyclePhase,
    CycleState,
    initial_state,
)
from stoichjax.sweeps.confirm.cycle.transition import next_state
from stoichjax.sweeps.confirm.equilibrium import confirm_equilibria
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes
from stoichjax.sweeps.outcome import CYCLE, EQUILIBRIUM, Outcomes, describe, unresolved
from stoichjax.sweeps.records import LaneMask, PerLane, copied, largest, put, take

# A lane that needs more rounds than this is abandoned, and takes up its way again when it is next a candidate.
_MOST_ROUNDS = 60
# Two laps that agree say something of the solver's error only if their tolerances differ by this factor.
_CLEARLY_TIGHTER = 3.0
# An orbit was periodic from the start if all its moves add up to less than this share of its amplitude.
_UNMOVED = 1e-3
# A population that counts as living must come this high. Near the floor the rates no longer see its size.
_LOG_LEAST_PEAK = LOG_FLOOR + 20

# The test for an equilibrium is worth its cost on a spiral that swings less than the first of these and is to shrink
# by the second, and on any that swings less than the third.
_NARROW_SWING = 1.0
_SHRINKING = 0.02
_TINY_SWING = 1e-3


class CycleCriteria(NamedTuple):
    """A cycle is confirmed when all of these hold on one lap."""

    converged: LaneMask
    """The rest of the orbit's way would not change what is reported."""
    accurate: LaneMask
    """The period, extremes and means agree with those of the lap before, which had a looser tolerance."""
    stable: LaneMask
    """The multipliers lie inside the unit circle, or the cycle is one of a neutral family."""
    map_trusted: LaneMask
    """The multipliers are no artefact of the differences."""
    oscillates: LaneMask
    rare_die_out: LaneMask
    """Every rare population falls from lap to lap, even when made far rarer."""
    others_live: LaneMask


def confirm_cycles(model: LaneModel, candidate: CycleCandidate, rtol: float, max_steps: int) -> tuple[Outcomes, Lanes]:
    """The outcome of each candidate, and its lane at the last point that its orbit is known to reach."""
    wait = several_returns.waiting_share(candidate)
    candidate, repeats = several_returns.run_whole_period(model, candidate, wait, max_steps)
    outcomes = unresolved(*candidate.lap.z.shape)
    lanes = copied(candidate.lap)

    index = np.flatnonzero(repeats)
    state = initial_state(model, take(candidate, index), wait[index])
    for _ in range(_MOST_ROUNDS):
        if not len(index):
            break
        state, found = run_round(model, state, rtol, max_steps)
        put(outcomes, index, found)
        lanes.z[index] = state.known.end
        lanes.steps[index] = state.start.steps
        lanes.scale[index] = state.start.scale
        index = index[state.active]
        state = take(state, state.active)

    if len(index := np.flatnonzero((candidate.returns > 1) & (outcomes.kind == CYCLE))):
        shorter = several_returns.has_shorter_period(model, take(lanes, index), outcomes.period[index], max_steps)
        put(outcomes, index[shorter], unresolved(1, model.state_count))
    return outcomes._replace(lap=outcomes.period / candidate.returns), lanes


def run_round(model: LaneModel, state: CycleState, rtol: float, max_steps: int) -> tuple[CycleState, Outcomes]:
    """One transition of the state machine, for lanes that are all `active`."""
    evidence = gather_evidence(model, state, rtol, max_steps)
    outcomes, reach = judge(model, state, evidence)
    state = next_state(model, state, evidence, rtol, max_steps)
    phase = np.select(
        [outcomes.kind == CYCLE.value, outcomes.kind == EQUILIBRIUM.value],
        [CyclePhase.CONFIRMED.value, CyclePhase.CAPTURED.value],
        state.phase,
    )
    return state._replace(phase=phase, reach=reach), outcomes


def judge(model: LaneModel, state: CycleState, evidence: CycleEvidence) -> tuple[Outcomes, PerLane]:
    """A cycle, the equilibrium inside a shrinking spiral, or unresolved so far. Also the `reach` from here on."""
    lap = evidence.lap
    outcomes = unresolved(*lap.end.z.shape)
    confirmed = functools.reduce(np.logical_and, criteria(state, evidence))
    if len(index := np.flatnonzero(confirmed)):
        cycles = describe(CYCLE, take(lap.end, index), lap.roles.gone[index], lap.roles.frozen[index])
        put(outcomes, index, cycles._replace(period=lap.end.t[index], neutral=_is_neutral(state, evidence)[index]))

    reach = state.reach.copy()
    if len(index := np.flatnonzero(~confirmed & _spirals_in(evidence))):
        capture = confirm_equilibria(model, take(lap.end, index), reach[index])
        put(outcomes, index[capture.captured], capture.outcomes)
        reach[index] = capture.reach
    return outcomes, reach


def criteria(state: CycleState, evidence: CycleEvidence) -> CycleCriteria:
    lap = evidence.lap
    tolerance = lap.end.tolerance
    tighter = (state.previous.tolerance > _CLEARLY_TIGHTER * tolerance) | (tolerance <= TIGHTEST_TOLERANCE)
    near_floor = ~lap.roles.gone & lap.end.logged & (lap.end.high < _LOG_LEAST_PEAK)
    return CycleCriteria(
        converged=evidence.converged,
        accurate=tighter & (largest(lap.figures - state.previous.figures) < AGREEMENT),
        stable=evidence.leap.contracts | _is_neutral(state, evidence),
        map_trusted=evidence.map_trusted,
        oscillates=lap.swing > LEAST_SWING,
        rare_die_out=~evidence.invaders.undecided.any(axis=1) & ~evidence.invaders.unproven,
        others_live=~near_floor.any(axis=1),
    )


def _is_neutral(state: CycleState, evidence: CycleEvidence) -> LaneMask:
    """An orbit that was periodic from the start, and stays so to the longest horizon, is one of a neutral family."""
    never_contracts = ~evidence.leap.contracts & (evidence.leap.laps >= LONGEST_HORIZON)
    return never_contracts & (state.travel < _UNMOVED * state.amplitude)


def _spirals_in(evidence: CycleEvidence) -> LaneMask:
    swing = evidence.lap.swing
    shrinking = (swing < _NARROW_SWING) & (evidence.leap.swing_change < -_SHRINKING)
    return evidence.lap.sound & (shrinking | (swing < _TINY_SWING))
