"""The sweep's explicit and stiff steps, on a tuple of scalars so that `vmap` gives one vector for each state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stoichjax.solve import tsit5

Vector = tuple[Array, ...]
Field = Callable[[Vector], Vector]


class Step(NamedTuple):
    """`powers` are the coefficients of the dense output. `stiffness` is the square of dt times the fastest rate."""

    z: Vector
    slope: Vector
    error: Vector
    powers: Sequence[Vector]
    stiffness: Array


def explicit(field: Field, z: Vector, slope: Vector, dt: Array, weights: Vector) -> Step:
    """Tsit5. Its last two stages fall at one time, so their difference measures the fastest rate (Shampine's test)."""
    new, error, stages = tsit5.step(field, z, slope, dt)
    last, before = (row.tolist() for row in tsit5.TABLEAU.a_lower[:-3:-1])
    apart = tsit5.weighted([a - b for a, b in zip(last, [*before, 0.0], strict=True)], stages[:6])
    rise = sum(((a - b) * weight) ** 2 for a, b, weight in zip(stages[6], stages[5], weights, strict=True))
    run = sum((a * weight) ** 2 for a, weight in zip(apart, weights, strict=True))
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


def implicit(field: Field, z: Vector, slope: Vector, dt: Array, weights: Vector) -> Step:
    """Rodas4, a Rosenbrock method: one Jacobian and no iteration, so every lane does the same work."""
    n = len(z)
    slope, linear = jax.linearize(field, z)
    columns = [linear(tuple(jnp.asarray(float(i == j)) for i in range(n))) for j in range(n)]
    inverse = 1 / dt
    solve = _factor([[(i == j) * inverse / _GAMMA - columns[j][i] for j in range(n)] for i in range(n)])
    stages = [solve(slope)]
    for a, c in zip(_A, _C, strict=True):
        point = _plus(z, 1.0, tsit5.weighted(a, stages))
        stages.append(solve(_plus(field(point), inverse, tsit5.weighted(c, stages))))
    new = _plus(point, 1.0, stages[5])
    second, third = (tsit5.weighted(row, stages[:5]) for row in _DENSE)
    powers = [_plus(_plus(new, -1.0, z), 1.0, second), _plus(third, -1.0, second), tuple(-c for c in third)]
    # The trace of the squared Jacobian is the sum of the squared eigenvalues, whatever the units of the states.
    fastest = jnp.abs(sum(columns[i][j] * columns[j][i] for i in range(n) for j in range(n)))
    return Step(new, slope, stages[5], powers, fastest * dt**2)


def _plus(a: Vector, factor: Any, b: Vector) -> Vector:
    return tuple(x + factor * y for x, y in zip(a, b, strict=True))


def _factor(rows: list[list[Array]]) -> Callable[[Vector], Vector]:
    """LU without pivoting, unrolled so that it runs across lanes. A poor pivot fails the step, and a shorter step
    makes the diagonal dominant.
    """
    n = len(rows)
    for k in range(n):
        rows[k][k] = 1 / rows[k][k]
        for i in range(k + 1, n):
            rows[i][k] = rows[i][k] * rows[k][k]
            for j in range(k + 1, n):
                rows[i][j] = rows[i][j] - rows[i][k] * rows[k][j]

    def solve(right: Vector) -> Vector:
        x = list(right)
        for i in range(n):
            x[i] = x[i] - sum(rows[i][j] * x[j] for j in range(i))
        for i in reversed(range(n)):
            x[i] = (x[i] - sum(rows[i][j] * x[j] for j in range(i + 1, n))) * rows[i][i]
        return tuple(x)

    return solve
