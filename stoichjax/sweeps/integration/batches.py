"""Run a compiled function over any number of lanes, in calls of one fixed shape."""

import contextvars
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import numpy as np

_compiling = threading.Lock()
# A thread cannot be interrupted, so it looks here before each call of a kernel.
cancelled: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("cancelled", default=None)


class Shape(NamedTuple):
    """`block` lanes step together, one call takes `call` lanes, and a chunk holds at most `chunk` cells."""

    block: int
    call: int
    chunk: int


def shape(platform: str | None = None) -> Shape:
    """A CPU wants blocks that stay in its first cache, and an accelerator as many lanes as it can get."""
    return Shape(32, 512, 8192) if (platform or device().platform) == "cpu" else Shape(16384, 16384, 65536)


def device() -> Any:
    """The device on which this thread computes."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def compiled(build: Callable[..., Any], *static: Hashable) -> Any:
    """The kernel `build(*static)`, compiled once for this thread's device however many threads ask at once."""
    if (stop := cancelled.get()) is not None and stop.is_set():
        raise CancelledError
    with _compiling:
        slot = _slot(build, static, device())
    with slot["lock"]:
        if "kernel" not in slot:
            options = {"xla_cpu_prefer_vector_width": 512} if device().platform == "cpu" else {}
            slot["kernel"] = build(*static).lower().compile(options)
    return slot["kernel"]


@functools.lru_cache(maxsize=256)
def _slot(*key: Hashable) -> dict[str, Any]:
    return {"lock": threading.Lock()}


def padded(rows: np.ndarray, count: int) -> np.ndarray:
    """`rows`, with the last repeated up to `count`. A copy of a real lane makes no block wait and holds no NaN."""
    if len(rows) == count:
        return rows
    full = np.empty((count, *rows.shape[1:]))
    full[: len(rows)], full[len(rows) :] = rows, rows[-1]
    return full


def mapped(function: Callable[..., Any], system: Hashable, count: int, shapes: tuple[tuple[int, ...], ...]) -> Any:
    """`function` over lanes along the last axis, where vector instructions can reach them."""
    specimens = (jax.ShapeDtypeStruct((*one, count), float) for one in shapes)
    return jax.jit(jax.vmap(functools.partial(function, system), -1, -1)).trace(*specimens)


def batched(function: Callable[..., Any], system: Hashable, *arrays: np.ndarray, count: int | None = None) -> Any:
    """`function(system, *rows)` for each row of the arrays, of which there is at least one."""
    count, total = count or shape().call // 2, len(arrays[0])
    kernel, calls = (
        compiled(mapped, function, system, count, tuple(one.shape[1:] for one in arrays)),
        -(-total // count),
    )
    stacks = [
        np.moveaxis(padded(one, calls * count).reshape(calls, count, *one.shape[1:]), 1, -1).astype(float, order="C")
        for one in arrays
    ]
    parts = [kernel(*blocks) for blocks in zip(*stacks, strict=True)]
    return jax.tree.map(lambda *pieces: np.moveaxis(np.concatenate(pieces, axis=-1), -1, 0)[:total].copy(), *parts)
