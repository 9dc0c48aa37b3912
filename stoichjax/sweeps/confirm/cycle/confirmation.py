"""Follow a nearly periodic orbit to its end, and confirm a cycle by its return map.

A cycle is a fixed point of the return map, and it is stable if the map's multipliers lie inside the unit circle
(Kuznetsov, Elements of Applied Bifurcation Theory, section 1.5). A sweep must find the cycle that the orbit itself
reaches, so it does not solve for a fixed point. It follows the orbit, many laps at a time, along the linearised map.

The test goes in rounds, between which it keeps a `CycleState`. Each round has three steps.

1. The tasks in `evidence` run one lap, check that the last move was right, and difference the map if the phase asks
   for it. From these follows the `Leap` that would take the orbit as far as the map can be trusted.
2. `judge_lap`, below, gives the verdict if there is one.
3. `transition.next_round` makes the leap, and chooses the next phase and tolerance.

A round is in one of these phases, and the first round in the first of them.

    LINEARISE     The orbit is still on its way, so the map is differenced wherever it lands. Once a leap is shorter
                  than the differences, it goes on to CROSS_CHECK, or straight to REFINE if the last two estimates
                  of the map agree already.
    CROSS_CHECK   The map is differenced at the same place from the other side. If the two agree it goes on to
                  REFINE, and if not, back to LINEARISE with smaller differences.
    REFINE        The map is kept, and each lap is tighter than the last. A longer leap, or a rare population that
                  rises, sends it back to LINEARISE.

Any round can end the test, in one of three ways. The cycle is *confirmed* if every one of the `CycleCriteria` holds. A
shrinking spiral is *captured* if the equilibrium inside it is confirmed. And the test is *abandoned* if the orbit has
stopped oscillating, makes no progress or runs out of steps. The orbit is then integrated further from the last point
that it is known to reach, and may become a candidate again.

Rare populations are judged apart, in `invaders`, and `several_returns` guards cycles with more than one return.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from stoichjax.numerics.thresholds import LOG_FLOOR
from stoichjax.sweeps.confirm import return_map, sections
from stoichjax.sweeps.confirm.cell import Cell
from stoichjax.sweeps.confirm.cycle.evidence import AGREEMENT, LEAST_SWING, CycleEvidence, gather_evidence
from stoichjax.sweeps.confirm.cycle.state import (
    LONGEST_HORIZON,
    TIGHTEST_TOLERANCE,
    WORKING_TOLERANCE,
    CycleState,
    KnownLap,
)
from stoichjax.sweeps.confirm.cycle.transition import next_round
from stoichjax.sweeps.confirm.equilibrium import FIRST_REACH
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, tied
from stoichjax.sweeps.machine.stages import Setting
from stoichjax.sweeps.machine.tasks import NextTask, Task, first_that_holds
from stoichjax.sweeps.outcome import CYCLE, describe
from stoichjax.sweeps.records import Truth, magnitude

# The share of its period before which a cycle with one return is taken not to have come back.
_SIMPLE_WAIT = 0.25
# The first horizon. Most cycles attract within a few laps, and a short horizon allows loose and cheap differences.
# The map may bend sharply for a lane that has failed before, and does so the more, the more returns a cycle has.
_HORIZON = 8.0
_HORIZON_ON_RETRY = 64.0
_HORIZON_OF_SEVERAL_RETURNS = 512.0
_HORIZON_OF_MANY_RETURNS = 4096.0
_MANY_RETURNS = 8
# Laps of several returns are dear, so such a lane starts with this many setbacks against it.
_HANDICAP = 3

# A failed test is repeated once the laps have grown by this factor, and by that many more.
_BACKOFF = 1.5
_BACKOFF_LAPS = 2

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

    converged: Truth
    """The rest of the orbit's way would not change what is reported."""
    accurate: Truth
    """The period, extremes and means agree with those of the lap before, which had a looser tolerance."""
    stable: Truth
    """The multipliers lie inside the unit circle, or the cycle is one of a neutral family."""
    map_trusted: Truth
    """The multipliers are no artefact of the differences."""
    oscillates: Truth
    rare_die_out: Truth
    """Every rare population falls from lap to lap, even when made far rarer."""
    others_live: Truth


