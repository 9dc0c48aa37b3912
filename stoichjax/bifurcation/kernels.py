"""Compile a function of a `FaceField`, for one call or for many lanes.

The searches decide on the host what to do next, and all evaluation happens in such kernels. Parameter values, the face
and the sides are their arguments, so one compilation serves every diagram of a model.
"""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from stoichjax.bifurcation.field import FaceField, ModelStructure
from stoichjax.numerics.batching import in_blocks
from stoichjax.numerics.compilation import serial_loop_options
from stoichjax.numerics.kept import kept

Output = TypeVar("Output")

# Lanes in one call. More would spread the cost of the call further, and waste more on the padding of small searches.
_BLOCK = 128
_BLOCK_SIDE_BY_SIDE = 16384


class FaceBatch(NamedTuple):
    """The arguments of `FaceField.of`, with a row for each lane."""

    values: Float[np.ndarray, "lane leaf"]
    frame: Float[np.ndarray, "lane 3 state"]
    absent: Bool[np.ndarray, "lane state"]


@functools.cache
def compiled(function: Callable[..., Output], structure: ModelStructure) -> Callable[..., Output]:
    """`function(field, *arguments)`, for the host to call as `(values, frame, absent, *arguments)`."""
    return jax.jit(kept(_of_arrays(function, structure)), compiler_options=serial_loop_options())


@functools.cache
def traceable(function: Callable[..., Output], structure: ModelStructure) -> Callable[..., Output]:
    """The same for use under `jit`, `vmap` or `grad`."""
    return jax.jit(_of_arrays(function, structure))


def _of_arrays(function: Callable[..., Output], structure: ModelStructure) -> Callable[..., Output]:
    def kernel(values: Array, frame: Array, absent: Array, *arguments: PyTree) -> Output:
        return function(FaceField.of(structure, values, frame, absent), *arguments)

    return kernel


def in_lanes(
    function: Callable[..., Output], structure: ModelStructure, lanes: FaceBatch, *arguments: PyTree, vectorised: bool
) -> Output:
    """`function(field, *arguments)` for each lane. The arguments and the results have a row for each.

    Lanes that are not `vectorised` run one after another. That suits a loop that most leave early, since in a
    vectorised loop they would wait for the slowest.
    """
    rows = (lanes, arguments, np.arange(len(lanes.values)))
    if side_by_side():
        return in_blocks(_compiled_lanes(function, structure, True), _BLOCK_SIDE_BY_SIDE, *rows)
    # The chunks of a scan have a thread each already.
    alone = threading.current_thread() is threading.main_thread()
    return in_blocks(_compiled_lanes(function, structure, vectorised), _BLOCK, *rows, threaded=alone)


def side_by_side() -> bool:
    """Whether this thread computes on an accelerator, where all lanes are vectorised."""
    return jax.device_put(0).device.platform != "cpu"


@functools.cache
def _compiled_lanes(
    function: Callable[..., Output], structure: ModelStructure, vectorised: bool
) -> Callable[..., Output]:
    def one(lane: FaceBatch, arguments: PyTree, _: Array) -> Output:
        return function(FaceField.of(structure, *lane), *arguments)

    def serial(lanes: FaceBatch, arguments: PyTree, numbers: Array) -> Output:
        """The padding of a block repeats the number of its last lane, and is not computed."""

        @jax.jit  # Traced once, for its shapes and for the loop.
        def row(i: Array) -> Output:
            return one(*jax.tree.map(lambda rows: rows[i], (lanes, arguments, numbers)))

        def fill(i: Array, results: Output) -> Output:
            return jax.tree.map(lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, i, 0), results, row(i))

        used = numbers[-1] - numbers[0] + 1
        empty = jax.tree.map(lambda like: jnp.zeros((len(numbers), *like.shape), like.dtype), row.eval_shape(used))
        return jax.lax.fori_loop(jnp.zeros_like(used), used, fill, empty)

    return jax.jit(kept(jax.vmap(one))) if vectorised else jax.jit(kept(serial), compiler_options=serial_loop_options())
