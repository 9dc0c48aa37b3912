"""The return map, or Poincare map: one lap from a section back to it, and how it changes with its start.

It shares nothing but the field and the steppers with the shooting of `bifurcation.cycles`, so that each checks the
other. The map acts on the `free` ratio coordinates, each multiplied by its `weight`, so a move is a relative change.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus, absent, log_peak, restarted, weights
from stoichjax.sweeps.integration.legs import launched
from stoichjax.sweeps.machine.tasks import NextTask
from stoichjax.sweeps.records import Count, Mask, Matrix, Number, Vector, magnitude

Figures: TypeAlias = Float[Any, " figure"]
"""What is reported of a cycle: its period, then its minima, maxima and means. A difference is a relative error."""
FigureSlopes: TypeAlias = Float[Any, "figure state"]

# A lap that takes this many times the period that was expected has failed.
_LONGEST_LAP = 5.0
# A coordinate whose range over a lap is below this share of its size has moved by rounding alone.
_STILL = 1e-13
# Below this logarithm a minimum is reported as zero or nearly so, and its digits are not worth refining.
_LOG_UNDERFLOW = -700.0
# A population that stays below this logarithm of its scale acts little on the others. Each further e-fold down
# lengthens its stride by so much.
_LOG_SCARCE = -2.0
_STRIDE_PER_E_FOLD = 2.0


class LapRoles(NamedTuple):
    """What each state does on a lap."""

    rare: Mask
    """Biomass that stays too low to act on the others. It only drifts up or down, by the same amount on each lap."""
    gone: Mask
    """Biomass that is rare or absent, with its pools."""
    frozen: Mask
    """The quotas and pool ratios of gone populations that did not move."""
    free: Mask
    """The coordinates of the return map: all but the rare, the absent and the frozen."""
    weight: Vector
    swing: Vector
    """The weighted range of each state over the lap, and 0 for all that belongs to a gone population."""
    stride: Vector
    """The natural size of a move in each coordinate: 1, or more for a scarce population, which matters less."""


class MapDerivatives(NamedTuple):
    jacobian: Matrix
    """Of the return by the start. Its eigenvalues are the multipliers of the cycle, with 0 for the trivial one."""
    figure_slopes: FigureSlopes


def lap_roles(model: LaneModel, lap: Lanes) -> LapRoles:
    peak = log_peak(model, lap)
    rare = peak < LOG_RARE
    zero = absent(model, lap)
    gone = model.with_pools(rare) | zero
    owner_gone = model.of_owners(gone)

    weight = weights(lap)
    span = lap.high - lap.low
    still = jnp.abs(model.to_ratios(span, lap.logged)) * weight <= _STILL * (1 + lap.logged * jnp.abs(lap.low))
    frozen = still & (model.roles.quota | model.roles.pool) & owner_gone
    free = ~(rare | zero | frozen)
    living = free & ~gone & ~(model.roles.quota & owner_gone)
    stride = 1 + _STRIDE_PER_E_FOLD * jnp.maximum(0.0, _LOG_SCARCE - peak)
    return LapRoles(rare, gone, frozen, free, weight, jnp.where(living, span * weight, 0.0), stride)


def lap_from(start: Lanes, period: Number, wait: Number, limit: Count, then: NextTask) -> Lanes:
    """The lane, ready for a lap of about this period, in which no return counts before the share `wait` of it."""
    lane = restarted(start)._replace(earliest=wait * period, until=_LONGEST_LAP * period, measured=True)
    return launched(lane, limit, then)


def at_end_of_lap(lane: Lanes) -> Lanes:
    """The lane after such a lap. If that has failed, t is NaN."""
    return lane._replace(t=jnp.where(lane.status == LaneStatus.RETURNED, lane.t, np.nan))


def in_strides(model: LaneModel, lap: Lanes, roles: LapRoles, earlier: Float[Array, "... state"]) -> Array:
    """The move in each free coordinate from `earlier` points to the end of the lap."""
    return jnp.where(roles.free, model.to_ratios(lap.z - earlier, lap.logged) * roles.weight / roles.stride, 0.0)


def distance(model: LaneModel, lap: Lanes, roles: LapRoles, earlier: Vector) -> Number:
    """How far the lap ended from an `earlier` point, in strides."""
    return magnitude(in_strides(model, lap, roles, earlier))


def figures(lap: Lanes, roles: LapRoles) -> Figures:
    mean = lap.area / lap.t
    low = jnp.where(lap.logged, jnp.maximum(lap.low, _LOG_UNDERFLOW), lap.low)
    parts = jnp.stack([low, lap.high, jnp.where(lap.logged, jnp.log(mean), mean)])
    return jnp.append(jnp.log(lap.t), jnp.where(roles.gone, 0.0, parts * roles.weight))


def figure_count(size: int) -> int:
    return 1 + 3 * size


def swing_slopes(figure_slopes: FigureSlopes, roles: LapRoles) -> Vector:
    """The relative change of the widest swing, by the start."""
    of_minima, of_maxima, _ = jnp.split(figure_slopes[1:], 3)
    return (of_maxima - of_minima)[jnp.argmax(roles.swing)] / jnp.max(roles.swing)
