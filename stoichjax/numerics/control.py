"""Step control in log coordinates, for a state that carries its sensitivities."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array

# An embedded error estimate assumes a smooth field. Across a kink it can be this many times too small.
_KINK_PENALTY = 100.0


def allowed_error(size: Array, logged: Any, rtol: Any, atol: Array) -> Array:
    """An absolute error in a logarithm is a relative error in the population."""
    return jnp.where(logged, rtol + 1e-15 * size, atol + rtol * size)


def error_ratio(error: Array, old: Array, new: Array, logged: Array, rtol: Any, atol: Array) -> Array:
    """The largest error of a step, over what is allowed. Row 0 is the state, and the other rows its sensitivities.

    A sensitivity may err as much as its state, plus the same share of its own size.
    """
    size = jnp.maximum(jnp.abs(old), jnp.abs(new))
    allowed = allowed_error(size[0], logged, rtol, atol)
    ratio = jnp.max(jnp.abs(error[0]) / allowed)
    if len(error) > 1:
        # Steps across a kink shrink with this tolerance, and must stay longer than the rounding of time.
        slack = jnp.maximum(1.0, 1e-11 / rtol)
        ratio = jnp.maximum(ratio, jnp.max(jnp.abs(error[1:]) / (slack * (allowed[None] + rtol * size[1:]))))
    return jnp.where(jnp.isfinite(ratio + jnp.sum(new)), ratio, jnp.inf)


def default_atol(defaults: Any, start: Array, rtol: Any) -> Array:
    """An absolute tolerance for the states that are not logged, which follows the units that they are given in."""
    return 1e-3 * rtol * jnp.where(start > 0, start, jnp.where(defaults > 0, defaults, 1e-3))


class KinkController(diffrax.AbstractAdaptiveStepSizeController):
    """diffrax's controller on `error_ratio`, and stricter on a step in which `sides(t, y)` changes."""

    rtol: Any
    atol: Any  # This and the norm are read only by the root finder of an implicit solver.
    norm: Callable[[Any], Any]
    state_atol: Array
    logged: Array
    sides: Callable[[Any, Array], Array]
    inner: diffrax.PIDController

    def wrap(self, direction: Any) -> "KinkController":
        return self

    def init(self, *arguments: Any) -> Any:  # type: ignore[override]
        return self.inner.init(*arguments)

    def adapt_step_size(  # type: ignore[override]
        self, t0: Any, t1: Any, y0: Array, y1: Array, args: Any, error: Array, order: Any, state: Any
    ) -> Any:
        ratio = error_ratio(error, y0, y1, self.logged, self.rtol, self.state_atol)
        ratio *= jnp.where(jnp.any(self.sides(t0, y0) != self.sides(t1, y1)), _KINK_PENALTY, 1.0)
        zero = jnp.zeros(())
        return self.inner.adapt_step_size(t0, t1, zero, zero, args, ratio, order, state)
