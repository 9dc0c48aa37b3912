"""What is known of the attractor that one start reaches."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int8, Int64, Shaped

from stoichjax.sweeps.integration.lanes import NEAR_ZERO, Lanes, states_at
from stoichjax.sweeps.records import StateMask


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

    kind: Int8[np.ndarray, "*lane"]
    reason: Int8[np.ndarray, "*lane"]
    neutral: Bool[np.ndarray, "*lane"]
    """Whether a cycle is one of a continuous family."""
    gone: Bool[np.ndarray, "*lane state"]
    """The biomass that vanishes, or was never there."""
    frozen: Bool[np.ndarray, "*lane state"]
    """The quotas that nothing moves."""
    logged: Bool[np.ndarray, "*lane state"]
    minimum: Float[np.ndarray, "*lane state"]
    maximum: Float[np.ndarray, "*lane state"]
    mean: Float[np.ndarray, "*lane state"]
    point: Float[np.ndarray, "*lane state"]
    """The coordinates at which the orbit was left."""
    scale: Float[np.ndarray, "*lane state"]
    margin: Float[np.ndarray, "*lane"]
    """How far the attractor keeps inside the model's region and domain, as `LaneModel.margin` has it."""
    period: Float[np.ndarray, "*lane"]
    lap: Float[np.ndarray, "*lane"]
    """The mean time between returns."""
    lyapunov: Float[np.ndarray, "*lane"]
    steps: Int64[np.ndarray, "*lane"]

    @property
    def confirmed(self) -> Bool[np.ndarray, "*lane"]:
        return (self.kind != UNRESOLVED.value) & (self.kind != FAILED.value)

    @property
    def size(self) -> Float[np.ndarray, "*lane state"]:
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


def describe(kind: AttractorKind, lanes: Lanes, gone: StateMask, frozen: StateMask) -> Outcomes:
    """The outcomes of lanes that stand on their equilibrium, or whose extremes and areas cover their attractor."""
    frozen = frozen & ~gone
    if kind == EQUILIBRIUM:
        minimum = maximum = mean = np.where(gone, 0.0, states_at(lanes.z, lanes.logged))
    else:
        figures = (
            states_at(lanes.low, lanes.logged),
            states_at(lanes.high, lanes.logged),
            lanes.area / lanes.t[:, None],
        )
        # A quota that nothing moves only remembers how its population left.
        minimum, maximum, mean = (np.where(gone, 0.0, np.where(frozen, np.nan, figure)) for figure in figures)
    return unresolved(*gone.shape)._replace(
        kind=np.full(lanes.size, kind.value, np.int8),
        reason=np.full(lanes.size, StopReason.CONFIRMED.value, np.int8),
        gone=gone,
        frozen=frozen,
        logged=lanes.logged,
        minimum=minimum,
        maximum=maximum,
        mean=mean,
        point=lanes.z,
        scale=lanes.scale,
        margin=np.full(lanes.size, np.inf) if kind == EQUILIBRIUM else lanes.margin,
    )
