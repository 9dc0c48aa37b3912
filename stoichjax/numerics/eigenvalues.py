"""The eigenvalues of a small real matrix in plain arithmetic, by Francis's QR algorithm with double shifts.

A call of LAPACK would split the loop around it into many kernels, and on a GPU it may go back to the host. Here one
operation, a Householder reflection of the whole matrix, both makes the Hessenberg form and chases each bulge (Golub and
Van Loan, Matrix Computations, chapter 7). As in LAPACK, a real eigenvalue has an imaginary part of exactly zero, and
the members of a pair have exactly the same real part. It has no derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

_ROUNDING = float(np.finfo(float).eps)
# Each round of balancing about halves the logarithm of the ratio between a row and its column.
_ROUNDS_OF_BALANCING = 3
# An eigenvalue takes about two sweeps. The usual shifts can go round in a circle, so now and then others are taken.
_MOST_SWEEPS_EACH = 30
_SWEEPS_BETWEEN_EXCEPTIONS = 10
_EXCEPTIONAL_SHIFT = 0.75


class Eigenvalues(NamedTuple):
    real: Float[Array, " n"]
    imag: Float[Array, " n"]


class _Sweep(NamedTuple):
    """The next sweep reflects the rows from `first` to `last`, and `bulge` defines its first reflection."""

    matrix: Float[Array, "n n"]
    first: Int[Array, ""]
    last: Int[Array, ""]
    bulge: Float[Array, " n"]
    number: Int[Array, ""]


def eigenvalues(matrix: Float[Array, "n n"], among: Bool[Array, " n"]) -> Eigenvalues:
    """Those of the rows and columns that `among` marks, the largest real part first. Zeros fill the remaining places.

    They are NaN if the iteration fails.
    """
    index = np.arange(len(among))
    count = among.sum()
    # The marked rows move to the top, where no reflection mixes them with the others.
    rank = jnp.sum(among & (index < index[:, None]), axis=1)
    source = jnp.sum(index * (among & (rank == index[:, None])), axis=1)
    used = index < count
    block = jnp.where(used & used[:, None], matrix[source][:, source], 0.0)
    real, imag = _of_blocks(_real_schur_form(block, count) if len(index) > 2 else block)

    key = jnp.where(used, real, -jnp.inf)
    before = (key > key[:, None]) | ((key == key[:, None]) & (index < index[:, None]))
    goes_to = before.sum(axis=1) == index[:, None]
    return Eigenvalues(*(jnp.sum(jnp.where(goes_to, part, 0.0), axis=1) for part in (real, imag)))


def _real_schur_form(matrix: Float[Array, "n n"], count: Int[Array, ""]) -> Float[Array, "n n"]:
    """A similar matrix that is triangular but for blocks of two rows. Only its first `count` rows are in use."""
    size = len(matrix)
    index = np.arange(size)
    matrix = jax.lax.fori_loop(0, _ROUNDS_OF_BALANCING * (count > 2), lambda _, old: _balanced(old), matrix)
    negligible = _ROUNDING * jnp.abs(matrix).max()

    def sweep(now: _Sweep) -> _Sweep:
        def reflect(k: Array, old: Array) -> Array:
            column = jnp.where(k == now.first, now.bulge, old[:, k - 1])
            return _reflected(old, jnp.where(index >= k, column, 0.0), k)

        swept = jax.lax.fori_loop(now.first, now.last, reflect, now.matrix)
        below = index[:, None] - index
        swept = jnp.where((below > 1) | ((below == 1) & (jnp.abs(swept) <= negligible)), 0.0, swept)
        # The lowest block of three rows or more comes next.
        joined = jnp.append(False, jnp.diagonal(swept, -1) != 0)
        last = jnp.max(index * (joined & jnp.roll(joined, 1)))
        first = jnp.max(index * (~joined & (index <= last)))
        return _Sweep(swept, first, last, _bulge(swept, first, last, now.number + 1), now.number + 1)

    def unfinished(now: _Sweep) -> Array:
        return (now.first < now.last) & (now.number < _MOST_SWEEPS_EACH * size)

    # The first sweep has no shift, and makes the Hessenberg form.
    end = jax.lax.while_loop(unfinished, sweep, _Sweep(matrix, jnp.array(1), count - 1, matrix[:, 0], jnp.array(0)))
    return jnp.where(end.first < end.last, jnp.nan, end.matrix)


def _balanced(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A similar matrix in which each row is nearer in size to its column."""
    rows, columns = (jnp.abs(matrix).sum(axis=axis) for axis in (1, 0))
    factors = jnp.where(rows * columns > 0, jnp.sqrt(jnp.sqrt(rows / columns)), 1.0)
    return matrix * (factors / factors[:, None])


def _reflected(matrix: Float[Array, "n n"], vector: Float[Array, " n"], k: Array) -> Float[Array, "n n"]:
    """The matrix in the basis in which `vector` points along the axis k."""
    length = jnp.sqrt(jnp.sum(vector**2))
    normal = vector + (np.arange(len(vector)) == k) * jnp.where(vector[k] < 0, -length, length)
    scaled = jnp.where(length > 0, normal / (length * (length + jnp.abs(vector[k]))), 0.0)
    matrix = matrix - scaled[:, None] * jnp.sum(normal[:, None] * matrix, axis=0)
    return matrix - jnp.sum(matrix * normal, axis=1)[:, None] * scaled


def _bulge(matrix: Float[Array, "n n"], first: Array, last: Array, sweep: Array) -> Float[Array, " n"]:
    """The block's first column of (A - s)(A - t), for the eigenvalues s and t of its last two rows."""
    (a, b), (c, d) = jax.lax.dynamic_slice(matrix, (jnp.maximum(last - 1, 0),) * 2, (2, 2))
    exceptional = sweep % _SWEEPS_BETWEEN_EXCEPTIONS == 0
    size = jnp.abs(c) + jnp.abs(matrix[last - 1, last - 2])
    a, d = (jnp.where(exceptional, d + _EXCEPTIONAL_SHIFT * size, one) for one in (a, d))
    index = np.arange(len(matrix))
    once = jnp.where(index >= first, matrix[:, first], 0.0) - d * (index == first)
    return (
        jnp.sum(matrix * once, axis=1) - a * once - jnp.where(exceptional, -size * size / 2, b * c) * (index == first)
    )


def _of_blocks(matrix: Float[Array, "n n"]) -> Eigenvalues:
    """Of a real Schur form. In a complex pair the positive imaginary part comes first."""
    index = np.arange(len(matrix))
    own = jnp.diagonal(matrix)
    products = jnp.append(jnp.diagonal(matrix, -1) * jnp.diagonal(matrix, 1), 0.0)
    upper = products != 0
    lower = jnp.roll(upper, 1)
    other = jnp.where(upper, jnp.roll(own, -1), jnp.roll(own, 1))
    discriminant = ((own - other) / 2) ** 2 + products[jnp.maximum(index - lower, 0)]
    root = jnp.where(upper, 1.0, -1.0) * jnp.sqrt(jnp.abs(discriminant))
    paired = upper | lower
    real = jnp.where(paired, (own + other) / 2 + jnp.where(discriminant < 0, 0.0, root), own)
    return Eigenvalues(real, jnp.where(paired & (discriminant < 0), root, 0.0))
