"""Follow each start until one of the tests confirms its attractor.

Lanes run in short legs, and after each leg the scheduler chooses what is worth trying.

- A lane that does not return, or swings little, is tested for an equilibrium.
- One whose returns repeat is tested for a cycle.
- One that has returned many times without either is tested for chaos or a torus.

A test that fails leaves the lane further along its orbit, and is not tried again for a while. These rules decide the
cost, and never a label.
"""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from stoichjax.sweeps.confirm import recurrence, return_map, sections
from stoichjax.sweeps.confirm.aperiodic import confirm_aperiodic
from stoichjax.sweeps.confirm.cycle.confirmation import confirm_cycles
from stoichjax.sweeps.confirm.cycle.several_returns import MOST_RETURNS
from stoichjax.sweeps.confirm.cycle.state import CycleCandidate
from stoichjax.sweeps.confirm.equilibrium import FIRST_REACH, confirm_equilibria
from stoichjax.sweeps.integration.batches import map_lanes
from stoichjax.sweeps.integration.kernel import jitter
from stoichjax.sweeps.integration.lane_model import ConstantRows, LaneModel, check_start
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus, least_margin, restarted, start_lanes, take_logs, tied
from stoichjax.sweeps.integration.legs import LONGEST_LEG, advance
from stoichjax.sweeps.outcome import FAILED, UNRESOLVED, AttractorKind, Outcomes, StopReason, unresolved
from stoichjax.sweeps.records import (
    LaneCounts,
    LaneIndex,
    LaneMask,
    LaneVectors,
    PerLane,
    copied,
    largest,
    put,
    replaced,
    take,
    view,
)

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
# A failed test for a cycle is repeated once the laps have grown by this factor, and by that many more.
_CYCLE_BACKOFF = 1.5
_CYCLE_BACKOFF_LAPS = 2
# The test for chaos is the dearest. It waits until the longest cycle that is recognised could have run three times.
_LAPS_BEFORE_APERIODIC = 3 * MOST_RETURNS
# Each of its stages lasts this many times the laps so far, and it is repeated when they have grown by this factor.
_APERIODIC_FACTOR = 2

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


class LaneTask(enum.IntEnum):
    INTEGRATE = 0
    TEST_CYCLE = 1
    TEST_APERIODIC = 2
    DONE = 3


class _Bookkeeping(NamedTuple):
    """What the scheduler knows of each lane. It changes these arrays in place."""

    task: LaneCounts
    origin: LaneVectors
    """Where the present lap began."""
    returns: LaneCounts
    """On the present section, without a break."""
    laps: LaneCounts
    """All returns."""
    gap: PerLane
    """Of the last lap."""
    returns_per_period: LaneCounts
    """Of a candidate for a cycle."""
    reach: PerLane
    steps_at_return: LaneCounts
    patience: LaneCounts
    new_section_at: LaneCounts
    """In steps. The next two are in laps."""
    cycle_test_at: PerLane
    aperiodic_test_at: LaneCounts
    clock_resets: LaneCounts

    @classmethod
    def start(cls, lanes: Lanes) -> "_Bookkeeping":
        count = lanes.size
        return cls(
            task=np.full(count, LaneTask.INTEGRATE.value),
            origin=lanes.z.copy(),
            returns=np.zeros(count, int),
            laps=np.zeros(count, int),
            gap=np.full(count, np.inf),
            returns_per_period=np.zeros(count, int),
            reach=np.full(count, FIRST_REACH),
            steps_at_return=np.zeros(count, int),
            patience=np.full(count, _FIRST_PATIENCE),
            new_section_at=np.full(count, _FIRST_PATIENCE),
            cycle_test_at=np.zeros(count),
            aperiodic_test_at=np.full(count, _LAPS_BEFORE_APERIODIC),
            clock_resets=np.zeros(count, int),
        )


def classify(model: LaneModel, constants: ConstantRows, states: LaneVectors, rtol: float, max_steps: int) -> Outcomes:
    """The outcome of each start, after at most about `max_steps` steps."""
    # Overflow and NaN are how a lane or a test fails, and each comparison is written to treat them so.
    with np.errstate(all="ignore"):
        return _LaneScheduler(model, constants, states, rtol, max_steps).run()


