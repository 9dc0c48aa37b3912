"""Any number of rows through a compiled function, in blocks of one fixed size, so that it compiles once."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from stoichjax.core.placement import Threads
from stoichjax.core.setup import usable_cores

# Threads take turns at the Python between the calls, so more than this many gain nothing.
_MOST_THREADS = 8


def padded(rows: np.ndarray, count: int) -> np.ndarray:
    """`rows`, with the last repeated up to `count`. A copy of a real row makes no loop wait and holds no NaN."""
    if len(rows) == count:
        return rows
    full = np.empty((count, *rows.shape[1:]), rows.dtype)
    full[: len(rows)] = rows
    full[len(rows) :] = rows[-1]
    return full


def in_blocks(kernel: Callable[..., PyTree], size: int, *arguments: PyTree, threaded: bool = False) -> PyTree:
    """`kernel(*arguments)`, computed `size` rows at a time. The results are NumPy arrays.

    Every array in the arguments and the results has one row for each item, of which there is at least one. With
    `threaded`, the blocks after the first, which compiles the kernel, are shared among the cores.
    """
    leaves, structure = jax.tree.flatten(arguments)
    count = len(leaves[0])

    def block(first: int) -> PyTree:
        rows = (padded(np.asarray(leaf[first : first + size]), size) for leaf in leaves)
        return jax.tree.map(np.asarray, kernel(*jax.tree.unflatten(structure, rows)))

    parts = [block(0)]
    later = range(size, count, size)
    if threaded and later:
        with Threads(min(usable_cores(), _MOST_THREADS)) as pool:
            parts += pool.map(block, later)
    else:
        parts += map(block, later)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
