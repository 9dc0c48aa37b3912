"""The plain adaptive loop: try a step, keep it if its error is allowed, and choose the next.

Shooting and Lyapunov exponents run on it. Sweeps and likelihoods have loops of their own, which stop on sections and
at switches, around the same steppers and the same controller.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.core.arrays import Flag, Scalar
from stoichjax.numerics.control import step_factor
from stoichjax.numerics.steppers.base import Rate, Step, Stepper, Y


class Progress(NamedTuple):
    t: Array
    dt: Array
    """The length of the next step."""
    y: Y
    slope: Y
    """The rate at y."""
    attempts: Array

    @classmethod
    def start(cls, y: Y, slope: Y, dt: Scalar) -> "Progress":
        return cls(jnp.zeros(()), jnp.asarray(dt, float), y, slope, jnp.zeros((), int))


class Integrator(NamedTuple):
    stepper: Stepper
    rate: Rate
    error_ratio: Callable[[Y, Step], Array]
    """The error of a step from a given state, over what is allowed."""
    allowed: Callable[[Array], Array | None] = lambda y: None
    """The error allowed in each entry of a state, which only a diffrax solver needs."""

    def attempt(self, now: Progress, end: Scalar, stale: Flag = False) -> tuple[Progress, Array]:
        """Try one step towards `end`, and say whether it was kept. With `stale`, the slope is computed afresh."""
        last = now.dt >= end - now.t
        dt = jnp.where(last, end - now.t, now.dt)
        step = self.stepper.step(self.rate, now.t, now.y, now.slope, dt, self.allowed(now.y), stale)
        ratio = self.error_ratio(now.y, step)
        kept = ratio <= 1
        y, slope = jax.tree.map(functools.partial(jnp.where, kept), (step.y, step.slope), (now.y, now.slope))
        return Progress(
            t=jnp.where(kept, jnp.where(last, end, now.t + dt), now.t),
            # A step that was cut short to meet the end says nothing about the next.
            dt=jnp.where(kept & last, now.dt, dt * step_factor(ratio, self.stepper.error_order)),
            y=y,
            slope=slope,
            attempts=now.attempts + 1,
        ), kept

    def run(self, now: Progress, end: Scalar, max_attempts: int) -> Progress:
        """Step until `end`. The time falls short of it if the attempts run out."""
        return jax.lax.while_loop(
            lambda now: (now.t < end) & (now.attempts < max_attempts), lambda now: self.attempt(now, end)[0], now
        )
