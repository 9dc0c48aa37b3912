"""Select and replace lanes in a named state.

The state of many orbits is a NamedTuple of arrays, or of further such tuples, whose first axis runs over the lanes.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

Record = TypeVar("Record", bound=tuple)

PerLane: TypeAlias = Float[np.ndarray, " lane"]
LaneCounts: TypeAlias = Int[np.ndarray, " lane"]
LaneMask: TypeAlias = Bool[np.ndarray, " lane"]
LaneIndex: TypeAlias = Int[np.ndarray, " chosen"]
LaneVectors: TypeAlias = Float[np.ndarray, "lane state"]
StateMask: TypeAlias = Bool[np.ndarray, "lane state"]
LaneMatrices: TypeAlias = Float[np.ndarray, "lane state state"]


def take(record: Record, which: LaneIndex | LaneMask) -> Record:
    """A copy of the chosen lanes."""
    index = which.nonzero()[0] if which.dtype == bool else which
    return type(record)(*[take(field, index) if isinstance(field, tuple) else field.take(index, 0) for field in record])


def view(record: Record, which: LaneIndex | LaneMask) -> Record:
    """`take` for lanes that are chosen in order and will only be read. If those are all, nothing is copied."""
    first = record[0]
    while isinstance(first, tuple):
        first = first[0]
    everything = which.all() if which.dtype == bool else len(which) == len(first)
    return record if everything else take(record, which)


def copied(record: Record) -> Record:
    """A record whose arrays are shared with no other, nor with each other, so that `put` may write to them."""
    return type(record)(*[copied(field) if isinstance(field, tuple) else field.copy() for field in record])


def put(record: Record, which: LaneIndex | LaneMask, values: Record) -> None:
    """Overwrite the chosen lanes of a `copied` record."""
    index = which.nonzero()[0] if which.dtype == bool else which
    for field, new in zip(record, values, strict=True):
        if isinstance(field, tuple):
            put(field, index, new)
        else:
            field[index] = new


def replaced(record: Record, which: LaneIndex | LaneMask, values: Record) -> Record:
    """A copy of `record`, with `values` in the chosen lanes."""
    result = copied(record)
    put(result, which, values)
    return result


def joined(records: Sequence[Record]) -> Record:
    """The lanes of several records, one after another."""
    fields = zip(*records, strict=True)
    return type(records[0])(
        *[joined(parts) if isinstance(parts[0], tuple) else np.concatenate(parts) for parts in fields]
    )


def largest(values: Float[np.ndarray, "lane ..."]) -> PerLane:
    """The largest magnitude in each lane. NumPy reduces a short last axis slowly, so this goes by columns."""
    return np.abs(values.reshape(len(values), math.prod(values.shape[1:])).T, order="C").max(axis=0)
