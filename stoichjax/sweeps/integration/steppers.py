"""The sweep's explicit and stiff steps, on arrays with one row for each state and one column for each lane."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.numerics import tsit5

Field = Callable[[Sequence[Array]], Sequence[Array]]


class Step(NamedTuple):
    """`powers` are the coefficients of the dense output. `stiffness` is the square of dt times the fastest rate."""

    z: Array
    slope: Array
    error: Array
    powers: Sequence[Array]
    stiffness: Array | float


def explicit(field: Field, z: Array, slope: Array, dt: Array, weights: Array) -> Step:
    """Tsit5. Its last two stages fall at one time, so their difference measures the fastest rate (Shampine's test)."""
    new, error, stages = tsit5.step(lambda point: jnp.stack(field(tuple(point))), z, slope, dt)
    before, last = tsit5.TABLEAU.a_lower[-2:]
    apart = tsit5.weighted((last - np.append(before, 0.0)).tolist(), stages[:6])
    rise, run = (sum((one * weights) ** 2) for one in (stages[6] - stages[5], apart))
    # Stages that agree to the last digit mean that the orbit drifts evenly, which any step size can follow.
    return Step(new, stages[6], error, tsit5.dense(stages, dt), rise / (run + 1e-300))


# Rodas4, of Hairer and Wanner: L-stable, of order 4, with a dense output of order 3.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_C = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)


def implicit(field: Field, z: Array, slope: Array, dt: Array, weights: Array) -> Step:
    """Rodas4, a Rosenbrock method: one Jacobian and no iteration, so every lane does the same work.

    The stages are a loop, since six copies of the linear algebra would take ten times as long to compile.
    """
    n = len(z)
    _, linear = jax.linearize(field, tuple(z))
    columns = [linear(tuple(jnp.full_like(dt, i == j) for i in range(n))) for j in range(n)]
    solve = _factor([[(i == j) / (_GAMMA * dt) - columns[j][i] for j in range(n)] for i in range(n)])

    def stage(i: Array, stages: Array) -> Array:
        rates, lags = field(tuple(z + blend(_A, i, stages))), blend(_C, i, stages) / dt
        for k, row in enumerate(solve([rate + lag for rate, lag in zip(rates, lags, strict=True)])):
            stages = jax.lax.dynamic_update_slice(stages, row[None, None], (i, k, 0), allow_negative_indices=False)
        return stages

    stages = jax.lax.fori_loop(0, 6, stage, jnp.zeros((6, *z.shape)))
    change = blend(_A, 5, stages) + stages[5]
    second, third = (tsit5.weighted(row, stages[:5]) for row in _DENSE)
    # The trace of the squared Jacobian is the sum of the squared eigenvalues, whatever the units of the states.
    fastest = jnp.abs(sum(columns[i][j] * columns[j][i] for i in range(n) for j in range(n)))
    return Step(z + change, slope, stages[5], [change + second, third - second, -third], fastest * dt**2)


def blend(tableau: Sequence[Any], stage: Array | int, stages: Array) -> Array:
    """The sum of earlier stages that a triangular `tableau` gives for one `stage`, whose number may be traced."""
    table = np.zeros((len(tableau) + 1, len(tableau)))
    table[1:][np.tril_indices(len(tableau))] = np.concatenate(tableau)
    return tsit5.weighted([jnp.asarray(table)[stage, j] for j in range(len(tableau))], list(stages[: len(tableau)]))


def _factor(rows: list[list[Array]]) -> Callable[[list[Array]], list[Array]]:
    """LDU without pivoting, unrolled so that it runs across lanes. A poor pivot fails the step, and a shorter step
    makes the diagonal dominant. XLA repeats cheap arithmetic wherever its result is used, but never a division, so
    each elimination ends in one.
    """
    n = len(rows)
    pivots = []
    for k in range(n):
        pivots.append(1 / rows[k][k])
        for i in range(k + 1, n):
            rows[i][k], rows[k][i] = rows[i][k] / rows[k][k], rows[k][i] / rows[k][k]
        for i in range(k + 1, n):
            for j in range(k + 1, n):
                rows[i][j] = rows[i][j] - rows[i][k] * rows[k][j] / pivots[k]

    def solve(x: list[Array]) -> list[Array]:
        for i in range(n):
            x[i] = x[i] - sum(rows[i][j] * x[j] for j in range(i))
        for i in reversed(range(n)):
            x[i] = x[i] * pivots[i] - sum(rows[i][j] * x[j] for j in range(i + 1, n))
        return x

    return solve
