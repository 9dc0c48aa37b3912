"""A *lane* is one orbit among the many that are integrated side by side. Here is its state, and how to read it.

A lane runs from one crossing of its Poincare section to the next. The section is the set of minima, or of maxima, of
one state, so it needs no level and every oscillation of that state crosses it. A crossing is a *return*, and the way
from one return to the next is a *lap*.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import Flag, Scalar
from stoichjax.numerics.control import Tolerance
from stoichjax.numerics.coordinates import PerState
from stoichjax.numerics.thresholds import LOG_RARE, SMALL
from stoichjax.sweeps.integration.lane_model import ConstantRows, Constants, LaneModel, LoggedFlags
from stoichjax.sweeps.records import Count, LaneVectors, Mask, Number, Truth, Vector, library_of

# A lane that is given no other time arrives at this one, over its pace. If it gets there unconfirmed it is unresolved.
_FOREVER = 1e14

NEAR_ZERO = SMALL / 10
"""Below this share of its scale, a linear state is measured absolutely. It is less than elsewhere because an
attractor may hold a nutrient far below its scale."""

# The least unit of a linear coordinate in Newton's method and in tangent vectors, as a share of its scale. It lets an
# equilibrium at zero come within reach after a finite time.
LEAST_UNIT = 1e-2
# The first step, over the pace. Step control corrects it within a few tries.
_FIRST_STEP = 1e-2


class LaneStatus(enum.IntEnum):
    RUNNING = 0
    RETURNED = 1
    """It stands on its section."""
    ARRIVED = 2
    """It has reached the time `until`."""
    FAILED = 3


class Leg(NamedTuple):
    """A run is cut into legs, after each of which the lane may change its method."""

    began: Count
    """The lane's count of steps at the start of this leg."""
    length: Count
    stiff_steps: Count
    """The steps of this leg that spoke for an implicit method."""


class Lanes(NamedTuple):
    """The lanes run along the first axis of each field on the host, and along the last while they step. Other tasks
    see one lane, with no such axis.
    """

    # What the integration changes.
    z: Vector
    low: Vector
    """The least value of each coordinate since the clock was restarted."""
    high: Vector
    area: Vector
    """The integral of each state, not of its coordinate, since then."""
    t: Number
    dt: Number
    """The length of the next step."""
    crest: Number
    """The highest value of `section @ z` so far, from which the fall to a minimum is measured."""
    margin: Number
    """The least `LaneModel.margin` in the steps that were `measured`, since the clock was restarted."""
    status: Count
    steps: Count
    leg: Leg
    implicit: Truth
    """Whether Rodas4 takes the next leg."""

    # What it only reads.
    limit: Count
    """The run ends at this count of steps, if the lane has not stopped before."""
    then: Count
    """The task that follows the run."""
    tolerance: Number
    earliest: Number
    """No return counts before this time."""
    until: Number
    measured: Truth
    """Whether the areas, and the extremes inside steps, are wanted. Without them a step is cheaper."""
    guarded: Truth
    """Whether no step may take an unsigned state across zero at one go."""
    section: Vector
    """The lane returns at a minimum of `section @ z`. One entry is 1 or -1, and the others are zero."""
    logged: Mask
    scale: Vector
    """The typical size of each state. It is lowered for a population that proves to live far below it."""
    pace: Number
    constants: Float[Any, "*lane constant"]

    @property
    def size(self) -> int:
        """The number of lanes, on the host."""
        return len(self.t)


def start_lanes(model: LaneModel, constants: ConstantRows, states: LaneVectors, tolerance: float) -> Lanes:
    """One lane for each row of `states`, watching for minima of the first population that is there."""
    return lanes_at(model, constants, *take_logs(model, states, np.zeros(states.shape, bool)), tolerance)


def lanes_at(model: LaneModel, constants: ConstantRows, z: Vector, logged: Mask, tolerance: Scalar) -> Lanes:
    """The same, from coordinates."""
    xp = library_of(z)
    pace = constants[..., -1]
    section = section_of(xp.argmax(model.roles.population & logged, axis=-1), model.state_count)
    zero, none, no = (np.zeros(pace.shape, dtype) for dtype in (float, int, bool))
    return Lanes(
        z=z,
        low=z,
        high=z,
        area=np.zeros(z.shape),
        t=zero,
        dt=_FIRST_STEP / pace,
        crest=xp.sum(section * z, axis=-1),
        margin=zero + np.inf,
        status=none + LaneStatus.RUNNING.value,
        steps=none,
        leg=Leg(none, none, none),
        implicit=no,
        limit=none,
        then=none,
        tolerance=zero + tolerance,
        earliest=zero,
        until=_FOREVER / pace,
        measured=no,
        guarded=no,
        section=section,
        logged=logged,
        scale=model.sizes(constants),
        pace=pace,
        constants=constants[..., : model.constant_count],
    )


