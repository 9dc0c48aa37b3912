"""Newton's method: one iteration and one set of stopping rules, for every root that the package seeks.

The caller supplies the Newton step, since it knows the structure of its equations: bordered, least squares or on a
face. A `Policy` says how far a step may go and when to give up (Deuflhard, Newton Methods for Nonlinear Problems,
chapters 2 and 3). The same rules run in compiled code and on the host, where each step is itself a call of a kernel.
"""

import enum
import math
from collections.abc import Callable
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from stoichjax.core.arrays import AnyArray, Flag, Scalar
from stoichjax.core.declarations import is_traced

Detail = TypeVar("Detail")


class NewtonStatus(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    DIVERGED = 2
    OUT_OF_ITERATIONS = 3


class Policy(NamedTuple):
    """When to stop, in terms of the `size` of each `Correction`."""

    tolerance: Scalar
    """The iteration has converged at a size below this. That last step is still taken."""
    max_iterations: int | Int[AnyArray, ""]
    longest_step: float = math.inf
    """A longer step is shortened to this size."""
    hopeless_step: float = math.inf
    """A step of this size, or one that is not a number, means that no root is near."""
    most_growth: float = math.inf
    """So does a step that is this many times the one before it..."""
    patience: int | Int[AnyArray, ""] = 0
    """...once this many steps have been taken."""


class Correction(NamedTuple, Generic[Detail]):
    step: Float[AnyArray, "*batch unknown"]
    size: Float[Scalar, "*batch"]
    """How far the iteration is from its end: as a rule the length of `step` in the problem's own metric."""
    detail: Detail
    """What the next correction or the caller needs, such as the Jacobian."""


class NewtonState(NamedTuple, Generic[Detail]):
    x: Float[AnyArray, "*batch unknown"]
    size: Float[Scalar, "*batch"]
    """Of the last correction, and infinite before the first."""
    detail: Detail
    iterations: int | Int[AnyArray, ""]
    status: Int[AnyArray, "*batch"]

    @property
    def running(self) -> Flag:
        return self.status == NewtonStatus.RUNNING.value

    @property
    def converged(self) -> Flag:
        return self.status == NewtonStatus.CONVERGED.value


def newton(
    correct: Callable[[NewtonState[Detail]], Correction[Detail]],
    guess: Float[AnyArray, "*batch unknown"],
    policy: Policy,
    detail: Detail,
) -> NewtonState[Detail]:
    """Iterate from `guess` until the policy ends it. `detail` is what the first correction finds in the state.

    A JAX array as the guess makes this a compiled loop, in which `detail` must keep its shapes. Leading axes hold
    independent problems. One that has ended keeps its x, so `correct` need only work on those that are `running`.
    """
    compiled = isinstance(guess, jax.Array) or is_traced(detail)
    xp = jnp if compiled else np
    batch = guess.shape[:-1]
    state = NewtonState(guess, xp.full(batch, np.inf), detail, 0, xp.full(batch, NewtonStatus.RUNNING.value))

    def iterate(state: NewtonState[Detail]) -> NewtonState[Detail]:
        return _corrected(state, correct(state), policy, xp)

    if compiled:
        return jax.lax.while_loop(lambda state: jnp.any(state.running), iterate, state)
    while np.any(state.running):
        state = iterate(state)
    return state


def _corrected(
    state: NewtonState[Detail], correction: Correction[Detail], policy: Policy, xp: ModuleType
) -> NewtonState[Detail]:
    step, size, detail = correction
    iterations = state.iterations + 1
    converged = size < policy.tolerance
    diverged = xp.logical_not(size < policy.hopeless_step)
    if policy.most_growth < math.inf:
        diverged |= (state.iterations >= policy.patience) & (size > policy.most_growth * state.size)
    if policy.longest_step < math.inf:
        step = step / xp.maximum(1.0, size / policy.longest_step)[..., None]

    # NumPy takes several times as long over a member of an enumeration as over its value.
    in_time = iterations < policy.max_iterations
    status = xp.where(in_time, NewtonStatus.RUNNING.value, NewtonStatus.OUT_OF_ITERATIONS.value)
    status = xp.where(converged, NewtonStatus.CONVERGED.value, xp.where(diverged, NewtonStatus.DIVERGED.value, status))
    moves = state.running & (status != NewtonStatus.DIVERGED.value)
    return NewtonState(
        x=xp.where(moves[..., None], state.x + step, state.x),
        size=xp.where(state.running, size, state.size),
        detail=detail,
        iterations=iterations,
        status=xp.where(state.running, status, state.status),
    )
