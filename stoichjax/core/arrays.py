"""Names for the kinds of array that annotations speak of.

Where the shape matters it is written out with jaxtyping, as in `Float[Array, "lane state"]`. Nothing checks it at run
time.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray: TypeAlias = np.ndarray | Array
"""An array on the host or in compiled code."""

Scalar: TypeAlias = float | AnyArray
"""One number, which may be traced. Under `vmap`, or across lanes, it stands for one number in each."""

Numbers: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | AnyArray
"""A vector or a matrix as users write it."""

Flag: TypeAlias = bool | np.bool_ | AnyArray
"""One truth value, which may be traced."""


def library_of(value: Scalar) -> ModuleType:
    """JAX's NumPy for its own arrays and else NumPy, for a formula that serves compiled code and the host alike."""
    return jnp if isinstance(value, Array) else np
