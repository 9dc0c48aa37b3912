"""Move many laps at once along the linearised return map, and notice when that went too far.

With the map's Jacobian M and the gap d of one lap, k laps move the orbit by (1 + M + ... + M^(k-1)) d. For large k
that is Newton's step, but unlike Newton's step it leaves an unstable cycle and passes a ghost, as the orbit does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.sweeps.confirm.linear import apply, product
from stoichjax.sweeps.confirm.return_map import LapRoles, MapDerivatives, swing_slopes
from stoichjax.sweeps.records import Matrix, Number, Truth, Vector, either, magnitude

MOST_DOUBLINGS = 16
"""Beyond 2^16 laps, the differences would need more digits than the tightest tolerance gives."""
MOST_TURNS = MOST_DOUBLINGS + 2
"""Of the loop that doubles, with the turn that fails and the one that ends it."""

# A spiral may shrink or grow by only this share, so that no leap passes over a small cycle on its way to the centre.
_MOST_SWING_CHANGE = 0.4
# Once the entries of M^k are below this, further laps add nothing to the move.
_NEGLIGIBLE_POWER = 1e-3
# The eigenvalues of M^k must be shown to be below this, which leaves a wide margin to 1 for the error of M.
_CONTRACTED = 0.3
# A leap went too far if the gap after it is so unlike the forecast that it would have changed the leap by this share.
_MOST_SURPRISE = 0.6


class Leap(NamedTuple):
    move: Vector
    """From the start of the last lap, so it includes that lap's gap."""
    laps: Number
    """k, a power of two."""
    contracts: Truth
    """Whether M^k is so small that all multipliers lie inside the unit circle. The move then ends near the cycle."""
    swing_change: Number
    """The relative change of the widest swing that the move brings."""
    sum_of_powers: Matrix
    next_gap: Vector
    """The gap that is expected after the move and one more lap."""


class LeapForecast(NamedTuple):
    """What is kept of a leap in order to check it."""

    length: Number
    """In strides. It is 0 if the lane made no leap, or one too short to go wrong."""
    sum_of_powers: Matrix
    next_gap: Vector

    @classmethod
    def none(cls, size: int) -> "LeapForecast":
        return cls(0.0, np.zeros((size, size)), np.zeros(size))


class _Powers(NamedTuple):
    laps: Number
    power: Matrix
    total: Matrix
    going: Truth


def look_ahead(
    derivatives: MapDerivatives, roles: LapRoles, gap: Vector, trust_radius: Number, most_laps: Number
) -> Leap:
    """Double the count of laps until the move is complete, or too long to trust, or would pass `most_laps`."""
    size = len(gap)
    swing_slope = swing_slopes(derivatives.figure_slopes, roles)

    def double(now: _Powers) -> _Powers:
        total = now.total + product(now.power, now.total)
        power = product(now.power, now.power)
        move = apply(total, gap)
        allowed = (
            (magnitude(move / roles.stride) < trust_radius)
            & (jnp.abs(jnp.sum(swing_slope * move)) < _MOST_SWING_CHANGE)
            & (2 * now.laps <= most_laps)
        )
        doubled = _Powers(2 * now.laps, power, total, magnitude(power) > _NEGLIGIBLE_POWER)
        return either(allowed, doubled, now._replace(going=False))

    among_free = derivatives.jacobian * (1.0 * (roles.free[:, None] & roles.free))
    end = jax.lax.while_loop(lambda now: now.going, double, _Powers(1.0, among_free, np.eye(size), True))
    move = apply(end.total, gap)
    return Leap(
        move=move,
        laps=end.laps,
        # No eigenvalue exceeds the size of a matrix times its largest entry.
        contracts=size * magnitude(end.power) < _CONTRACTED,
        swing_change=jnp.sum(swing_slope * move),
        sum_of_powers=end.total,
        next_gap=apply(end.power, apply(derivatives.jacobian, gap)),
    )


def overshot(forecast: LeapForecast, gap: Vector, stride: Vector, returned: Truth) -> Truth:
    """Whether the gap after a leap is too unlike the one foreseen. A lap that has not `returned` counts as unlike."""
    surprise = magnitude(apply(forecast.sum_of_powers, gap - forecast.next_gap) / stride)
    return (forecast.length > 0) & ~(returned & (surprise < _MOST_SURPRISE * forecast.length))
