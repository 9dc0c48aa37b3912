"""What the test for a cycle keeps of a cell from one task to the next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stoichjax.sweeps.confirm.cycle.leaps import MOST_DOUBLINGS, LeapForecast
from stoichjax.sweeps.confirm.return_map import Figures, LapRoles, MapDerivatives, figure_count
from stoichjax.sweeps.integration.lanes import Lanes
from stoichjax.sweeps.records import Count, Mask, Number, Truth, Vector

TIGHTEST_TOLERANCE = 1e-13
"""No lap is run more tightly, since rounding error then takes over."""
WORKING_TOLERANCE = 1 / 6
"""Laps run at this share of `rtol` or less, so that the first is already clearly tighter than the lap before it."""
LONGEST_HORIZON = 2.0**MOST_DOUBLINGS
"""In laps."""
TRUST_RADIUS = 0.3
"""The longest leap, in strides. A longer one saves rounds where the map is straight, and overshoots where it bends."""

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


class KnownLap(NamedTuple):
    """The last lap that was sound, and so lies on the orbit's true course."""

    end: Vector
    drift: Vector
    period: Number
    swing: Number


class PreviousRound(NamedTuple):
    """What the next lap is compared with."""

    figures: Figures
    tolerance: Number
    converged: Truth
    forecast: LeapForecast
    lowered: Mask
    """The rare populations that were made rarer still, to see whether they go on falling as before."""


class MapEstimate(NamedTuple):
    """The linearised return map, from one-sided differences that are taken on alternate sides."""

    derivatives: MapDerivatives
    side: Number
    """1 or -1: the sign of the last differences."""
    mismatch: Number
    """By how much the sum of the multipliers differs from that of the estimate before. NaN if there was none."""


class CycleState(NamedTuple):
    """What lasts from one round to the next."""

    recovering: Truth
    """Whether the next lap only serves to recover from a long leap, which lands beside the slow path."""
    phase: Count
    rounds: Count
    known: KnownLap
    previous: PreviousRound
    map: MapEstimate
    horizon: Number
    """The number of laps for which the differences are meant to be accurate."""
    trust_radius: Number
    travel: Number
    """The length of all moves so far. It is infinite if the orbit was moved in any other way."""
    setbacks: Count
    """A count of the rounds that made no progress, some of which count several times."""
    neutral: Truth
    """Whether the cycle that was confirmed is one of a continuous family."""

    @classmethod
    def blank(cls, size: int) -> "CycleState":
        """Before the first round, but with nothing known of the orbit."""
        vector = np.zeros(size)
        no_derivatives = MapDerivatives(np.full((size, size), np.nan), np.zeros((figure_count(size), size)))
        return cls(
            recovering=False,
            phase=CyclePhase.LINEARISE,
            rounds=0,
            known=KnownLap(end=vector, drift=vector, period=0.0, swing=0.0),
            previous=PreviousRound(
                figures=np.zeros(figure_count(size)),
                tolerance=0.0,
                converged=False,
                forecast=LeapForecast.none(size),
                lowered=np.zeros(size, bool),
            ),
            map=MapEstimate(no_derivatives, side=-1.0, mismatch=np.nan),
            horizon=0.0,
            trust_radius=TRUST_RADIUS,
            travel=0.0,
            setbacks=0,
            neutral=False,
        )

    @property
    def amplitude(self) -> Number:
        """The length over which the map may bend: the swing of a small cycle, and 1 for a large one."""
        return jnp.minimum(self.known.swing, 1.0)

    @property
    def difference_step(self) -> Number:
        return _DIFFERENCE_STEP * self.amplitude / self.horizon

    def difference_tolerance(self, rtol: Number) -> Number:
        needed = _DIFFERENCE_TOLERANCE * self.amplitude / self.horizon**2
        return jnp.clip(needed, TIGHTEST_TOLERANCE, _LOOSEST_DIFFERENCES * rtol)


class Departure(NamedTuple):
    """How the lap of this round set out. Its probes set out in the same way."""

    z: Vector
    dt: Number
    implicit: Truth
    steps: Count

    @classmethod
    def of(cls, lane: Lanes) -> "Departure":
        return cls(lane.z, lane.dt, lane.implicit, lane.steps)


class MeasuredLap(NamedTuple):
    """The lap of this round."""

    end: Lanes
    roles: LapRoles
    drift: Vector
    """The change of the ratio coordinates."""
    gap: Vector
    """The same in the coordinates of the return map."""
    figures: Figures
    swing: Number
    misled: Truth
    """Whether the lap shows that the move to its start was wrong: a leap overshot, or what was lowered was not rare."""
    sound: Truth
    """Whether the lap returned and was not misled. Nothing is concluded from any other."""

    @classmethod
    def blank(cls, lane: Lanes) -> "MeasuredLap":
        vector, mask = lane.z, lane.logged
        roles = LapRoles(mask, mask, mask, mask, vector, vector, vector)
        return cls(lane, roles, vector, vector, np.zeros(figure_count(len(vector))), 0.0, False, False)


class Differences(NamedTuple):
    """The finite differences of the return map in this round, as far as they have come."""

    pending: Mask
    """The coordinates that have still to be probed, the first of them next."""
    columns: Float[Any, "state state+figure"]
    """Row j holds the derivatives by coordinate j of the return, and then of the figures."""
    flow: Vector
    """The weighted rates at the start of the lap."""

    @classmethod
    def blank(cls, size: int) -> "Differences":
        return cls(np.zeros(size, bool), np.zeros((size, size + figure_count(size))), np.zeros(size))
