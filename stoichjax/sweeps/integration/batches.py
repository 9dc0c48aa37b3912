"""Compile each kernel once, for calls of one fixed shape, and run it over any number of lanes."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Traced
from jaxtyping import PyTree

from stoichjax.numerics.batching import in_blocks
from stoichjax.numerics.compilation import serial_loop_options
from stoichjax.numerics.kept import kept

Result = TypeVar("Result")

cancelled: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("cancelled", default=None)
"""A thread cannot be interrupted, so it looks here before each call of a kernel."""

# Kernels that are kept. A model needs about ten.
_MOST_KERNELS = 256
# Only LLVM's highest level turns the rows of a block into vector instructions, and the widest only if it is asked.
_FOR_VECTORS = {"xla_backend_optimization_level": 3, "xla_cpu_prefer_vector_width": 512}


class BatchShape(NamedTuple):
    serial: bool
    """Whether the device branches cheaply and works through small blocks one after another, as a CPU does."""
    blocks: tuple[int, ...]
    """The numbers of lanes that may step together, the largest first."""
    steps: int
    """The most steps that a block takes before it is filled anew."""
    call: int
    """The lanes in one call of `map_lanes`."""
    chunk: int
    """The most starts in a chunk."""
    stragglers: int
    """When no more cells than this are unfinished, the CPU takes them over."""


# A CPU wants blocks that stay in its first cache.
_CPU = BatchShape(serial=True, blocks=(32,), steps=64, call=512, chunk=8192, stragglers=0)
# An accelerator wants as many lanes as it can get. All lanes take all steps of a turn, so its turns are shorter.
_ACCELERATOR = BatchShape(serial=False, blocks=(16384, 4096, 1024), steps=32, call=16384, chunk=65536, stragglers=512)

_imposed_shape: contextvars.ContextVar[BatchShape | None] = contextvars.ContextVar("imposed_shape", default=None)


def batch_shape(platform: str | None = None) -> BatchShape:
    """The shape for a kind of device, and by default for this thread's."""
    if platform is None and (imposed := _imposed_shape.get()) is not None:
        return imposed
    return _CPU if (platform or current_device().platform) == "cpu" else _ACCELERATOR


@contextlib.contextmanager
def shaped_as(shape: BatchShape) -> Iterator[None]:
    """Give this thread's kernels another shape, so that an accelerator's code can be tested and counted on a CPU."""
    token = _imposed_shape.set(shape)
    try:
        yield
    finally:
        _imposed_shape.reset(token)


def stop_if_cancelled() -> None:
    if (stop := cancelled.get()) is not None and stop.is_set():
        raise CancelledError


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


def compiled(trace: Callable[..., Traced], *static: Hashable, one_by_one: bool = False) -> Compiled:
    """The kernel `trace(*static)`, compiled once for this thread's device however many threads ask at once.

    One that takes its lanes `one_by_one` has no use for vector instructions, and compiles faster without them.
    """
    stop_if_cancelled()
    device = current_device()
    with _finding_slot:
        slot = _slot(trace, static, device)
    with slot.lock:
        if slot.kernel is None:
            options = serial_loop_options() | ({} if one_by_one else _FOR_VECTORS)
            slot.kernel = trace(*static).lower().compile(options if device.platform == "cpu" else {})
        return slot.kernel


def map_lanes(function: Callable[..., Result], static: Hashable, *arguments: PyTree, branches: bool = False) -> Result:
    """`function(static, *arguments)` of one lane, compiled and applied to each of at least one.

    The arguments and the results are NumPy arrays, or named tuples of them, with the lanes along their first axis. If
    the function `branches` or loops, a CPU takes the lanes one after another, so that none waits for the others.
    """
    shape = batch_shape()
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((x.shape[1:], x.dtype) for x in leaves)
    one_by_one = branches and shape.serial
    kernel = compiled(trace_lanes, function, static, shape.call, one_by_one, structure, types, one_by_one=one_by_one)
    return in_blocks(kernel, shape.call, *leaves)


def trace_lanes(
    function: Callable[..., PyTree],
    static: Hashable,
    block: int,
    one_by_one: bool,
    structure: jax.tree_util.PyTreeDef,
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...],
) -> Traced:
    def one_lane(arrays: tuple[jax.Array, ...]) -> PyTree:
        return function(static, *jax.tree.unflatten(structure, arrays))

    def all_lanes(*arrays: jax.Array) -> PyTree:
        return jax.lax.map(one_lane, arrays) if one_by_one else jax.vmap(one_lane)(arrays)

    return jax.jit(kept(all_lanes)).trace(*(jax.ShapeDtypeStruct((block, *shape), dtype) for shape, dtype in leaves))
