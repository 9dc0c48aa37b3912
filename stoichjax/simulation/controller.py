"""The package's step control, in the form that `diffrax.diffeqsolve` takes."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from stoichjax.core.arrays import Scalar
from stoichjax.numerics.control import Tolerance, error_ratios, step_factor
from stoichjax.numerics.steppers.diffrax_solvers import largest_entry

# An embedded error estimate assumes a smooth field. Across a kink it can be this many times too small.
_KINK_PENALTY = 100.0


class KinkController(diffrax.AbstractAdaptiveStepSizeController):
    """Controls an extended state, and is stricter on a step in which `sides(t, y)` changes."""

    tolerance: Tolerance
    sides: Callable[[Scalar, Array], Bool[Array, " kink"]]
    shortest_step: Scalar
    # These three are read only by the root finder of an implicit solver.
    rtol: Scalar
    atol: Scalar
    norm: Callable[[PyTree], Array]

    def __init__(
        self, tolerance: Tolerance, sides: Callable[[Scalar, Array], Bool[Array, " kink"]], shortest_step: Scalar
    ) -> None:
        self.tolerance = tolerance
        self.sides = sides
        self.shortest_step = shortest_step
        self.rtol = self.atol = tolerance.rtol
        self.norm = largest_entry

    def wrap(self, direction: PyTree) -> "KinkController":
        return self

    def init(  # type: ignore[override]
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Array, dt0: Scalar, args: None, func: object, order: float
    ) -> tuple[Scalar, None]:
        return t0 + dt0, None

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Float[Array, "extended state"],
        y1: Float[Array, "extended state"],
        args: None,
        error: Float[Array, "extended state"],
        order: float,
        state: None,
    ) -> tuple[Array, Array, Array, bool, None, diffrax.RESULTS]:
        ratio = jnp.max(error_ratios(error, self.tolerance.allowed_extended(y0, y1)))
        ratio *= jnp.where(jnp.any(self.sides(t0, y0) != self.sides(t1, y1)), _KINK_PENALTY, 1.0)
        kept = ratio <= 1
        dt = jax.lax.stop_gradient((t1 - t0) * step_factor(jax.lax.stop_gradient(ratio), order))
        start = jnp.where(kept, t1, t0)
        fine = kept | (dt > self.shortest_step)
        result = diffrax.RESULTS.where(fine, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached)
        return kept, start, start + dt, False, None, result
