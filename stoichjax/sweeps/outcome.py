"""What is known of the attractor that one start reaches."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from stoichjax.sweeps.integration.lanes import NEAR_ZERO, Lanes, states_at
from stoichjax.sweeps.records import Count, Mask, Number, Truth, Vector, library_of


class AttractorKind(enum.IntEnum):
    """The numbers and, in lower case, the names are public, as the `attractor` of a sweep."""

    UNRESOLVED = 0
    EQUILIBRIUM = 1
    CYCLE = 2
    APERIODIC = 3
    FAILED = 4


class StopReason(enum.IntEnum):
    """Why a start was followed no further. The numbers and names are public too, as `reason`."""

    CONFIRMED = 0
    NOT_SETTLED = 1
    STEP_LIMIT = 2
    START_OUTSIDE_DOMAIN = 3
    SOLVER_FAILED = 4


UNRESOLVED, EQUILIBRIUM, CYCLE, APERIODIC, FAILED = AttractorKind


def flag_names(flags: type[enum.IntEnum]) -> tuple[str, ...]:
    """The public names of the members, by their numbers."""
    return tuple(member.name.lower() for member in flags)


class Outcomes(NamedTuple):
    """Chunk stores hold these fields under these names."""

    kind: Count
    reason: Count
    neutral: Truth
    """Whether a cycle is one of a continuous family."""
    gone: Mask
    """The biomass that vanishes, or was never there."""
    frozen: Mask
    """The quotas that nothing moves."""
    logged: Mask
    minimum: Vector
    maximum: Vector
    mean: Vector
    point: Vector
    """The coordinates at which the orbit was left."""
    scale: Vector
    margin: Number
    """How far the attractor keeps inside the model's region and domain, as `LaneModel.margin` has it."""
    period: Number
    lap: Number
    """The mean time between returns."""
    lyapunov: Number
    steps: Count

    @property
    def confirmed(self) -> Truth:
        return (self.kind != UNRESOLVED.value) & (self.kind != FAILED.value)

    @property
    def size(self) -> Vector:
        """That against which the error in each state's figures is measured."""
        return np.maximum(np.abs(self.minimum), np.abs(self.maximum)) + ~self.logged * NEAR_ZERO * self.scale

    def at(self, *index: np.ndarray | slice | None) -> "Outcomes":
        """Each field, indexed along its leading axes."""
        return Outcomes(*(field[index] for field in self))

    def to_structured(self) -> Shaped[np.ndarray, " lane"]:
        """One array with named fields, as a chunk is stored."""
        fields = self._asdict()
        array = np.empty(len(self.kind), [(name, field.dtype, field.shape[1:]) for name, field in fields.items()])
        for name, field in fields.items():
            array[name] = field
        return array

    @classmethod
    def from_structured(cls, array: Shaped[np.ndarray, " lane"]) -> "Outcomes":
        return cls(*(array[name] for name in cls._fields))


def unresolved(*shape: int) -> Outcomes:
    """Outcomes of which nothing is known yet. The last axis of `shape` is that of the states."""
    lanes = shape[:-1]
    return Outcomes(
        kind=np.full(lanes, UNRESOLVED.value, np.int8),
        reason=np.full(lanes, StopReason.NOT_SETTLED.value, np.int8),
        neutral=np.zeros(lanes, bool),
        gone=np.zeros(shape, bool),
        frozen=np.zeros(shape, bool),
        logged=np.zeros(shape, bool),
        minimum=np.full(shape, np.nan),
        maximum=np.full(shape, np.nan),
        mean=np.full(shape, np.nan),
        point=np.full(shape, np.nan),
        scale=np.full(shape, np.nan),
        margin=np.full(lanes, np.nan),
        period=np.full(lanes, np.nan),
        lap=np.full(lanes, np.nan),
        lyapunov=np.full(lanes, np.nan),
        steps=np.zeros(lanes, np.int64),
    )


def describe(kind: AttractorKind, lanes: Lanes, gone: Mask, frozen: Mask) -> Outcomes:
    """The outcomes of lanes that stand on their equilibrium, or whose extremes and areas cover their attractor."""
    xp = library_of(lanes.z)
    frozen = frozen & ~gone
    if kind == EQUILIBRIUM:
        minimum = maximum = mean = xp.where(gone, 0.0, states_at(lanes.z, lanes.logged))
    else:
        figures = (
            states_at(lanes.low, lanes.logged),
            states_at(lanes.high, lanes.logged),
            lanes.area / lanes.t[..., None],
        )
        # A quota that nothing moves only remembers how its population left.
        minimum, maximum, mean = (xp.where(gone, 0.0, xp.where(frozen, np.nan, figure)) for figure in figures)
    each = gone.shape[:-1]
    return unresolved(*gone.shape)._replace(
        kind=np.full(each, kind.value, np.int8),
        reason=np.full(each, StopReason.CONFIRMED.value, np.int8),
        gone=gone,
        frozen=frozen,
        logged=lanes.logged,
        minimum=minimum,
        maximum=maximum,
        mean=mean,
        point=lanes.z,
        scale=lanes.scale,
        margin=np.full(each, np.inf) if kind == EQUILIBRIUM else lanes.margin,
    )
