"""The inside of a step, as a polynomial. Returns, extremes and means are all read from it."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.numerics.steppers.base import Step, Stepper, polynomial_slope, weighted

Path: TypeAlias = Sequence[Array]
"""The terms c such that the share s of a step adds `c[0] s + c[1] s^2 + ...` to its start."""


def step_with_path(stepper: Stepper, take_step: Callable[[Array], Step], z: Array, dt: Array) -> tuple[Step, Path]:
    """`take_step(dt)` from z, with a path that is as accurate as the step.

    Many diffrax solvers interpolate less accurately than they step, and an implicit one does so from a rate that
    stiffness has made noisy. A return that is off the orbit would swamp the differences of the return map. So for such
    a solver the path goes through the ends of shorter steps from the same start, at Chebyshev points.
    """
    if stepper.accurate_inside:
        step = take_step(dt)
        return step, stepper.dense(step)

    shares, to_terms = _chebyshev_interpolation(stepper.degree)
    steps = jax.lax.map(lambda share: take_step(share * dt)._replace(detail=None), jnp.asarray(shares))
    path = [weighted(row.tolist(), list(steps.y - z)) for row in to_terms]
    # A shorter step can be the worse one, if it ends at a kink or in a fast transient. NaN must survive the maximum.
    error = functools.reduce(jnp.maximum, jnp.abs(steps.error))
    return Step(dt=dt, y=steps.y[-1], slope=polynomial_slope(path, 1.0) / dt, error=error, detail=path), path


def _chebyshev_interpolation(degree: int) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, "term point"]]:
    """Shares of a step that end with 1, and the matrix from the changes up to them to the terms of the path."""
    powers = np.arange(1, degree + 1)
    shares = (1 - np.cos(np.pi * powers / degree)) / 2
    return shares, np.linalg.inv(shares[:, None] ** powers)


def turning_share(path: Path, iterations: int) -> Array:
    """Where in [0, 1] the path's slope is zero, by a secant and then Newton steps. An end, if it is nowhere.

    The number of steps is fixed and nothing is tested, so that this stays straight vector code inside the kernel.
    """

    def inside(share: Array) -> Array:
        # Written so that NaN, from a path that is flat, gives 0.
        return jnp.where(share > 0, jnp.where(share < 1, share, 1.0), 0.0)

    slope_path = [power * term for power, term in enumerate(path[1:], 2)]
    share = inside(-path[0] / sum(slope_path))
    for _ in range(iterations):
        share = inside(share - polynomial_slope(path, share) / polynomial_slope(slope_path, share))
    return share


def shortened(path: Path, share: Array) -> Path:
    """The path of the first `share` of a step."""
    return [term * share**power for power, term in enumerate(path, 1)]
