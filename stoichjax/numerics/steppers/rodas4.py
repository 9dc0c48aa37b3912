"""Rodas4, the step for stiff models (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7).

It is a Rosenbrock method of order 4, and L-stable. Each step takes one Jacobian J and solves six linear systems with
the matrix W = 1/(gamma dt) - J. Nothing is iterated, so every lane does the same work and no step fails to converge.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import Flag, Scalar
from stoichjax.numerics.linear import exchanged, factorise
from stoichjax.numerics.sensitivities import extend, is_value
from stoichjax.numerics.steppers.base import Rate, Step, Stepper, Y, like, weighted


def _triangle(*rows: Sequence[float]) -> Float[np.ndarray, "stage earlier"]:
    return np.array([[*row, *[0.0] * (len(rows) - len(row))] for row in ((), *rows)])


_STAGES = 6
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
# The weights of earlier stages in the state at which a stage is evaluated (a), and in its right-hand side (c).
_A = _triangle(
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_C = _triangle(
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
# The time of each stage, and the weight in it of the rate's own change with time.
_NODES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
_TRENDS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
# The weights of the stages in the whole step, whose last stage is the difference from the solution of order 3...
_CHANGE = np.append(_A[-1], 1.0)
# ...and in the terms of the dense output, which adds s (change + (1 - s) (second + s third)).
_SECOND = np.array(
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662, 0]
)
_THIRD = np.array([-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872, 0])
_DENSE = np.array([_CHANGE + _SECOND, _THIRD - _SECOND, -_THIRD])

# A step of more than this over the fastest rate is one that Tsit5 could not take.
_STIFF_STEP = 4.0


class _Detail(NamedTuple):
    stages: Y
    """Each leaf has the stages along its first axis."""
    fastest_squared: Array
    """The trace of the squared Jacobian. It sums the squared eigenvalues, whatever the units of the states."""


@dataclasses.dataclass(frozen=True)
class Rodas4(Stepper):
    extended: bool = False
    """Whether each row of y is an extended array, a value with its sensitivities, and not one entry for each lane."""
    autonomous: bool = True
    """Whether the rate is known not to depend on time, which saves a derivative."""
    cost: float = 1.0
    """A step counts as stiff only if it does the work of this many steps of Tsit5."""

    error_order = 4
    degree = 3

    def step(self, rate: Rate, t: Scalar, y: Y, slope: Y, dt: Array, allowed: Y = None, stale: Flag = False) -> Step:
        def rates(t: Scalar, rows: Sequence[Array] | Array) -> tuple[Array, ...]:
            return tuple(rate(t, like(y, rows)))

        start = jnp.stack(tuple(y))
        solve, fastest_squared = (_extended_solver if self.extended else _lane_solver)(rates, t, start, dt)
        trend = None if self.autonomous else jax.jvp(lambda t: jnp.stack(rates(t, y)), (t,), (dt,))[1]

        # The stages are a loop, since six copies of the linear algebra would take ten times as long to compile.
        def stage(i: Array, stages: Array) -> Array:
            lags = _earlier(_C, i, stages) / dt
            if trend is not None:
                lags += jnp.asarray(_TRENDS)[i] * trend
            slopes = rates(t + jnp.asarray(_NODES)[i] * dt, start + _earlier(_A, i, stages))
            return _stored(stages, i, solve([one + lag for one, lag in zip(slopes, lags, strict=True)]))

        stages = jax.lax.fori_loop(0, _STAGES, stage, jnp.zeros((_STAGES, *start.shape)))
        return Step(
            dt=dt,
            y=like(y, start + weighted(_CHANGE.tolist(), stages)),
            slope=like(y, weighted((np.arange(1, 4) @ _DENSE).tolist(), stages) / dt),
            error=like(y, stages[-1]),
            detail=_Detail(tuple(stages.swapaxes(0, 1)) if isinstance(y, tuple) else stages, fastest_squared),
        )

    def dense(self, step: Step) -> list[Y]:
        return [jax.tree.map(functools.partial(weighted, row.tolist()), step.detail.stages) for row in _DENSE]

    def dense_basis(self, step: Step) -> tuple[Float[Array, "degree vector"], Y]:
        return jnp.asarray(_DENSE), step.detail.stages

    def is_stiff(self, step: Step, allowed: Y) -> Array:
        return step.detail.fastest_squared * step.dt**2 > (self.cost * _STIFF_STEP) ** 2


def _earlier(table: np.ndarray, stage: Array, stages: Array) -> Array:
    """The sum of earlier stages that a triangular table gives for one stage."""
    return weighted([jnp.asarray(table)[stage, j] for j in range(_STAGES - 1)], list(stages[:-1]))


def _stored(stages: Array, i: Array, stage: list[Array] | Array) -> Array:
    """`stages` with a new stage i. Rows that were computed apart are stored apart, since joining them is slow."""
    blocks = [row[None] for row in stage] if isinstance(stage, list) else [stage]
    for k, block in enumerate(blocks):
        origin = [0] * (block.ndim - 1)
        stages = jax.lax.dynamic_update_slice(stages, block[None], (i, k, *origin), allow_negative_indices=False)
    return stages


_Rates: TypeAlias = Callable[[Scalar, Sequence[Array] | Array], tuple[Array, ...]]
_Solve: TypeAlias = Callable[[Sequence[Array]], list[Array] | Array]


def _lane_solver(rates: _Rates, t: Scalar, y: Float[Array, "state lane"], dt: Array) -> tuple[_Solve, Array]:
    """What solves `W x = right` in each lane, and the square of the fastest rate."""
    states = range(len(y))
    _, linear = jax.linearize(lambda rows: rates(t, rows), tuple(y))
    columns = [linear(tuple(jnp.full_like(y[i], i == j) for i in states)) for j in states]
    solve = factorise([[(i == j) / (_GAMMA * dt) - columns[j][i] for j in states] for i in states])
    return solve, jnp.abs(sum(columns[j][i] * columns[i][j] for i in states for j in states))


def _extended_solver(rates: _Rates, t: Scalar, y: Float[Array, "state extended"], dt: Array) -> tuple[_Solve, Array]:
    """The same for a state with its sensitivities, by inverting W for the state alone.

    The rates of the sensitivities depend on the state, and their derivatives by it are the sensitivities of J. So W and
    its inverse are extended arrays too. Every likelihood holds this code, whether or not its model ever turns stiff,
    so it is written in loops over whole matrices, which compile in the same short time for any number of states.
    """
    size, width = y.shape
    value = is_value(y[0])

    def column(j: Array, jacobian: Array) -> Array:
        direction = tuple(jnp.where(value & (j == i), 1.0, 0.0) for i in range(size))
        rows = jax.jvp(lambda rows: rates(t, rows), (tuple(y),), (direction,))[1]
        return jax.lax.dynamic_update_index_in_dim(jacobian, jnp.stack(rows, axis=1), j, axis=2)

    def eliminate(k: Array, matrix: Array) -> Array:
        return extend(lambda matrix: (exchanged(matrix, k), None), matrix)[0]

    jacobian = jax.lax.fori_loop(0, size, column, jnp.zeros((width, size, size)))
    matrix = (value[:, None, None] * np.eye(size)) / (_GAMMA * dt) - jacobian
    inverse = jax.lax.fori_loop(0, size, eliminate, matrix)

    def product(inverse: Array, right: Sequence[Array]) -> tuple[Array, None]:
        return weighted(right, list(inverse.T)), None

    return lambda right: extend(product, inverse, right)[0].T, jnp.abs(jnp.sum(jacobian[0] * jacobian[0].T))
