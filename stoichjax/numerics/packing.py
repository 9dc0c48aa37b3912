"""A tree of small arrays as one vector. Compiled loops and calls pay for each array, whatever its size."""

from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray

Tree = TypeVar("Tree")


class Packing(Generic[Tree]):
    """For trees with the shapes and types of `like`, on the host or in compiled code. Leading axes are kept."""

    def __init__(self, like: Tree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._leaves = [np.asarray(leaf) for leaf in leaves]
        self._ends = np.cumsum([leaf.size for leaf in self._leaves]).tolist()
        self.size: int = self._ends[-1]

    def pack(self, tree: Tree) -> Float[AnyArray, "*batch entry"]:
        """The leading axes of the leaves are broadcast against each other."""
        leaves = jax.tree.leaves(tree)
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        parts = []
        for leaf, like in zip(leaves, self._leaves, strict=True):
            leading = np.shape(leaf)[: np.ndim(leaf) - like.ndim]
            parts.append(xp.asarray(leaf, dtype=float).reshape(*leading, like.size))
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], axis=-1)

    def unpack(self, packed: Float[AnyArray, "*batch entry"]) -> Tree:
        """On the host, the leaves that are floats are views of `packed`."""
        leaves = []
        for like, end in zip(self._leaves, self._ends, strict=True):
            leaf = packed[..., end - like.size : end].reshape((*packed.shape[:-1], *like.shape))
            leaves.append(leaf if like.dtype == float else leaf.astype(like.dtype))
        return jax.tree.unflatten(self._structure, leaves)
