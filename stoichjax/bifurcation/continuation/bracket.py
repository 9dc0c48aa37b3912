"""The zero of a function within a bracket, one value at a time, for a compiled loop that does other work as well.

This is Chandrupatla's method: inverse quadratic interpolation where the last three values allow it, and else bisection.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from stoichjax.core.arrays import Scalar


class Bracket(NamedTuple):
    """The zero lies between `newest` and `opposite`, and the function is wanted next at `trial`."""

    newest: Scalar
    at_newest: Scalar
    opposite: Scalar
    at_opposite: Scalar
    trial: Scalar

    @classmethod
    def of(cls, at_zero: Array, at_one: Array) -> Self:
        """From 0 to 1. The first trial is on the secant, or at 0 if the values have the same sign."""
        return cls(0.0, at_zero, 1.0, at_one, jnp.where(at_zero * at_one < 0, at_zero / (at_zero - at_one), 0.0))

    @property
    def width(self) -> Scalar:
        """Zero if no zero is left to narrow down."""
        return jnp.where(self.at_newest * self.at_opposite < 0, jnp.abs(self.opposite - self.newest), 0.0)

    def narrowed(self, value: Array, accuracy: Scalar) -> "Bracket":
        """After the function has had `value` at the trial. The next keeps half of `accuracy` away from both ends."""
        same_side = jnp.sign(value) == jnp.sign(self.at_newest)
        a, fa = self.trial, value
        b, fb = jnp.where(same_side, self.opposite, self.newest), jnp.where(same_side, self.at_opposite, self.at_newest)
        c, fc = jnp.where(same_side, self.newest, self.opposite), jnp.where(same_side, self.at_newest, self.at_opposite)
        xi = (a - b) / (c - b)
        phi = (fa - fb) / (fc - fb)
        monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
        interpolated = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        least = jnp.minimum(accuracy / (2 * abs(b - a)), 0.5)
        share = jnp.clip(jnp.where(monotone, interpolated, 0.5), least, 1 - least)
        return Bracket(a, fa, b, fb, a + share * (b - a))
