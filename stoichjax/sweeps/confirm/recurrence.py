"""The latest returns of each lane, and whether they repeat well enough to make it a candidate for a cycle.

These rules decide when the test for a cycle is worth its cost, and never a label. A *gap* is the distance in strides
from a return to an earlier one, and is set against the orbit's *amplitude*: its swing, or 1 if that is less.
"""

import numpy as np
from jaxtyping import Float

from stoichjax.sweeps.confirm import return_map
from stoichjax.sweeps.confirm.cycle.several_returns import MOST_RETURNS
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes
from stoichjax.sweeps.records import LaneCounts, LaneIndex, LaneMask, LaneVectors, PerLane

CLOSED = 1e-3
"""A lap has all but closed when its gap is below this share of the amplitude."""
# A gap that is still this share of the one before closes so slowly that leaps will be quicker. They can start once it
# is below that share of the amplitude.
_SLOW_CLOSING = 0.7
_WITHIN_LEAPS = 0.15

# Several returns may make a period if their gap is below this share of the amplitude, and that share of one lap's gap.
_CLOSED_AFTER_SEVERAL = 3e-3
_BETTER_THAN_ONE = 0.1
# The fewest are taken whose gap is within this factor of the least, or else is below that share of the amplitude.
_ABOUT_AS_GOOD = 5.0
_GOOD_ENOUGH = 1e-4

_SLOTS = MOST_RETURNS + 1
_LAGS = np.arange(1, MOST_RETURNS + 1)[:, None]


class ReturnHistory:
    """A ring of returns for each lane. They are numbered from 0 on each section, and `latest` is the last number."""

    def __init__(self, lanes: int, size: int) -> None:
        self._points = np.empty((_SLOTS, lanes, size))
        self._lap_times = np.empty((_SLOTS, lanes))

    def add(self, index: LaneIndex, latest: LaneCounts, laps: Lanes) -> None:
        self._points[latest % _SLOTS, index] = laps.z
        self._lap_times[latest % _SLOTS, index] = laps.t

    def point(self, index: LaneIndex, number: LaneCounts) -> LaneVectors:
        return self._points[number % _SLOTS, index]

    def duration(self, index: LaneIndex, latest: LaneCounts, laps: LaneCounts | int) -> PerLane:
        """The time that the last so many laps took."""
        lags = _LAGS[: np.max(laps)]
        return self._lap_times[(latest + 1 - lags) % _SLOTS, index].sum(axis=0, where=lags <= laps)

    def gaps(
        self, model: LaneModel, index: LaneIndex, latest: LaneCounts, laps: Lanes
    ) -> Float[np.ndarray, "lag lane"]:
        """How far each lane is from where it was 1, 2, ... returns ago. NaN before its first return."""
        moves = return_map.in_strides(model, laps, return_map.lap_roles(model, laps), self.point(index, latest - _LAGS))
        return np.where(latest >= _LAGS, np.abs(moves).max(axis=2), np.nan)


def repeats_after_one(gap: PerLane, gap_before: PerLane, amplitude: PerLane) -> LaneMask:
    """`gap_before` is infinite where there is none."""
    closes_slowly = (gap > _SLOW_CLOSING * gap_before) & (gap < _WITHIN_LEAPS * amplitude)
    return (gap < CLOSED * amplitude) | closes_slowly


def repeats_after_several(gaps: Float[np.ndarray, "lag lane"], gap: PerLane, amplitude: PerLane) -> LaneCounts:
    """The fewest returns that repeat about as well as any number does, and clearly better than one. 0 if none do."""
    as_good_as_any = gaps < np.maximum(_ABOUT_AS_GOOD * np.nanmin(gaps, axis=0), _GOOD_ENOUGH * amplitude)
    repeats = as_good_as_any & (gaps < np.minimum(_BETTER_THAN_ONE * gap, _CLOSED_AFTER_SEVERAL * amplitude))
    return np.where(repeats.any(axis=0), 1 + np.argmax(repeats, axis=0), 0)
