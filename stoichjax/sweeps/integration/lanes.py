"""A *lane* is one orbit among the many that are integrated side by side. Here is its state, and how to read it.

A lane runs from one crossing of its Poincare section to the next. The section is the set of minima, or of maxima, of
one state, so it needs no level and every oscillation of that state crosses it. A crossing is a *return*, and the way
from one return to the next is a *lap*.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from stoichjax.core.arrays import Flag, Scalar
from stoichjax.numerics.control import Tolerance
from stoichjax.numerics.coordinates import PerState
from stoichjax.numerics.thresholds import LOG_RARE, SMALL
from stoichjax.sweeps.integration.lane_model import ConstantRows, Constants, LaneModel, LoggedFlags
from stoichjax.sweeps.records import LaneCounts, LaneMask, LaneVectors, PerLane, StateMask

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


class Lanes(NamedTuple):
    """On the host the lanes run along the first axis of each field, and in the kernel along the last."""

    # What the integration changes.
    z: LaneVectors
    low: LaneVectors
    """The least value of each coordinate since the clock was restarted."""
    high: LaneVectors
    area: LaneVectors
    """The integral of each state, not of its coordinate, since then."""
    t: PerLane
    dt: PerLane
    """The length of the next step."""
    crest: PerLane
    """The highest value of `section @ z` so far, from which the fall to a minimum is measured."""
    margin: PerLane
    """The least `LaneModel.margin` in the steps that were `measured`, since the clock was restarted."""
    status: LaneCounts
    steps: LaneCounts

    # What it only reads.
    logged: StateMask
    scale: LaneVectors
    """The typical size of each state. It is lowered for a population that proves to live far below it."""
    pace: PerLane
    section: LaneVectors
    """The lane returns at a minimum of `section @ z`. One entry is 1 or -1, and the others are zero."""
    constants: ConstantRows
    tolerance: PerLane
    earliest: PerLane
    """No return counts before this time."""
    until: PerLane
    measured: LaneMask
    """Whether the areas, and the extremes inside steps, are wanted. Without them a step is cheaper."""
    guarded: LaneMask
    """Whether no step may take an unsigned state across zero at one go."""
    implicit: LaneMask
    """Whether Rodas4 takes the next leg."""

    @property
    def size(self) -> int:
        """The number of lanes, on the host."""
        return len(self.t)


def start_lanes(model: LaneModel, constants: ConstantRows, states: LaneVectors, tolerance: float) -> Lanes:
    """One lane for each row of `states`, watching for minima of the first population that is there."""
    return lanes_at(model, constants, *take_logs(model, states, np.zeros(states.shape, bool)), tolerance)


def lanes_at(model: LaneModel, constants: ConstantRows, z: LaneVectors, logged: StateMask, tolerance: float) -> Lanes:
    """The same, from coordinates."""
    count = len(z)
    pace = constants[:, -1]
    section = section_of(np.argmax(model.roles.population & logged, axis=1), model.state_count)
    return Lanes(
        z=z,
        low=z,
        high=z,
        area=np.zeros(z.shape),
        t=np.zeros(count),
        dt=_FIRST_STEP / pace,
        crest=np.einsum("li,li->l", section, z),
        margin=np.full(count, np.inf),
        status=np.full(count, LaneStatus.RUNNING.value),
        steps=np.zeros(count, int),
        logged=logged,
        scale=model.sizes(constants),
        pace=pace,
        section=section,
        constants=constants[:, : model.constant_count],
        tolerance=np.full(count, tolerance),
        earliest=np.zeros(count),
        until=_FOREVER / pace,
        measured=np.zeros(count, bool),
        guarded=np.zeros(count, bool),
        implicit=np.zeros(count, bool),
    )


def take_logs(model: LaneModel, z: LaneVectors, logged: StateMask) -> tuple[LaneVectors, StateMask]:
    """`z` and `logged`, with logarithms for all biomass that is above zero, as a pool that started empty soon is."""
    new = model.roles.biomass & ~logged & (z > 0)
    return np.log(z, out=z.astype(float), where=new), logged | new


def section_of(state: Int[np.ndarray, " lane"], size: int, maxima: LaneMask | bool = False) -> LaneVectors:
    """The section at the minima, or the maxima, of one of `size` states."""
    return (np.arange(size) == state[:, None]) * np.where(maxima, -1.0, 1.0)[..., None]


def restarted(lanes: Lanes) -> Lanes:
    """The same lanes, running, with their clocks, extremes and areas begun anew."""
    zero = np.zeros(lanes.size)
    return lanes._replace(
        low=lanes.z,
        high=lanes.z,
        area=np.zeros(lanes.z.shape),
        t=zero,
        crest=np.einsum("li,li->l", lanes.section, lanes.z),
        margin=zero + np.inf,
        status=np.full(lanes.size, LaneStatus.RUNNING.value),
        earliest=zero,
        until=_FOREVER / lanes.pace,
    )


def step_tolerance(tolerance: Scalar, scale: Scalar, logged: Flag) -> Tolerance:
    """The error allowed in one step of coordinates of this `scale`."""
    return Tolerance(rtol=tolerance, atol=tolerance * NEAR_ZERO * scale, logged=logged)


def states_at(z: LaneVectors, logged: StateMask) -> LaneVectors:
    return np.exp(z, out=z.copy(), where=logged)


def weights(lanes: Lanes) -> LaneVectors:
    """What turns a change of each coordinate into a relative change of its state."""
    size = np.maximum(np.maximum(np.abs(lanes.low), np.abs(lanes.high)), np.abs(lanes.z))
    return np.where(lanes.logged, 1.0, 1 / (size + NEAR_ZERO * lanes.scale))


def tied(model: LaneModel, lanes: Lanes) -> StateMask:
    """`logged`, less the pools that outlast their population. Given to `to_ratios`, it leaves those as they are.

    A pool that dies away more slowly than its population has no limit to its ratio. Once both are rare and the pool far
    outweighs the population, it is judged as a population of its own.
    """
    if not model.roles.pool.any():
        return lanes.logged
    peak = lanes.logged * (lanes.high - np.log(lanes.scale))
    outweighs = model.to_ratios(peak, lanes.logged) > -LOG_RARE
    return lanes.logged & ~(model.roles.pool & (peak < LOG_RARE) & outweighs)


def log_peak(model: LaneModel, lanes: Lanes) -> LaneVectors:
    """The logarithm of each state's peak over its scale. `tied` pools count by their ratio, linear states as 0."""
    return model.to_ratios(lanes.logged * (lanes.high - np.log(lanes.scale)), tied(model, lanes))


def least_margin(
    model: LaneModel, constants: Constants, logged: LoggedFlags, state: PerState, scale: PerState
) -> Array:
    """`LaneModel.margin` of one lane, with each state measured as step control measures it."""
    size = [jnp.abs(y) + jnp.where(log, 0.0, NEAR_ZERO * one) for y, log, one in zip(state, logged, scale, strict=True)]
    return model.margin(constants, state, size)


def absent(model: LaneModel, lanes: Lanes) -> StateMask:
    """The biomass that is exactly zero. After the first leg, which fills empty pools, it stays so."""
    return model.roles.biomass & ~lanes.logged
