"""Move many laps at once along the linearised return map, and notice when that went too far.

With the map's Jacobian M and the gap d of one lap, k laps move the orbit by (1 + M + ... + M^(k-1)) d. For large k
that is Newton's step, but unlike Newton's step it leaves an unstable cycle and passes a ghost, as the orbit does.
"""

from typing import NamedTuple

import numpy as np

from stoichjax.sweeps.confirm.linear import apply
from stoichjax.sweeps.confirm.return_map import LapRoles, MapDerivatives, swing_slopes
from stoichjax.sweeps.records import LaneMask, LaneMatrices, LaneVectors, PerLane, largest

# A spiral may shrink or grow by only this share, so that no leap passes over a small cycle on its way to the centre.
_MOST_SWING_CHANGE = 0.4
# Once the entries of M^k are below this, further laps add nothing to the move.
_NEGLIGIBLE_POWER = 1e-3
# The eigenvalues of M^k must be shown to be below this, which leaves a wide margin to 1 for the error of M.
_CONTRACTED = 0.3
# A leap went too far if the gap after it is so unlike the forecast that it would have changed the leap by this share.
_MOST_SURPRISE = 0.6


class Leap(NamedTuple):
    move: LaneVectors
    """From the start of the last lap, so it includes that lap's gap."""
    laps: PerLane
    """k, a power of two."""
    contracts: LaneMask
    """Whether M^k is so small that all multipliers lie inside the unit circle. The move then ends near the cycle."""
    swing_change: PerLane
    """The relative change of the widest swing that the move brings."""
    sum_of_powers: LaneMatrices
    next_gap: LaneVectors
    """The gap that is expected after the move and one more lap."""


class LeapForecast(NamedTuple):
    """What is kept of a leap in order to check it."""

    length: PerLane
    """In strides. It is 0 if the lane made no leap, or one too short to go wrong."""
    sum_of_powers: LaneMatrices
    next_gap: LaneVectors

    @classmethod
    def none(cls, count: int, size: int) -> "LeapForecast":
        return cls(np.zeros(count), np.zeros((count, size, size)), np.zeros((count, size)))


def look_ahead(
    derivatives: MapDerivatives, roles: LapRoles, gap: LaneVectors, trust_radius: PerLane, most_laps: PerLane
) -> Leap:
    """Double the count of laps until the move is complete, or too long to trust, or would pass `most_laps`."""
    count, size = gap.shape
    swing_slope = swing_slopes(derivatives.figure_slopes, roles)
    power = derivatives.jacobian * (roles.free[:, :, None] & roles.free[:, None, :])
    total = np.tile(np.eye(size), (count, 1, 1))
    laps = np.ones(count)
    going = np.arange(count)
    while len(going):
        doubled = total[going] + power[going] @ total[going]
        move = apply(doubled, gap[going])
        allowed = (
            (largest(move / roles.stride[going]) < trust_radius[going])
            & (np.abs(np.einsum("li,li->l", swing_slope[going], move)) < _MOST_SWING_CHANGE)
            & (2 * laps[going] <= most_laps[going])
        )
        going = going[allowed]
        total[going] = doubled[allowed]
        power[going] = power[going] @ power[going]
        laps[going] *= 2
        going = going[largest(power[going]) > _NEGLIGIBLE_POWER]

    move = apply(total, gap)
    return Leap(
        move=move,
        laps=laps,
        # No eigenvalue exceeds the size of a matrix times its largest entry.
        contracts=size * largest(power) < _CONTRACTED,
        swing_change=np.einsum("li,li->l", swing_slope, move),
        sum_of_powers=total,
        next_gap=apply(power, apply(derivatives.jacobian, gap)),
    )


def overshot(forecast: LeapForecast, gap: LaneVectors, stride: LaneVectors, returned: LaneMask) -> LaneMask:
    """Whether the gap after a leap is too unlike the one foreseen. A lap that has not `returned` counts as unlike."""
    surprise = largest(apply(forecast.sum_of_powers, gap - forecast.next_gap) / stride)
    return (forecast.length > 0) & ~(returned & (surprise < _MOST_SURPRISE * forecast.length))
