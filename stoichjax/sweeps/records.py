"""Named states of orbits, and how to select and replace them.

The state of an orbit is a NamedTuple of small arrays, or of further such tuples. The tasks of the state machine see
that of one orbit, as traced arrays. The host sees many, as NumPy arrays whose first axis runs over the lanes.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import Flag

Record = TypeVar("Record", bound=tuple)

# Many orbits, on the host.
PerLane: TypeAlias = Float[np.ndarray, " lane"]
LaneCounts: TypeAlias = Int[np.ndarray, " lane"]
LaneMask: TypeAlias = Bool[np.ndarray, " lane"]
LaneIndex: TypeAlias = Int[np.ndarray, " chosen"]
LaneVectors: TypeAlias = Float[np.ndarray, "lane state"]
StateMask: TypeAlias = Bool[np.ndarray, "lane state"]
LaneMatrices: TypeAlias = Float[np.ndarray, "lane state state"]

# One orbit in compiled code, or many on the host. So the class of the array is left open.
Number: TypeAlias = Float[Any, "*lane"]
Count: TypeAlias = Int[Any, "*lane"]
Truth: TypeAlias = Bool[Any, "*lane"]
Vector: TypeAlias = Float[Any, "*lane state"]
Mask: TypeAlias = Bool[Any, "*lane state"]
Matrix: TypeAlias = Float[Any, "*lane state state"]


def library_of(array: object) -> ModuleType:
    """NumPy or its twin in JAX, for a function that serves both the host and compiled code."""
    return jnp if isinstance(array, Array) else np


def either(condition: Flag, yes: Record, no: Record) -> Record:
    """One of two records, in compiled code. A field that they share is passed on as it is."""
    return jax.tree.map(lambda one, other: one if one is other else jnp.where(condition, one, other), yes, no)


def magnitude(values: Array) -> Array:
    """The largest magnitude among the values of one orbit."""
    return jnp.max(jnp.abs(values))


def take(record: Record, which: LaneIndex | LaneMask) -> Record:
    """A copy of the chosen lanes."""
    index = which.nonzero()[0] if which.dtype == bool else which
    return type(record)(*[take(field, index) if isinstance(field, tuple) else field.take(index, 0) for field in record])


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
