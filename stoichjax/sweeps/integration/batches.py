"""Compile each kernel once, for calls of one fixed shape, and run it over any number of lanes."""

import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Traced
from jaxtyping import PyTree

from stoichjax.numerics.batching import in_blocks

Result = TypeVar("Result")

cancelled: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("cancelled", default=None)
"""A thread cannot be interrupted, so it looks here before each call of a kernel."""

# Kernels that are kept. A model needs fewer than ten.
_MOST_KERNELS = 256
# XLA leaves the widest vector instructions unused unless it is asked.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


class BatchShape(NamedTuple):
    block: int
    """The lanes that step together."""
    call: int
    """The lanes in one call of the stepping kernel."""
    chunk: int
    """The most starts in a chunk."""


def batch_shape(platform: str | None = None) -> BatchShape:
    """A CPU wants blocks that stay in its first cache, and an accelerator as many lanes as it can get."""
    if (platform or current_device().platform) == "cpu":
        return BatchShape(block=32, call=512, chunk=8192)
    return BatchShape(block=16384, call=16384, chunk=65536)


def current_device() -> jax.Device:
    """The device on which this thread computes."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


@dataclasses.dataclass
class _KernelSlot:
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    kernel: Compiled | None = None


_finding_slot = threading.Lock()


@functools.lru_cache(maxsize=_MOST_KERNELS)
def _slot(trace: Callable[..., Traced], static: tuple[Hashable, ...], device: jax.Device) -> _KernelSlot:
    return _KernelSlot()


def compiled(trace: Callable[..., Traced], *static: Hashable) -> Compiled:
    """The kernel `trace(*static)`, compiled once for this thread's device however many threads ask at once."""
    if (stop := cancelled.get()) is not None and stop.is_set():
        raise CancelledError
    device = current_device()
    with _finding_slot:
        slot = _slot(trace, static, device)
    with slot.lock:
        if slot.kernel is None:
            slot.kernel = trace(*static).lower().compile(dict(_CPU_OPTIONS) if device.platform == "cpu" else {})
        return slot.kernel


def map_lanes(
    function: Callable[..., Result], static: Hashable, *arguments: PyTree, block: int | None = None
) -> Result:
    """`function(static, *arguments)` of one lane, compiled and applied to each of at least one, `block` at a time.

    The arguments and the results are NumPy arrays, or named tuples of them, with the lanes along their first axis.
    """
    block = block or batch_shape().call
    leaves, structure = jax.tree.flatten(arguments)
    kernel = compiled(trace_lanes, function, static, block, structure, tuple((x.shape[1:], x.dtype) for x in leaves))

    def on_block(*arrays: np.ndarray) -> PyTree:
        results = kernel(*[np.ascontiguousarray(x.transpose(*range(1, x.ndim), 0)) for x in arrays])
        return jax.tree.map(lambda x: np.asarray(x).transpose(-1, *range(x.ndim - 1)), results)

    return jax.tree.map(np.ascontiguousarray, in_blocks(on_block, block, *leaves))


def trace_lanes(
    function: Callable[..., PyTree],
    static: Hashable,
    block: int,
    structure: jax.tree_util.PyTreeDef,
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...],
) -> Traced:
    """`function` over lanes along the last axis, where vector instructions can reach them."""

    def one_lane(*arrays: jax.Array) -> PyTree:
        return function(static, *jax.tree.unflatten(structure, arrays))

    specimens = (jax.ShapeDtypeStruct((*shape, block), dtype) for shape, dtype in leaves)
    return jax.jit(jax.vmap(one_lane, -1, -1)).trace(*specimens)
