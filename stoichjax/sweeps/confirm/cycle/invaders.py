"""Decide whether a population that is rare all round a cycle is dying out. A deep trough is never enough.

A rare population does not act on the others, so its logarithm drifts by the same amount on every lap: its invasion
rate times the period. It is no coordinate of the return map, and is judged by that drift.

- If it rises, it is moved up until it is no longer rare, and the orbit goes on from there.
- If it falls, it is made far rarer and must fall as before. If it does not, it was not rare at all: its scale was too
  large, and is lowered.
- If it does neither once the rest has settled, it may simply live at that level, which becomes its scale.
"""

from typing import NamedTuple

import jax.numpy as jnp

from stoichjax.numerics.thresholds import LOG_FLOOR, LOG_RARE
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, log_peak, tied
from stoichjax.sweeps.records import Mask, Number, Truth, Vector

LOG_FAR_RARER = 2 * LOG_RARE
"""A falling population is lowered by this logarithm, unless it is that far below its scale already."""

# The error of a drift is taken to be its change from the lap before, and this many tolerances.
_DRIFT_ERROR = 10.0
# A drift has a sign if it is this many times its error, and more than this share of the logarithm, which is rounding.
_SIGNIFICANT = 3.0
_ROUNDING = 1e-13
# A population that was lowered falls as before if its drift changes by less than this share.
_MOST_DRIFT_CHANGE = 0.5
# A rising population is moved no higher than this, where it has just ceased to be rare and joins the return map.
_LOG_ARRIVED = LOG_RARE + 1


class InvaderTrends(NamedTuple):
    falling: Mask
    undecided: Mask
    """The rare populations that are not surely falling."""
    unproven: Truth
    """Whether one that falls has still to be made far rarer."""
    invaded: Truth
    """Whether one surely rises."""
    laps_to_arrival: Number
    """Until the first ceases to be rare. Infinite if none drifts upwards."""


def trends(model: LaneModel, lap: Lanes, rare: Mask, drift: Vector, before: Vector) -> InvaderTrends:
    """What the `rare` do, from their `drift` over this lap and that over the lap `before`."""
    error = jnp.abs(drift - before) + _DRIFT_ERROR * lap.tolerance
    doubt = _SIGNIFICANT * error + _ROUNDING * jnp.abs(lap.z)
    # A pool that falls faster than its population will not outweigh it for long, and their rates may then change.
    overtaken = lap.logged & ~tied(model, lap) & (drift < model.of_owners(drift) - doubt)
    falling = rare & (drift < -doubt) & ~overtaken
    peak = log_peak(model, lap)
    return InvaderTrends(
        falling=falling,
        undecided=rare & ~falling,
        unproven=(falling & (peak > LOG_FAR_RARER)).any(),
        invaded=(rare & (drift > doubt)).any(),
        laps_to_arrival=jnp.where(rare & (drift > 0), (_LOG_ARRIVED - peak) / drift, jnp.inf).min(),
    )


def were_not_rare(lowered: Mask, drift: Vector, before: Vector) -> Mask:
    """The populations that drift otherwise since they were `lowered`."""
    return lowered & ~(jnp.abs(drift - before) < _MOST_DRIFT_CHANGE * jnp.abs(before))


def live_at_their_level(lap: Lanes, trends: InvaderTrends, converged: Truth) -> Mask:
    """The rare populations that go nowhere. Below the floor the rates do not see their size, so none lives there."""
    return trends.undecided & converged & ~trends.invaded & (lap.high > LOG_FLOOR)
