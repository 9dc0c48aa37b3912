"""What the test for a cycle keeps of each lane from one round to the next, and how it begins."""

import enum
from typing import NamedTuple

import numpy as np

from stoichjax.sweeps.confirm import return_map
from stoichjax.sweeps.confirm.cycle.leaps import LeapForecast
from stoichjax.sweeps.confirm.equilibrium import FIRST_REACH
from stoichjax.sweeps.confirm.return_map import Figures, MapDerivatives
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes
from stoichjax.sweeps.records import LaneCounts, LaneMask, LaneVectors, PerLane, StateMask, largest

TIGHTEST_TOLERANCE = 1e-13
"""No lap is run more tightly, since rounding error then takes over."""
WORKING_TOLERANCE = 1 / 6
"""Laps run at this share of `rtol` or less, so that the first is already clearly tighter than the lap before it."""
LONGEST_HORIZON = 2.0**16
"""Beyond this many laps, the differences would need more digits than the tightest tolerance gives."""
TRUST_RADIUS = 0.3
"""The longest leap, in strides. A longer one saves rounds where the map is straight, and overshoots where it bends."""

# The first horizon. Most cycles attract within a few laps, and a short horizon allows loose and cheap differences.
# The map may bend sharply for a lane that has failed before, and does so the more, the more returns a cycle has.
_HORIZON = 8.0
_HORIZON_ON_RETRY = 64.0
_HORIZON_OF_SEVERAL_RETURNS = 512.0
_HORIZON_OF_MANY_RETURNS = 4096.0
_MANY_RETURNS = 8
# Laps of several returns are dear, so such a lane starts with this many setbacks against it.
_HANDICAP = 3

# A difference with the relative step h, on laps with the tolerance e, errs by about h + e/h. It must resolve a
# multiplier to about 1/horizon. So h is this share of amplitude/horizon, and e that share of amplitude/horizon^2.
_DIFFERENCE_STEP = 0.12
_DIFFERENCE_TOLERANCE = 5e-4
# Whatever that allows, no lap is looser than this many times `rtol`.
_LOOSEST_DIFFERENCES = 10.0


class CyclePhase(enum.IntEnum):
    """What the next round does with a lane. `confirmation` describes each phase."""

    LINEARISE = 0
    CROSS_CHECK = 1
    REFINE = 2
    CONFIRMED = 3
    CAPTURED = 4
    ABANDONED = 5


class CycleCandidate(NamedTuple):
    """An orbit that has come back near an earlier return."""

    lap: Lanes
    """It stands on its section, and its time and extremes are those of the lap that brought it there."""
    returns: LaneCounts
    """How many returns make one period."""
    period: PerLane
    """The time that those took."""
    drift: LaneVectors
    """The change of the ratio coordinates over them."""
    first_try: LaneMask
    """Whether the orbit has come here by itself, with no leap of an earlier test."""


class KnownLap(NamedTuple):
    """The last lap that was sound, and so lies on the orbit's true course."""

    end: LaneVectors
    drift: LaneVectors
    period: PerLane
    swing: PerLane


class PreviousRound(NamedTuple):
    """What the next lap is compared with."""

    figures: Figures
    tolerance: PerLane
    converged: LaneMask
    forecast: LeapForecast
    lowered: StateMask
    """The rare populations that were made rarer still, to see whether they go on falling as before."""


class MapEstimate(NamedTuple):
    """The linearised return map, from one-sided differences that are taken on alternate sides."""

    derivatives: MapDerivatives
    side: PerLane
    """1 or -1: the sign of the last differences."""
    mismatch: PerLane
    """By how much the sum of the multipliers differs from that of the estimate before. NaN if there was none."""


class CycleState(NamedTuple):
    phase: LaneCounts
    start: Lanes
    """Where the next lap starts, and at what tolerance."""
    returns: LaneCounts
    wait: PerLane
    """The share of a period before which no return counts."""
    known: KnownLap
    previous: PreviousRound
    map: MapEstimate
    horizon: PerLane
    """The number of laps for which the differences are meant to be accurate."""
    trust_radius: PerLane
    travel: PerLane
    """The length of all moves so far. It is infinite if the orbit was moved in any other way."""
    setbacks: LaneCounts
    """A count of the rounds that made no progress, some of which count several times."""
    reach: PerLane
    """Of the test for an equilibrium."""

    @property
    def active(self) -> LaneMask:
        return self.phase <= CyclePhase.REFINE.value

    @property
    def amplitude(self) -> PerLane:
        """The length over which the map may bend: the swing of a small cycle, and 1 for a large one."""
        return np.minimum(self.known.swing, 1.0)

    @property
    def difference_step(self) -> PerLane:
        return _DIFFERENCE_STEP * self.amplitude / self.horizon

    def difference_tolerance(self, rtol: float) -> PerLane:
        needed = _DIFFERENCE_TOLERANCE * self.amplitude / self.horizon**2
        return np.clip(needed, TIGHTEST_TOLERANCE, _LOOSEST_DIFFERENCES * rtol)


def initial_state(model: LaneModel, candidate: CycleCandidate, wait: PerLane) -> CycleState:
    """The state of candidates whose `lap` spans a whole period."""
    lap = candidate.lap
    count, size = lap.z.shape
    roles = return_map.lap_roles(model, lap)
    figures = return_map.figures(lap, roles)
    several = candidate.returns > 1
    no_derivatives = MapDerivatives(np.full((count, size, size), np.nan), np.zeros((*figures.shape, size)))
    return CycleState(
        phase=np.full(count, CyclePhase.LINEARISE.value),
        start=lap._replace(tolerance=WORKING_TOLERANCE * lap.tolerance),
        returns=candidate.returns,
        wait=wait,
        known=KnownLap(end=lap.z, drift=candidate.drift, period=lap.t, swing=largest(roles.swing)),
        previous=PreviousRound(
            figures=figures,
            tolerance=lap.tolerance,
            converged=np.zeros(count, bool),
            forecast=LeapForecast.none(count, size),
            lowered=np.zeros((count, size), bool),
        ),
        map=MapEstimate(no_derivatives, side=np.full(count, -1.0), mismatch=np.full(count, np.nan)),
        horizon=np.select(
            [candidate.returns >= _MANY_RETURNS, several, ~candidate.first_try],
            [_HORIZON_OF_MANY_RETURNS, _HORIZON_OF_SEVERAL_RETURNS, _HORIZON_ON_RETRY],
            _HORIZON,
        ),
        trust_radius=np.full(count, TRUST_RADIUS),
        travel=np.where(candidate.first_try, 0.0, np.inf),
        setbacks=_HANDICAP * several,
        reach=np.full(count, FIRST_REACH),
    )
