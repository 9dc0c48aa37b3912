"""A *lane* is one orbit among the many that are integrated side by side. Here is its state, and how to read it.

A lane runs from one crossing of its Poincare section to the next. The section is the set of minima, or of maxima, of
one state, so it needs no level and every oscillation of that state crosses it. A crossing is a *return*, and the way
from one return to the next is a *lap*.
"""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from stoichjax.core.arrays import Flag, Scalar
from stoichjax.numerics.control import Tolerance
from stoichjax.numerics.thresholds import SMALL
from stoichjax.sweeps.integration.lane_model import ConstantRows, LaneModel
from stoichjax.sweeps.records import LaneCounts, LaneMask, LaneVectors, PerLane, StateMask

FOREVER = 1e14
"""The time at which a lane arrives if it is given no other. An orbit that gets there unconfirmed is unresolved."""

NEAR_ZERO = SMALL / 10
"""Below this share of its scale, a linear state is measured absolutely. It is less than elsewhere because a lane's
scales come from the default start alone, and an attractor may hold a nutrient far below that."""

# The least unit of a linear coordinate in Newton's method and in tangent vectors, as a share of its scale. It lets an
# equilibrium at zero come within reach after a finite time.
LEAST_UNIT = 1e-2
# Step control corrects the first step within a few tries, whatever the unit of time.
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
    status: LaneCounts
    steps: LaneCounts

    # What it only reads.
    logged: StateMask
    scale: LaneVectors
    """The typical size of each state. It is lowered for a population that proves to live far below it."""
    section: LaneVectors
    """The lane returns at a minimum of `section @ z`. One entry is 1 or -1, and the others are zero."""
    constants: ConstantRows
    tolerance: PerLane
    earliest: PerLane
    """No return counts before this time."""
    until: PerLane
    measured: LaneMask
    """Whether the areas, and the extremes inside steps, are wanted. Without them a step is cheaper."""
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
    section = section_of(np.argmax(model.roles.population & logged, axis=1), model.state_count)
    return Lanes(
        z=z,
        low=z,
        high=z,
        area=np.zeros(z.shape),
        t=np.zeros(count),
        dt=np.full(count, _FIRST_STEP),
        crest=np.einsum("li,li->l", section, z),
        status=np.full(count, LaneStatus.RUNNING.value),
        steps=np.zeros(count, int),
        logged=logged,
        scale=np.tile(model.scales, (count, 1)),
        section=section,
        constants=constants,
        tolerance=np.full(count, tolerance),
        earliest=np.zeros(count),
        until=np.full(count, FOREVER),
        measured=np.zeros(count, bool),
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
        status=np.full(lanes.size, LaneStatus.RUNNING.value),
        earliest=zero,
        until=zero + FOREVER,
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


def log_peak(model: LaneModel, lanes: Lanes) -> LaneVectors:
    """The logarithm of each state's highest value over its scale. Pools count by their ratio, linear states as 0."""
    return model.to_ratios(lanes.logged * (lanes.high - np.log(lanes.scale)), lanes.logged)


def absent(model: LaneModel, lanes: Lanes) -> StateMask:
    """The biomass that is exactly zero. After the first leg, which fills empty pools, it stays so."""
    return model.roles.biomass & ~lanes.logged
