"""What every stepper offers, and the polynomials in which it describes the inside of a step."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from stoichjax.core.arrays import AnyArray, Flag, Scalar

Y: TypeAlias = PyTree
"""What is integrated: an array with a row for each state, or a tuple of those rows."""

Rate: TypeAlias = Callable[[Scalar, Y], Y]
"""`rate(t, y)`, which is dy/dt."""


class Step(NamedTuple):
    dt: Array
    y: Y
    """The state at the end."""
    slope: Y
    """The rate at the end. It is exact only from a stepper that `reuses_slope`."""
    error: Y
    """An estimate of the error of y."""
    detail: PyTree
    """What the stepper needs for `dense` and `is_stiff`."""


class Stepper(abc.ABC):
    """A one-step method with an error estimate. Steppers are hashable, so that they can select a compiled kernel."""

    reuses_slope: bool = False
    """Whether a step starts from the slope that it is given, and ends with the true one."""
    accurate_inside: bool = True
    """Whether `dense` is as accurate as the error estimate says that the step is."""

    @property
    @abc.abstractmethod
    def error_order(self) -> float:
        """The error estimate grows with this power of the step."""

    @property
    @abc.abstractmethod
    def degree(self) -> int:
        """Of the polynomial that `dense` gives."""

    @abc.abstractmethod
    def step(self, rate: Rate, t: Scalar, y: Y, slope: Y, dt: Array, allowed: Y = None, stale: Flag = False) -> Step:
        """One step from y, where the rate is `slope` unless that is `stale`.

        A diffrax solver needs the error that is `allowed` in each entry, and leaves an entry alone where that is zero.
        """

    @abc.abstractmethod
    def dense(self, step: Step) -> list[Y]:
        """The terms c such that the share s of the step adds `c[0] s + c[1] s^2 + ...` to its start."""

    def dense_basis(self, step: Step) -> tuple[Float[Array, "degree vector"], Y]:
        """`dense` as weights and stacked vectors, for a caller that reads few entries of it in most steps."""
        return jnp.eye(self.degree), jax.tree.map(lambda *terms: jnp.stack(terms), *self.dense(step))

    def is_stiff(self, step: Step, allowed: Y) -> Flag:
        """Whether the step calls for an implicit method. Each entry is measured against its `allowed` error."""
        return False

    def step_lanes(
        self, rate: Callable[[PyTree, Scalar, Y], Y], constants: PyTree, t: Array, y: Y, slope: Y, dt: Array, allowed: Y
    ) -> Step:
        """`step` for many orbits along the last axis of everything.

        `rate(constants, t, y)` is that of one orbit, as a tuple. Only that is mapped here, because the
        arithmetic of the tuned steppers broadcasts.
        """

        def across_lanes(t: Scalar, y: Y) -> Y:
            return like(y, jax.vmap(rate, -1, -1)(constants, t, tuple(y)))

        return self.step(across_lanes, t, y, slope, dt, allowed)


def weighted(weights: Sequence[Scalar] | AnyArray, stages: Sequence[Y] | Array) -> Y:
    """The weighted sum of stages, which are pytrees of one structure."""
    return jax.tree.map(lambda *leaves: sum(w * leaf for w, leaf in zip(weights, leaves, strict=True)), *stages)


def like(y: Y, rows: Sequence[Array] | Array) -> Y:
    """`rows` as a tuple or as an array, whichever y is."""
    if isinstance(y, tuple):
        return tuple(rows)
    return rows if isinstance(rows, Array) else jnp.stack(rows)


def polynomial(terms: Sequence[Array], share: Scalar) -> Array:
    """`terms[0] share + terms[1] share^2 + ...`, by Horner's rule."""
    return functools.reduce(lambda total, term: (total + term) * share, reversed(terms[:-1]), terms[-1] * share)


def polynomial_slope(terms: Sequence[Array], share: Scalar) -> Array:
    """The derivative of `polynomial` by the share."""
    return terms[0] + polynomial([power * term for power, term in enumerate(terms[1:], 2)], share)