def _margin_at(model: LaneModel, constants: Array, logged: Array, z: Array, scale: Array) -> Array:
    return least_margin(model, constants, logged, model.field(constants, logged).state(z), scale)


class _LaneScheduler:
    """Methods take the `index` of the lanes to work on, and where it is at hand their state as `lanes` or `laps`."""

    def __init__(
        self, model: LaneModel, constants: ConstantRows, states: LaneVectors, rtol: float, max_steps: int
    ) -> None:
        self.model = model
        self.rtol = rtol
        self.max_steps = max_steps
        self.lanes = copied(start_lanes(model, constants, states, rtol)._replace(guarded=np.ones(len(states), bool)))
        self.starts = map_lanes(check_start, model, constants, states)
        self.book = _Bookkeeping.start(self.lanes)
        self.history = recurrence.ReturnHistory(*states.shape)
        self.outcomes = unresolved(*states.shape)

    def run(self) -> Outcomes:
        self._give_up(np.flatnonzero(~self.starts.in_domain), FAILED, StopReason.START_OUTSIDE_DOMAIN)
        # A test waits until no lane has an earlier task, so that it gets as many lanes at once as it can.
        work = {
            LaneTask.INTEGRATE: self._integrate,
            LaneTask.TEST_CYCLE: self._test_cycles,
            LaneTask.TEST_APERIODIC: self._test_aperiodic,
        }
        while (task := LaneTask(self.book.task.min())) != LaneTask.DONE:
            work[task](np.flatnonzero(self.book.task == task.value))
        point = np.where(self.outcomes.confirmed[:, None], self.outcomes.point, self.lanes.z)
        lanes = self.lanes
        margin = self.outcomes.margin
        if self.model.has_bounds:
            margin = np.minimum(
                margin, map_lanes(_margin_at, self.model, lanes.constants, lanes.logged, point, lanes.scale)
            )
        return self.outcomes._replace(point=point, margin=margin, logged=lanes.logged, steps=lanes.steps)

    def _integrate(self, index: LaneIndex) -> None:
        lanes = self._run_leg(index)
        running = lanes.status == LaneStatus.RUNNING.value
        returned = lanes.status == LaneStatus.RETURNED.value

        may_rest = running | (lanes.status == LaneStatus.ARRIVED.value)
        if returned.any():
            swing = self._note_returns(index[returned], view(lanes, returned))
            may_rest[returned] = swing < _SWING_WITHIN_REACH * self.book.reach[index[returned]]
        if may_rest.any():
            self._test_equilibria(index[may_rest], view(lanes, may_rest))

        unconfirmed = self.book.task[index] == LaneTask.INTEGRATE.value
        overdue = running & unconfirmed & (lanes.steps >= self.book.new_section_at[index])
        if overdue.any():
            self._change_section(index[overdue], take(lanes, overdue))
        self._apply_limits(index, lanes)

    def _run_leg(self, index: LaneIndex) -> Lanes:
        # Only a whole lap is ever reported or compared.
        lanes = take(self.lanes, index)._replace(measured=self.book.returns[index] > 0)
        lanes = advance(self.model, lanes, np.clip(lanes.steps // 4, _SHORTEST_LEG, LONGEST_LEG))
        blew_up = self._blew_up(index, lanes)
        stalled = (lanes.status == LaneStatus.FAILED.value) & ~blew_up
        if (reset := stalled & (self.book.clock_resets[index] < _MOST_CLOCK_RESETS)).any():
            lanes = replaced(lanes, reset, restarted(take(lanes, reset)))
            self.book.clock_resets[index[reset]] += 1
            self.book.returns[index[reset]] = 0
        # An orbit that has passed zero in spite of the guard is in earnest, and would only be slowed by it.
        crossed = np.zeros(lanes.size, bool)
        for i in np.flatnonzero(self.model.roles.unsigned):
            crossed |= lanes.low[:, i] < -_CROSSED * jitter(lanes.tolerance, lanes.scale[:, i])
        lanes = lanes._replace(
            status=np.where(blew_up, LaneStatus.FAILED.value, lanes.status), guarded=lanes.guarded & ~crossed
        )

        z, logged = take_logs(self.model, lanes.z, lanes.logged)
        if (logged != lanes.logged).any():
            filled = (logged != lanes.logged).any(axis=1)
            lanes = replaced(lanes, filled, restarted(take(lanes._replace(z=z, logged=logged), filled)))
            self.book.returns[index[filled]] = 0
        put(self.lanes, index, lanes)
        return lanes

    def _blew_up(self, index: LaneIndex, lanes: Lanes) -> LaneMask:
        # Error control now and then lets a step hop over a pole.
        passed_pole = self.starts.poles[index] & (lanes.low < 0)
        huge = np.where(lanes.logged, np.exp(lanes.high), np.abs(lanes.z)) > _HUGE * lanes.scale
        return largest(passed_pole | huge)

    def _apply_limits(self, index: LaneIndex, lanes: Lanes) -> None:
        self._give_up(index[lanes.status == LaneStatus.FAILED.value], FAILED, StopReason.SOLVER_FAILED)
        out_of_digits = largest(lanes.z * lanes.logged) > _LONGEST_LOGARITHM
        out_of_time = lanes.status == LaneStatus.ARRIVED.value
        self._give_up(index[out_of_digits | out_of_time], UNRESOLVED, StopReason.NOT_SETTLED)

        spent = np.maximum(lanes.steps, _STEPS_PER_RETURN * self.book.laps[index])
        since_return = lanes.steps - self.book.steps_at_return[index]
        drifts = since_return >= max(_SHARE_WITHOUT_RETURN * self.max_steps, _STEPS_WITHOUT_RETURN)
        self._give_up(index[drifts | (spent >= self.max_steps)], UNRESOLVED, StopReason.STEP_LIMIT)

    def _note_returns(self, index: LaneIndex, laps: Lanes) -> PerLane:
        """Record a return of these lanes and choose their next task. The result is the swing of each lap."""
        book = self.book
        latest = book.returns[index]
        self.history.add(index, latest, laps)
        roles = return_map.lap_roles(self.model, laps)
        swing = largest(roles.swing)
        gap = np.where(latest > 0, return_map.distance(self.model, laps, roles, book.origin[index]), np.inf)
        returns_per_period = self._returns_per_period(index, laps, gap, swing)

        book.returns[index] += 1
        book.laps[index] += 1
        book.gap[index] = gap
        book.returns_per_period[index] = returns_per_period
        self._expect_return(index, laps.steps)
        restless = (book.laps[index] >= book.aperiodic_test_at[index]) & (latest >= MOST_RETURNS)
        book.task[index[returns_per_period > 0]] = LaneTask.TEST_CYCLE.value
        book.task[index[restless]] = LaneTask.TEST_APERIODIC.value

        # A lane that waits for a test keeps its lap.
        onward = np.flatnonzero(book.task[index] == LaneTask.INTEGRATE.value)
        self._begin_lap(index[onward], view(laps, onward))
        return swing

    def _returns_per_period(self, index: LaneIndex, laps: Lanes, gap: PerLane, swing: PerLane) -> LaneCounts:
        """After how many returns each lane seems to repeat, or 0 if it is no candidate for a cycle."""
        latest = self.book.returns[index]
        amplitude = np.minimum(swing, 1.0)
        due = (self.book.laps[index] >= self.book.cycle_test_at[index]) & (swing > _LEAST_CANDIDATE_SWING)
        returns = np.where(due & recurrence.repeats_after_one(gap, self.book.gap[index], amplitude), 1, 0)
        still_open = due & (latest >= _RETURNS_BEFORE_SEVERAL) & (gap > recurrence.CLOSED * amplitude)
        if len(some := np.flatnonzero(still_open)):
            gaps = self.history.gaps(self.model, index[some], latest[some], take(laps, some))
            several = recurrence.repeats_after_several(gaps, gap[some], amplitude[some])
            returns[some] = np.where(several > 0, several, returns[some])
        return returns

    def _change_section(self, index: LaneIndex, lanes: Lanes) -> None:
        self.book.patience[index] *= 2
        self.book.new_section_at[index] = lanes.steps + self.book.patience[index]
        # Even with no better section, the old extremes would hide the dips that are to come.
        self._resume(index, lanes._replace(section=sections.deepest_dip(self.model, lanes, self.book.origin[index])))

    def _test_equilibria(self, index: LaneIndex, lanes: Lanes) -> None:
        capture = confirm_equilibria(self.model, lanes, self.book.reach[index])
        self.book.reach[index] = capture.reach
        self._conclude(index[capture.captured], capture.outcomes)

    def _test_cycles(self, index: LaneIndex) -> None:
        laps = take(self.lanes, index)
        latest = self.book.returns[index] - 1
        returns = self.book.returns_per_period[index]
        candidate = CycleCandidate(
            lap=laps,
            returns=returns,
            period=self.history.duration(index, latest, returns),
            drift=self.model.to_ratios(laps.z - self.history.point(index, latest - returns), tied(self.model, laps)),
            first_try=self.book.cycle_test_at[index] == 0,
        )
        outcomes, laps = confirm_cycles(self.model, candidate, self.rtol, self.max_steps)
        self.book.cycle_test_at[index] = _CYCLE_BACKOFF * self.book.laps[index] + _CYCLE_BACKOFF_LAPS
        # A flat turning point makes a poor section, so a lane that failed takes another.
        self._after_test(index, laps._replace(section=sections.next_in_turn(self.model, laps)), outcomes)

    def _test_aperiodic(self, index: LaneIndex) -> None:
        laps = take(self.lanes, index)
        latest = self.book.returns[index] - 1
        lap_time = self.history.duration(index, latest, MOST_RETURNS) / MOST_RETURNS
        laps_to_watch = _APERIODIC_FACTOR * self.book.laps[index]
        gaps = self.history.gaps(self.model, index, latest, laps)
        outcomes, lanes = confirm_aperiodic(self.model, laps, laps_to_watch * lap_time, gaps, self.max_steps)
        self.book.aperiodic_test_at[index] = laps_to_watch
        # An orbit that stays unresolved needs its lap time too, for Lyapunov exponents and orbit diagrams.
        self.outcomes.lap[index] = lap_time
        self._after_test(index, lanes, outcomes._replace(lap=lap_time))

    def _after_test(self, index: LaneIndex, lanes: Lanes, outcomes: Outcomes) -> None:
        """The lanes go on from where the test left them, unless it confirmed their attractor."""
        self._expect_return(index, lanes.steps)
        self._resume(index, lanes)
        self._conclude(index[outcomes.confirmed], take(outcomes, outcomes.confirmed))

    def _expect_return(self, index: LaneIndex, steps: LaneCounts) -> None:
        self.book.steps_at_return[index] = steps
        self.book.new_section_at[index] = steps + 2 * self.book.patience[index]

    def _begin_lap(self, index: LaneIndex, lanes: Lanes) -> None:
        put(self.lanes, index, restarted(lanes))
        self.book.origin[index] = lanes.z

    def _resume(self, index: LaneIndex, lanes: Lanes) -> None:
        """Integrate these lanes again, with their earlier returns forgotten."""
        self._begin_lap(index, lanes)
        self.book.returns[index] = 0
        self.book.task[index] = LaneTask.INTEGRATE.value

    def _conclude(self, index: LaneIndex, outcomes: Outcomes) -> None:
        put(self.outcomes, index, outcomes)
        self.book.task[index] = LaneTask.DONE.value

    def _give_up(self, index: LaneIndex, kind: AttractorKind, reason: StopReason) -> None:
        index = index[self.book.task[index] != LaneTask.DONE.value]
        self.outcomes.kind[index] = kind.value
        self.outcomes.reason[index] = reason.value
        self.book.task[index] = LaneTask.DONE.value