def blank_lane(model: LaneModel) -> Lanes:
    """One lane, for its shapes and types."""
    z = np.zeros(model.state_count)
    return lanes_at(model, np.ones(model.constant_count + model.state_count + 1), z, z > 0, 0.0)


def take_logs(model: LaneModel, z: Vector, logged: Mask) -> tuple[Vector, Mask]:
    """`z` and `logged`, with logarithms for all biomass that is above zero, as a pool that started empty soon is."""
    xp = library_of(z)
    new = model.roles.biomass & ~logged & (z > 0)
    return xp.where(new, xp.log(xp.where(new, z, 1.0)), z), logged | new


def section_of(state: Count, size: int, maxima: Truth = False) -> Vector:
    """The section at the minima, or the maxima, of one of `size` states."""
    return (state[..., None] == np.arange(size)) * library_of(state).where(maxima, -1.0, 1.0)[..., None]


def restarted(lanes: Lanes) -> Lanes:
    """The same lanes, running, with their clocks, extremes and areas begun anew."""
    zero = np.zeros(np.shape(lanes.t))
    return lanes._replace(
        low=lanes.z,
        high=lanes.z,
        area=np.zeros(lanes.z.shape),
        t=zero,
        crest=(lanes.section * lanes.z).sum(axis=-1),
        margin=zero + np.inf,
        status=np.full(zero.shape, LaneStatus.RUNNING.value),
        earliest=zero,
        until=_FOREVER / lanes.pace,
    )


def step_tolerance(tolerance: Scalar, scale: Scalar, logged: Flag) -> Tolerance:
    """The error allowed in one step of coordinates of this `scale`."""
    return Tolerance(rtol=tolerance, atol=tolerance * NEAR_ZERO * scale, logged=logged)


def states_at(z: Vector, logged: Mask) -> Vector:
    xp = library_of(z)
    return xp.where(logged, xp.exp(xp.where(logged, z, 0.0)), z)


def weights(lanes: Lanes) -> Vector:
    """What turns a change of each coordinate into a relative change of its state."""
    xp = library_of(lanes.z)
    size = xp.maximum(xp.maximum(abs(lanes.low), abs(lanes.high)), abs(lanes.z))
    return xp.where(lanes.logged, 1.0, 1 / (size + NEAR_ZERO * lanes.scale))


def log_share(lanes: Lanes, z: Vector) -> Vector:
    """The logarithm of each biomass at z over its scale, and 0 for the linear states."""
    xp = library_of(z)
    return xp.where(lanes.logged, z - xp.log(lanes.scale), 0.0)


def tied(model: LaneModel, lanes: Lanes) -> Mask:
    """`logged`, less the pools that outlast their population. Given to `to_ratios`, it leaves those as they are.

    A pool that dies away more slowly than its population has no limit to its ratio. Once both are rare and the pool far
    outweighs the population, it is judged as a population of its own.
    """
    if not model.roles.pool.any():
        return lanes.logged
    peak = log_share(lanes, lanes.high)
    outweighs = model.to_ratios(peak, lanes.logged) > -LOG_RARE
    return lanes.logged & ~(model.roles.pool & (peak < LOG_RARE) & outweighs)


def log_peak(model: LaneModel, lanes: Lanes) -> Vector:
    """The logarithm of each state's peak over its scale. `tied` pools count by their ratio, linear states as 0."""
    return model.to_ratios(log_share(lanes, lanes.high), tied(model, lanes))


def least_margin(
    model: LaneModel, constants: Constants, logged: LoggedFlags, state: PerState, scale: PerState
) -> Array:
    """`LaneModel.margin` of one lane, with each state measured as step control measures it."""
    size = [jnp.abs(y) + jnp.where(log, 0.0, NEAR_ZERO * one) for y, log, one in zip(state, logged, scale, strict=True)]
    return model.margin(constants, state, size)


def absent(model: LaneModel, lanes: Lanes) -> Mask:
    """The biomass that is exactly zero. After the first leg, which fills empty pools, it stays so."""
    return model.roles.biomass & ~lanes.logged
