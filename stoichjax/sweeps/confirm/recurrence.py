"""The latest returns of a lane, and whether they repeat well enough to make it a candidate for a cycle.

These rules decide when the test for a cycle is worth its cost, and never a label. A *gap* is the distance in strides
from a return to an earlier one, and is set against the orbit's *amplitude*: its swing, or 1 if that is less.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.sweeps.confirm import return_map
from stoichjax.sweeps.confirm.return_map import LapRoles
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes
from stoichjax.sweeps.records import Count, Number, Truth

MOST_RETURNS = 32
"""The most minima of one state that a cycle can have and still be recognised."""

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

_LAGS = np.arange(1, MOST_RETURNS + 1)


class ReturnHistory(NamedTuple):
    """The latest returns, the newest first. Those from before the present section mean nothing."""

    points: Float[Array, "return state"]
    lap_times: Float[Array, " return"]

    @classmethod
    def blank(cls, size: int) -> "ReturnHistory":
        return cls._make([np.zeros((MOST_RETURNS + 1, size)), np.zeros(MOST_RETURNS)])

    def with_return(self, lap: Lanes) -> "ReturnHistory":
        return ReturnHistory(jnp.vstack([lap.z, self.points[:-1]]), jnp.append(lap.t, self.lap_times[:-1]))

    def duration(self, laps: Count) -> Number:
        """The time that the last so many laps took."""
        return jnp.sum(jnp.where(laps >= _LAGS, self.lap_times, 0.0))

    def gaps(self, model: LaneModel, lap: Lanes, roles: LapRoles, earlier: Count) -> Float[Array, " lag"]:
        """How far the lane is from where it was 1, 2, ... returns ago. NaN beyond the `earlier` ones that it made."""
        moves = return_map.in_strides(model, lap, roles, self.points[1:])
        return jnp.where(earlier >= _LAGS, jnp.abs(moves).max(axis=1), np.nan)


def repeats_after_one(gap: Number, gap_before: Number, amplitude: Number) -> Truth:
    """`gap_before` is infinite where there is none."""
    closes_slowly = (gap > _SLOW_CLOSING * gap_before) & (gap < _WITHIN_LEAPS * amplitude)
    return (gap < CLOSED * amplitude) | closes_slowly


def repeats_after_several(gaps: Float[Array, " lag"], gap: Number, amplitude: Number) -> Count:
    """The fewest returns that repeat about as well as any number does, and clearly better than one. 0 if none do."""
    as_good_as_any = gaps < jnp.maximum(_ABOUT_AS_GOOD * jnp.nanmin(gaps), _GOOD_ENOUGH * amplitude)
    repeats = as_good_as_any & (gaps < jnp.minimum(_BETTER_THAN_ONE * gap, _CLOSED_AFTER_SEVERAL * amplitude))
    return jnp.where(repeats.any(), 1 + jnp.argmax(repeats), 0)
