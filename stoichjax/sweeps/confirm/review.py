"""The tasks of every cell: its start, the review after each leg of its orbit, and its end.

The review chooses what is worth trying.

- An orbit that does not return, or swings little, is tested for an equilibrium.
- One whose returns repeat is tested for a cycle.
- One that has returned many times without either is tested for chaos or a torus.

A test that fails leaves the cell further along its orbit, and is not tried again for a while. These rules decide the
cost, and never a label.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.sweeps.confirm import recurrence, return_map, sections
from stoichjax.sweeps.confirm.cell import Cell, Watch
from stoichjax.sweeps.confirm.equilibrium import FIRST_REACH
from stoichjax.sweeps.confirm.recurrence import MOST_RETURNS
from stoichjax.sweeps.integration.kernel import jitter
from stoichjax.sweeps.integration.lane_model import LaneModel, check_start
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus, lanes_at, least_margin, restarted, take_logs
from stoichjax.sweeps.integration.legs import LONGEST_LEG, launched, stepping_task
from stoichjax.sweeps.machine.stages import Setting
from stoichjax.sweeps.machine.tasks import NextTask, Task, first_that_holds
from stoichjax.sweeps.outcome import FAILED, UNRESOLVED, StopReason, unresolved
from stoichjax.sweeps.records import Count, Number, Truth, either, magnitude

# A leg adds a quarter to a lane's steps, so few are wasted after it could have been confirmed. Below this length the
# work between legs would outweigh the steps.
_SHORTEST_LEG = 64
# A lane that has not returned within this many steps looks for another section. The span doubles each time.
_FIRST_PATIENCE = 128

# An orbit whose swing is below this multiple of its reach may lie within reach of the equilibrium in its middle.
_SWING_WITHIN_REACH = 2.5
# An orbit that swings less than this is left to the test for an equilibrium.
_LEAST_CANDIDATE_SWING = 1e-4
# A period of several returns is looked for only after this many, since most lanes are done by then.
_RETURNS_BEFORE_SEVERAL = 6
# The test for chaos is the dearest. It waits until the longest cycle that is recognised could have run three times.
_LAPS_BEFORE_APERIODIC = 3 * MOST_RETURNS

# A state beyond this multiple of its scale has blown up. A product of a few such values is still finite.
_HUGE = 1e60
# After a start that is far too large, the turn to the true sizes can be so sudden that its steps are lost in the
# rounding of the time. The clock is then set back to zero, up to this many times, since no such help gets past a pole.
_MOST_CLOCK_RESETS = 3
# An unsigned state has crossed zero once it is this many times as far below as the errors of steps could leave it.
_CROSSED = 100.0
# Beyond this, a logarithm has too few digits left for the ratios of its pools.
_LONGEST_LOGARITHM = 1e9
# Against the step limit, a return counts as this many steps however few it took, which is about what it costs.
_STEPS_PER_RETURN = 200
# Most of the limit is meant for long oscillations. An orbit that neither turns nor settles gets this share of it, or
# that many steps if they are more.
_SHARE_WITHOUT_RETURN = 0.01
_STEPS_WITHOUT_RETURN = 20_000


class _Lap(NamedTuple):
    """What a return shows."""

    swing: Number
    gap: Number
    returns_per_period: Count
    """After how many returns the orbit seems to repeat, or 0 if it is no candidate for a cycle."""


def start(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    model = setting.model
    given = cell.start
    check = check_start(model, given.constants, given.state)
    lane = lanes_at(model, given.constants, given.z, given.logged, setting.rtol)._replace(guarded=True)
    watch = Watch(
        origin=lane.z,
        returns=0,
        laps=0,
        gap=np.inf,
        steps_at_return=0,
        patience=_FIRST_PATIENCE,
        new_section_at=_FIRST_PATIENCE,
        cycle_test_at=0.0,
        aperiodic_test_at=_LAPS_BEFORE_APERIODIC,
        clock_resets=0,
        lap_time=np.nan,
        poles=check.poles,
    )
    outcome = unresolved(model.state_count)._replace(
        kind=jnp.where(check.in_domain, UNRESOLVED, FAILED),
        reason=jnp.where(check.in_domain, StopReason.NOT_SETTLED, StopReason.START_OUTSIDE_DOMAIN),
    )
    trial = cell.trial._replace(reach=FIRST_REACH)
    cell = cell._replace(lane=_next_leg(lane, watch), watch=watch, outcome=outcome, trial=trial)
    return cell, jnp.where(check.in_domain, Task.STEP, Task.FINISH)


def resume(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    """Go on from where a test left the orbit, with the earlier returns forgotten."""
    lane = cell.lane
    watch = _expecting_return(cell.watch, lane)._replace(origin=lane.z, returns=0)
    return cell._replace(lane=_next_leg(restarted(lane), watch), watch=watch), stepping_task(lane)


def review(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    model = setting.model
    lane, watch = _mended(model, cell.lane, cell.watch)
    returned = lane.status == LaneStatus.RETURNED
    history = either(returned, cell.history.with_return(lane), cell.history)
    lap = _judge_return(model, lane, watch, history, returned)
    repeats = returned & (lap.returns_per_period > 0)
    restless = returned & (watch.laps + 1 >= watch.aperiodic_test_at) & (watch.returns >= MOST_RETURNS)
    may_rest = jnp.where(returned, lap.swing < _SWING_WITHIN_REACH * cell.trial.reach, lane.status != LaneStatus.FAILED)

    counted = _expecting_return(watch, lane)._replace(returns=watch.returns + 1, laps=watch.laps + 1, gap=lap.gap)
    watch = either(returned, counted, watch)
    kind, reason, gives_up = _limits(setting, lane, watch)
    task = first_that_holds(
        [
            (gives_up, Task.FINISH),
            (restless, Task.WATCH_FIRST_SPAN),
            (repeats, jnp.where(lap.returns_per_period > 1, Task.RUN_PERIOD, Task.OPEN_CYCLE)),
        ],
        stepping_task(lane),
    )

    # A cell that goes to a test keeps its lap.
    lane, watch = _onwards(model, lane, watch, returned & ~repeats & ~restless)
    cell = cell._replace(
        lane=_next_leg(lane, watch),
        watch=watch,
        history=history,
        outcome=cell.outcome._replace(kind=kind, reason=reason),
        trial=cell.trial._replace(otherwise=task, z=lane.z),
        candidate=cell.candidate._replace(returns=lap.returns_per_period),
    )
    return cell, jnp.where(may_rest, Task.TEST_EQUILIBRIUM, task)


def finish(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    model = setting.model
    lane = cell.lane
    outcome = cell.outcome
    point = jnp.where(outcome.confirmed, outcome.point, lane.z)
    if model.has_bounds:
        state = model.field(lane.constants, lane.logged).state(point)
        here = least_margin(model, lane.constants, lane.logged, state, lane.scale)
        outcome = outcome._replace(margin=jnp.minimum(outcome.margin, here))
    # An orbit that stays unresolved needs its lap time too, for Lyapunov exponents and orbit diagrams.
    lap = jnp.where(outcome.confirmed, outcome.lap, cell.watch.lap_time)
    return cell._replace(
        outcome=outcome._replace(point=point, lap=lap, logged=lane.logged, steps=lane.steps)
    ), Task.DONE


def _next_leg(lane: Lanes, watch: Watch) -> Lanes:
    length = jnp.clip(lane.steps // 4, _SHORTEST_LEG, LONGEST_LEG)
    # Only a whole lap is ever reported or compared.
    return launched(lane._replace(measured=watch.returns > 0), lane.steps + length, Task.REVIEW, length)


def _expecting_return(watch: Watch, lane: Lanes) -> Watch:
    return watch._replace(steps_at_return=lane.steps, new_section_at=lane.steps + 2 * watch.patience)


def _mended(model: LaneModel, lane: Lanes, watch: Watch) -> tuple[Lanes, Watch]:
    """Fail a lane that has blown up, and restart one that has stalled or whose empty pools have filled."""
    # Error control now and then lets a step hop over a pole.
    passed_pole = watch.poles & (lane.low < 0)
    huge = jnp.where(lane.logged, jnp.exp(lane.high), jnp.abs(lane.z)) > _HUGE * lane.scale
    blew_up = jnp.any(passed_pole | huge)
    reset = (lane.status == LaneStatus.FAILED) & ~blew_up & (watch.clock_resets < _MOST_CLOCK_RESETS)
    # An orbit that has passed zero in spite of the guard is in earnest, and would only be slowed by it.
    lowest = jnp.where(reset, lane.z, lane.low)
    crossed = jnp.any(model.roles.unsigned & (lowest < -_CROSSED * jitter(lane.tolerance, lane.scale)))

    z, logged = take_logs(model, lane.z, lane.logged)
    anew = reset | jnp.any(logged != lane.logged)
    status = jnp.where(blew_up, LaneStatus.FAILED, lane.status)
    lane = lane._replace(z=z, logged=logged, status=status, guarded=lane.guarded & ~crossed)
    watch = watch._replace(returns=jnp.where(anew, 0, watch.returns), clock_resets=watch.clock_resets + reset)
    return either(anew, restarted(lane), lane), watch


def _judge_return(
    model: LaneModel, lane: Lanes, watch: Watch, history: recurrence.ReturnHistory, returned: Truth
) -> _Lap:
    """`history` holds this return already, and `watch` does not yet count it."""
    roles = return_map.lap_roles(model, lane)
    swing = magnitude(roles.swing)
    amplitude = jnp.minimum(swing, 1.0)
    gap = jnp.where(watch.returns > 0, return_map.distance(model, lane, roles, watch.origin), np.inf)
    due = returned & (watch.laps >= watch.cycle_test_at) & (swing > _LEAST_CANDIDATE_SWING)
    several = jax.lax.cond(
        due & (watch.returns >= _RETURNS_BEFORE_SEVERAL) & (gap > recurrence.CLOSED * amplitude),
        lambda: recurrence.repeats_after_several(history.gaps(model, lane, roles, watch.returns), gap, amplitude),
        lambda: jnp.zeros((), int),
    )
    one = due & recurrence.repeats_after_one(gap, watch.gap, amplitude)
    return _Lap(swing, gap, jnp.where(several > 0, several, one))


def _onwards(model: LaneModel, lane: Lanes, watch: Watch, new_lap: Truth) -> tuple[Lanes, Watch]:
    """Begin a lap if it is time for one, and on another section if the orbit has long failed to return to its own."""
    overdue = (lane.status == LaneStatus.RUNNING) & (lane.steps >= watch.new_section_at)
    patience = 2 * watch.patience
    watch = either(overdue, watch._replace(patience=patience, new_section_at=lane.steps + patience, returns=0), watch)
    lane = lane._replace(section=jnp.where(overdue, sections.deepest_dip(model, lane, watch.origin), lane.section))
    # Even with no better section, the old extremes would hide the dips that are to come.
    anew = new_lap | overdue
    return either(anew, restarted(lane), lane), watch._replace(origin=jnp.where(anew, lane.z, watch.origin))


def _limits(setting: Setting, lane: Lanes, watch: Watch) -> tuple[Count, Count, Truth]:
    """The kind and the reason with which the cell would end now, and whether it must."""
    failed = lane.status == LaneStatus.FAILED
    out_of_digits = magnitude(jnp.where(lane.logged, lane.z, 0.0)) > _LONGEST_LOGARITHM
    cannot_go_on = out_of_digits | (lane.status == LaneStatus.ARRIVED)

    spent = jnp.maximum(lane.steps, _STEPS_PER_RETURN * watch.laps)
    since_return = lane.steps - watch.steps_at_return
    drifts = since_return >= jnp.maximum(_SHARE_WITHOUT_RETURN * setting.max_steps, _STEPS_WITHOUT_RETURN)
    out_of_steps = drifts | (spent >= setting.max_steps)

    reasons = [(failed, StopReason.SOLVER_FAILED), (out_of_steps & ~cannot_go_on, StopReason.STEP_LIMIT)]
    reason = first_that_holds(reasons, StopReason.NOT_SETTLED)
    return jnp.where(failed, FAILED, UNRESOLVED), reason, failed | cannot_go_on | out_of_steps
