"""Rates, Jacobians and small linear algebra for one lane, in compiled code. A singular system gives NaN.

It is all plain arithmetic, since a call of LAPACK or a `@` would stop XLA from compiling a task as one piece of code.
The eliminations are loops, which take the same short time to compile for any number of states.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stoichjax.numerics.coordinates import from_ratios, to_ratios
from stoichjax.numerics.sensitivities import with_jacobian
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import LEAST_UNIT, Lanes
from stoichjax.sweeps.records import Mask, Matrix, Vector, library_of


class LinearisedField(NamedTuple):
    """In ratio coordinates, where each pool is measured against its population."""

    rate: Vector
    jacobian: Matrix

    def in_units(self, unit: Vector) -> "LinearisedField":
        return LinearisedField(self.rate / unit, self.jacobian * unit[..., None, :] / unit[..., :, None])


class LyapunovFactor(NamedTuple):
    """Of the form P = U'U. Both hold NaN unless P is positive."""

    upper: Matrix
    inverse: Matrix


def ratio_rates(model: LaneModel, lane: Lanes) -> Vector:
    """The rates of the ratio coordinates where the lane stands."""
    return _ratio_rates(model, lane.constants, lane.logged, lane.z)


def _ratio_rates(model: LaneModel, constants: Array, logged: Mask, z: Vector) -> Vector:
    flags = tuple(logged)
    return jnp.array(to_ratios(model.template, model.rates(constants, flags, z), flags))


def linearised(model: LaneModel, lane: Lanes) -> LinearisedField:
    """The field where the lane stands."""
    return _linearised(model, lane.constants, lane.logged, lane.z)


# A task that needs it twice then traces it once.
@functools.partial(jax.jit, static_argnums=0)
def _linearised(model: LaneModel, constants: Array, logged: Mask, z: Vector) -> LinearisedField:
    def rate(shift: Array) -> Array:
        return _ratio_rates(model, constants, logged, z + jnp.array(from_ratios(model.template, shift, tuple(logged))))

    return LinearisedField(*with_jacobian(rate, jnp.zeros_like(z)))


def units(lanes: Lanes) -> Vector:
    """A unit for each coordinate near an equilibrium, which may lie at zero."""
    return library_of(lanes.z).where(lanes.logged, 1.0, abs(lanes.z) + LEAST_UNIT * lanes.scale)


def restricted(matrix: Matrix, free: Mask) -> Matrix:
    """The matrix with the rows and columns of the coordinates that are not `free` taken from minus the identity."""
    return jnp.where(free[:, None] & free, matrix, -np.eye(len(free)))


def apply(matrix: Float[Array, "row column"], vector: Float[Array, " column"]) -> Float[Array, " row"]:
    return jnp.sum(matrix * vector, axis=1)


def product(left: Float[Array, "row inner"], right: Float[Array, "inner column"]) -> Float[Array, "row column"]:
    return jnp.sum(left[:, :, None] * right, axis=1)


def solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gauss-Jordan elimination with row pivoting. The rows stay where they are, so the matrix ends as a permutation."""
    index = np.arange(len(right))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, unused = carry
        column = _entry(rows, k, axis=1)
        chosen = jnp.argmax(jnp.where(unused, jnp.abs(column), -1.0))
        pivot = _entry(rows, chosen) / _entry(column, chosen)
        return jnp.where((index == chosen)[:, None], pivot, rows - column[:, None] * pivot), unused & (index != chosen)

    rows, _ = jax.lax.fori_loop(0, len(right), eliminate, (jnp.column_stack([matrix, right]), index >= 0))
    solution = jnp.sum(rows[:, :-1] * rows[:, -1:], axis=0)
    return jnp.where(jnp.isfinite(solution).all(), solution, np.nan)


def _entry(array: Array, index: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def newton_step(field: LinearisedField, free: Mask) -> Vector:
    """The step in the `free` coordinates to where their rates would be zero."""
    return solve(restricted(field.jacobian, free), jnp.where(free, -field.rate, 0.0))


def lyapunov_factor(matrix: Matrix) -> LyapunovFactor:
    """The factor of the P with `A'P + PA = -I`, which is positive just when every eigenvalue of A decays."""
    size = len(matrix)
    unknown, terms = _lyapunov_equations(size)
    operator = _picked(jnp.append(matrix.ravel(), 0.0), terms).sum(axis=0)
    form = _picked(solve(operator, jnp.asarray(-np.eye(size)[np.triu_indices(size)])), unknown)
    index = np.arange(size)[:, None]

    # Cholesky's method. The row operations that turn P into U turn the identity into the inverse of U'.
    def eliminate(k: Array, rows: Array) -> Array:
        row = _entry(rows, k)
        row /= jnp.sqrt(_entry(row, k))
        return jnp.where(index == k, row, jnp.where(index > k, rows - row[:size, None] * row, rows))

    rows = jax.lax.fori_loop(0, size, eliminate, jnp.hstack([form, np.eye(size)]))
    return LyapunovFactor(jnp.triu(rows[:, :size]), rows[:, size:].T)


def _picked(values: Float[Array, " value"], index: Int[np.ndarray, "..."]) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _lyapunov_equations(size: int) -> tuple[Int[np.ndarray, "n n"], Int[np.ndarray, "2 equation unknown"]]:
    """The unknown that each entry of P is, and the two entries of A that add up to each coefficient.

    The unknowns and the equations are those of the upper triangle. The entry after the last of A stands for zero.
    """
    rows, columns = np.triu_indices(size)
    equations = np.arange(len(rows))
    unknown = np.zeros((size, size), np.int32)
    unknown[rows, columns] = unknown[columns, rows] = equations
    terms = np.full((2, len(rows), len(rows)), size * size, np.int32)
    for k in range(size):
        # Entry (i, j) of A'P + PA is the sum over k of A[k, i] P[k, j] + P[i, k] A[k, j].
        terms[0, equations, unknown[k, columns]] = k * size + rows
        terms[1, equations, unknown[rows, k]] = k * size + columns
    return unknown, terms
