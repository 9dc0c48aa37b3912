"""Small linear systems in plain arithmetic. Unlike a call to LAPACK, these fuse into the loop around them."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float


def solve_pivoted(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gauss-Jordan elimination with row pivoting."""
    rows = jnp.column_stack([matrix, right])
    for k in range(len(right)):
        rows, _ = _eliminated(rows, k)
    return rows[:, -1]


def solve_with_sign(
    matrix: Float[Array, "n n"], right: Float[Array, "n column"]
) -> tuple[Float[Array, "n column"], Float[Array, ""]]:
    """The same in a loop, which is quicker to compile, for several right sides and with the determinant's sign."""

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, sign = _eliminated(state[0], k)
        return rows, state[1] * sign

    rows, sign = jax.lax.fori_loop(0, len(matrix), eliminate, (jnp.hstack([matrix, right]), jnp.ones(())))
    return rows[:, len(matrix) :], sign


def _eliminated(rows: Float[Array, "n column"], k: int | Array) -> tuple[Float[Array, "n column"], Float[Array, ""]]:
    """The rows with column k cleared, and the sign that this step takes out of the determinant."""
    index = np.arange(len(rows))
    largest = jnp.where(index >= k, jnp.abs(rows[:, k]), -1.0).argmax()
    chosen = (index == largest)[:, None]
    pivot = jnp.sum(jnp.where(chosen, rows, 0.0), axis=0)
    rows = jnp.where(chosen, rows[k], rows)
    sign = jnp.where((largest == k) == (pivot[k] > 0), 1.0, -1.0)
    pivot = pivot / pivot[k]
    return jnp.where((index == k)[:, None], pivot, rows - rows[:, k][:, None] * pivot), sign


def factorise(matrix: Sequence[Sequence[Array]]) -> Callable[[Sequence[Array]], list[Array]]:
    """A function that solves `matrix @ x = right`, by LDU without pivoting. Entries may be arrays across lanes.

    It suits an implicit step: a poor pivot only fails the step, and a shorter step makes the diagonal dominant. Without
    pivoting the result does not depend on the units of the states, and the zeros of an absent population stay exact.
    """
    rows = [list(row) for row in matrix]
    size = len(rows)
    reciprocals = []
    # XLA repeats cheap arithmetic wherever its result is used, but never a division. So each elimination ends in one.
    for k in range(size):
        reciprocals.append(1 / rows[k][k])
        for i in range(k + 1, size):
            rows[i][k] = rows[i][k] / rows[k][k]
            rows[k][i] = rows[k][i] / rows[k][k]
        for i in range(k + 1, size):
            for j in range(k + 1, size):
                rows[i][j] = rows[i][j] - rows[i][k] * rows[k][j] / reciprocals[k]

    def solve(right: Sequence[Array]) -> list[Array]:
        x = list(right)
        for i in range(size):
            x[i] = x[i] - sum(rows[i][j] * x[j] for j in range(i))
        for i in reversed(range(size)):
            x[i] = x[i] * reciprocals[i] - sum(rows[i][j] * x[j] for j in range(i + 1, size))
        return x

    return solve


def exchanged(matrix: Float[Array, "n n"], k: Array) -> Float[Array, "n n"]:
    """Step k of Gauss-Jordan inversion in place: after the steps 0 to n - 1, the matrix has become its inverse.

    It does not pivot, for the reasons given at `factorise`.
    """
    at_k = np.arange(len(matrix)) == k
    row, column = (jax.lax.dynamic_index_in_dim(matrix, k, axis, keepdims=False) for axis in (0, 1))
    row = jnp.where(at_k, 1.0, row) / jax.lax.dynamic_index_in_dim(row, k, keepdims=False)
    return jnp.where(at_k[:, None], row[None], jnp.where(at_k[None], 0.0, matrix) - column[:, None] * row[None])