def open_cycle(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    """Begin the test of an orbit whose last lap spans a whole period."""
    model = setting.model
    lap = cell.lane
    returns = cell.candidate.returns
    several = returns > 1
    # Whether the orbit has come here by itself, with no leap of an earlier test.
    first_try = cell.watch.cycle_test_at == 0
    roles = return_map.lap_roles(model, lap)
    drift = model.to_ratios(lap.z - cell.watch.origin, tied(model, lap))
    horizons = [
        (returns >= _MANY_RETURNS, _HORIZON_OF_MANY_RETURNS),
        (several, _HORIZON_OF_SEVERAL_RETURNS),
        (~first_try, _HORIZON_ON_RETRY),
    ]
    blank = CycleState.blank(model.state_count)
    state = blank._replace(
        known=KnownLap(end=lap.z, drift=drift, period=lap.t, swing=magnitude(roles.swing)),
        previous=blank.previous._replace(figures=return_map.figures(lap, roles), tolerance=lap.tolerance),
        horizon=first_that_holds(horizons, _HORIZON),
        travel=jnp.where(first_try, 0.0, jnp.inf),
        setbacks=_HANDICAP * several,
    )
    wait = jnp.where(several, cell.candidate.wait, _SIMPLE_WAIT)
    cell = cell._replace(
        lane=lap._replace(tolerance=WORKING_TOLERANCE * lap.tolerance),
        candidate=cell.candidate._replace(wait=wait, reach=cell.trial.reach, lap=lap),
        cycle=state,
        trial=cell.trial._replace(reach=FIRST_REACH),
    )
    return cell, Task.BEGIN_LAP


def judge_lap(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    """The verdict of a round, and the start of the next in case there is none."""
    evidence = gather_evidence(setting.model, cell)
    confirmed = functools.reduce(jnp.logical_and, criteria(cell.cycle, evidence))
    state, start, gives_up = next_round(setting, cell.cycle, evidence)
    onwards = jnp.where(gives_up, Task.ABANDON_CYCLE, Task.BEGIN_LAP)
    verdicts: list[tuple[Truth, NextTask]] = [
        (confirmed, jnp.where(cell.candidate.returns > 1, Task.SEEK_SHORTER, Task.REPORT_CYCLE)),
        (_spirals_in(evidence), Task.TEST_EQUILIBRIUM),
    ]
    cell = cell._replace(
        lane=start,
        cycle=state._replace(neutral=_is_neutral(cell.cycle, evidence)),
        trial=cell.trial._replace(otherwise=onwards, z=evidence.lap.end.z),
    )
    return cell, first_that_holds(verdicts, onwards)


def report_cycle(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    end, roles = cell.lap.end, cell.lap.roles
    outcome = describe(CYCLE, end, roles.gone, roles.frozen)
    outcome = outcome._replace(period=end.t, lap=end.t / cell.candidate.returns, neutral=cell.cycle.neutral)
    return cell._replace(outcome=outcome), Task.FINISH


def abandon_cycle(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    cell = cell._replace(trial=cell.trial._replace(reach=cell.candidate.reach))
    return after_failure(setting.model, cell, last_known(cell)), Task.RESUME


def last_known(cell: Cell) -> Lanes:
    """The lane as the test found it, at the last point that its orbit is known to reach."""
    return cell.candidate.lap._replace(z=cell.cycle.known.end, steps=cell.lane.steps, scale=cell.lane.scale)


def after_failure(model: LaneModel, cell: Cell, lap: Lanes) -> Cell:
    """The cell, ready to resume at the end of this lap."""
    # A flat turning point makes a poor section, so an orbit that failed takes another.
    lane = lap._replace(section=sections.next_in_turn(model, lap))
    return cell._replace(lane=lane, watch=cell.watch._replace(cycle_test_at=_BACKOFF * cell.watch.laps + _BACKOFF_LAPS))


def criteria(state: CycleState, evidence: CycleEvidence) -> CycleCriteria:
    lap = evidence.lap
    tolerance = lap.end.tolerance
    tighter = (state.previous.tolerance > _CLEARLY_TIGHTER * tolerance) | (tolerance <= TIGHTEST_TOLERANCE)
    near_floor = ~lap.roles.gone & lap.end.logged & (lap.end.high < _LOG_LEAST_PEAK)
    return CycleCriteria(
        converged=evidence.converged,
        accurate=tighter & (magnitude(lap.figures - state.previous.figures) < AGREEMENT),
        stable=evidence.leap.contracts | _is_neutral(state, evidence),
        map_trusted=evidence.map_trusted,
        oscillates=lap.swing > LEAST_SWING,
        rare_die_out=~evidence.invaders.undecided.any() & ~evidence.invaders.unproven,
        others_live=~near_floor.any(),
    )


def _is_neutral(state: CycleState, evidence: CycleEvidence) -> Truth:
    """An orbit that was periodic from the start, and stays so to the longest horizon, is one of a neutral family."""
    never_contracts = ~evidence.leap.contracts & (evidence.leap.laps >= LONGEST_HORIZON)
    return never_contracts & (state.travel < _UNMOVED * state.amplitude)


def _spirals_in(evidence: CycleEvidence) -> Truth:
    swing = evidence.lap.swing
    shrinking = (swing < _NARROW_SWING) & (evidence.leap.swing_change < -_SHRINKING)
    return evidence.lap.sound & (shrinking | (swing < _TINY_SWING))
