"""Keep the records of many cells as tables of floats, with one row for each cell.

What is known of a cell has several *parts*, each a named tuple of small arrays. Every part has its own table, so that a
task moves only the parts that it uses. Counts and flags are kept as floats too, which hold them exactly.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree


class Column(NamedTuple):
    """Where one array of a part lies in its row."""

    first: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))


class Layout(NamedTuple):
    """Of one part."""

    structure: jax.tree_util.PyTreeDef
    columns: tuple[Column, ...]

    @classmethod
    def of(cls, specimen: PyTree) -> "Layout":
        """From the part of one cell, of which only the shapes and types count."""
        leaves, structure = jax.tree.flatten(specimen)
        arrays = [np.asarray(leaf) for leaf in leaves]
        firsts = itertools.accumulate((array.size for array in arrays), initial=0)
        return cls(structure, tuple(Column(at, one.shape, one.dtype) for at, one in zip(firsts, arrays, strict=False)))

    @property
    def width(self) -> int:
        return self.columns[-1].span.stop

    def packed(self, record: PyTree) -> Float[np.ndarray, "cell column"]:
        """The table of a record on the host, whose cells run along the first axis. A plain number serves for all."""
        leaves = jax.tree.leaves(record)
        table = np.empty((len(leaves[0]), self.width))
        for leaf, column in zip(leaves, self.columns, strict=True):
            table[:, column.span] = np.reshape(leaf, (len(table), math.prod(column.shape))) if np.ndim(leaf) else leaf
        return table

    def unpacked(self, table: Float[np.ndarray, "cell column"]) -> PyTree:
        leaves = (table[:, one.span].reshape(len(table), *one.shape).astype(one.dtype) for one in self.columns)
        return jax.tree.unflatten(self.structure, leaves)


class RowReader:
    """Turns rows into records and back in compiled code. A row may have lanes along a last axis.

    It remembers where each array came from. One that a task has only passed on is then copied and not converted twice,
    and one that it has left in its place is not written at all, which spares the compiler much work.
    """

    def __init__(self) -> None:
        self._sources: dict[int, tuple[Array, Array]] = {}
        self._read: dict[str, list[Array]] = {}

    def record(self, name: str, layout: Layout, row: Float[Array, "column ..."]) -> PyTree:
        leaves = []
        for column in layout.columns:
            floats = jax.lax.slice_in_dim(row, column.span.start, column.span.stop)
            leaf = jax.lax.convert_element_type(jax.lax.reshape(floats, column.shape + row.shape[1:]), column.dtype)
            # The leaf is kept so that no other object can take its identity.
            self._sources[id(leaf)] = (leaf, floats)
            leaves.append(leaf)
        self._read[name] = leaves
        return jax.tree.unflatten(layout.structure, leaves)

    def changes(
        self, name: str, layout: Layout, record: PyTree, lanes: tuple[int, ...]
    ) -> tuple[int, Float[Array, "column ..."]] | None:
        """The first column that has changed, and the row from there to the last. None if the part is as it was."""
        leaves = layout.structure.flatten_up_to(record)
        changed = [i for i, (new, old) in enumerate(zip(leaves, self._read[name], strict=True)) if new is not old]
        if not changed:
            return None
        between = slice(changed[0], changed[-1] + 1)
        pieces = [self._floats(*pair, lanes) for pair in zip(leaves[between], layout.columns[between], strict=True)]
        return layout.columns[changed[0]].first, jax.lax.concatenate(pieces, 0)

    def _floats(self, leaf: Array, column: Column, lanes: tuple[int, ...]) -> Array:
        if id(leaf) in self._sources and leaf.shape == column.shape + lanes:
            return self._sources[id(leaf)][1]
        xp = jnp if isinstance(leaf, Array) else np
        return xp.broadcast_to(xp.asarray(leaf, float), column.shape + lanes).reshape(-1, *lanes)
