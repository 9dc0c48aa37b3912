"""How large each state is expected to be. Every tolerance and threshold that has units is measured against these."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray, Scalar
from stoichjax.core.declarations import is_traced
from stoichjax.core.model import Model
from stoichjax.numerics.thresholds import SMALL


def typical_sizes(model: Model, start: Float[AnyArray, " state"] | None = None) -> Float[AnyArray, " state"]:
    """A positive size for each state: the larger of its default start and `start`, which may be a rare invader's.

    A state that is zero in both takes the largest default of the others.
    """
    defaults = _default_starts(model)
    xp = jnp if is_traced(start) else np
    sizes = defaults if start is None else xp.where(start > defaults, start, defaults)
    sizes = xp.where(sizes > 0, sizes, defaults.max() or 1.0)
    return sizes if xp is np else jax.lax.stop_gradient(sizes)


def absolute_tolerances(model: Model, start: Float[Array, " state"], rtol: Scalar) -> Float[Array, " state"]:
    """The error allowed in a state that is near zero.

    Too small a size costs only steps here, and too large a one costs accuracy. So unlike `typical_sizes` this follows
    `start` downwards too, and takes a state that gives no hint to be small.
    """
    defaults = _default_starts(model)
    return jnp.where(start > 0, start, np.where(defaults > 0, defaults, SMALL)) * (rtol * SMALL)


def _default_starts(model: Model) -> Float[np.ndarray, " state"]:
    return np.array([state.initial for state in model.states], dtype=float)
