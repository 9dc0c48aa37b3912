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
# A state that errors have left below zero is within this many tolerances of it. One that is further down went there.
_TOLERANCES_BELOW_ZERO = 100.0


class KinkController(diffrax.AbstractAdaptiveStepSizeController):
    """Controls an extended state, and is stricter on a step in which `sides(t, y)` changes.

    A step can leap over the narrow range in which uptake stops as a nutrient runs out, and no error estimate sees it.
    So the way below zero counts as error for a state that is `barred(t, z)` from going there.
    """

    tolerance: Tolerance
    barred: Callable[[Scalar, Array], Bool[Array, " state"]]
    sides: Callable[[Scalar, Array], Bool[Array, " kink"]]
    shortest_step: Scalar
    # These three are read only by the root finder of an implicit solver.
    rtol: Scalar
    atol: Scalar
    norm: Callable[[PyTree], Array]

    def __init__(
        self,
        tolerance: Tolerance,
        barred: Callable[[Scalar, Array], Bool[Array, " state"]],
        sides: Callable[[Scalar, Array], Bool[Array, " kink"]],
        shortest_step: Scalar,
    ) -> None:
        self.tolerance = tolerance
        self.barred = barred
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
        allowed = self.tolerance.allowed_extended(y0, y1)
        leapt = self.barred(t1, y1[0]) & (y0[0] > -_TOLERANCES_BELOW_ZERO * allowed[0])
        depth = jnp.where(leapt, jnp.minimum(y0[0], 0.0) - y1[0], 0.0)
        ratio = jnp.maximum(jnp.max(error_ratios(error, allowed)), jnp.max(depth / allowed[0]))
        ratio *= jnp.where(jnp.any(self.sides(t0, y0) != self.sides(t1, y1)), _KINK_PENALTY, 1.0)
        kept = ratio <= 1
        dt = jax.lax.stop_gradient((t1 - t0) * step_factor(jax.lax.stop_gradient(ratio), order))
        start = jnp.where(kept, t1, t0)
        fine = kept | (dt > self.shortest_step)
        result = diffrax.RESULTS.where(fine, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached)
        return kept, start, start + dt, False, None, result
