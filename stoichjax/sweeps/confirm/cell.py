"""All that is known of a cell between two tasks. `machine.tasks` tells its life."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.sweeps.confirm.cycle.state import CycleState, Departure, Differences, MeasuredLap
from stoichjax.sweeps.confirm.recurrence import ReturnHistory
from stoichjax.sweeps.integration import tangent
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, blank_lane
from stoichjax.sweeps.integration.tangent import TangentRun
from stoichjax.sweeps.machine.stages import CellLayout
from stoichjax.sweeps.outcome import Outcomes, unresolved
from stoichjax.sweeps.records import Count, Mask, Number, Vector

DIRECTIONS_OF_CHAOS = 3
"""With fewer directions a flow has only equilibria and cycles. It is also the number of exponents that are needed."""


class Start(NamedTuple):
    """What the host hands over."""

    constants: Float[Any, "*lane constant"]
    """A row of `ConstantRows`, with the sizes and the pace."""
    state: Vector
    z: Vector
    logged: Mask


class Watch(NamedTuple):
    """What the review remembers, in order to choose a test."""

    origin: Vector
    """Where the present lap began."""
    returns: Count
    """On the present section, without a break."""
    laps: Count
    """All returns."""
    gap: Number
    """Of the last lap."""
    steps_at_return: Count
    patience: Count
    new_section_at: Count
    """In steps. The next two are in laps."""
    cycle_test_at: Number
    aperiodic_test_at: Count
    clock_resets: Count
    lap_time: Number
    """The mean time between returns, once the orbit has been tested for chaos."""
    poles: Mask
    """As in `StartCheck`."""


class RestTrial(NamedTuple):
    """A request for the test for an equilibrium, and what that test found."""

    reach: Number
    """The distance from an equilibrium within which the test is worth its cost."""
    otherwise: Count
    """The cell's next task if the test fails."""
    z: Vector
    """The point that is tested, and afterwards the equilibrium."""
    gone: Mask
    frozen: Mask


class CycleCandidate(NamedTuple):
    """An orbit that has come back near an earlier return."""

    returns: Count
    """How many returns make one period."""
    period: Number
    """The time that those took."""
    wait: Number
    """The share of a period before which no return counts."""
    reach: Number
    """That of the `RestTrial` before the test, which keeps one of its own."""
    elapsed: Number
    """How long the search for a shorter period has run."""
    lap: Lanes
    """The lane as the test found it: on its section, with the time and extremes of a whole period."""


class Survey(NamedTuple):
    """What the test for chaos keeps."""

    duration: Number
    """Of each of its two stages."""
    spread: Number
    """The greatest distance from the last return to one of those before it..."""
    nearest: Number
    """...and the least."""
    shift: Number
    """The greatest relative change of an extreme from the first span to the second."""
    first: Lanes
    """At the end of the first span."""


class Cell(NamedTuple):
    """A part holds nothing of use until the first task that needs it has written it."""

    start: Start
    lane: Lanes
    watch: Watch
    history: ReturnHistory
    outcome: Outcomes
    trial: RestTrial

    candidate: CycleCandidate
    cycle: CycleState
    departure: Departure
    lap: MeasuredLap
    differences: Differences

    survey: Survey
    tangent: TangentRun


@functools.lru_cache(maxsize=32)
def cell_layout(model: LaneModel) -> CellLayout:
    size = model.state_count
    lane = blank_lane(model)
    vector = np.zeros(size)
    mask = np.zeros(size, bool)
    blank = Cell(
        start=Start(np.zeros(model.constant_count + size + 1), vector, vector, mask),
        lane=lane,
        watch=Watch(vector, 0, 0, 0.0, 0, 0, 0, 0.0, 0, 0, 0.0, mask),
        history=ReturnHistory.blank(size),
        outcome=unresolved(size),
        trial=RestTrial(0.0, 0, vector, mask, mask),
        candidate=CycleCandidate(0, 0.0, 0.0, 0.0, 0.0, lane),
        cycle=CycleState.blank(size),
        departure=Departure.of(lane),
        lap=MeasuredLap.blank(lane),
        differences=Differences.blank(size),
        survey=Survey(0.0, 0.0, 0.0, 0.0, lane),
        tangent=tangent.blank_run(model, min(DIRECTIONS_OF_CHAOS, size)),
    )
    return CellLayout.of(blank)
