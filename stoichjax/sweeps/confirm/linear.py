"""Rates, Jacobians and small linear algebra for many lanes at once. One singular lane gives NaN, not an error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.sweeps.integration.batches import batched
from stoichjax.sweeps.integration.lanes import relative
from stoichjax.sweeps.integration.system import System


def _linearised(system: System, constants: Array, logged: Array, z: Array) -> tuple[Array, Array]:
    value, derivative = jax.linearize(lambda z: jnp.stack(system.rates(constants, logged, tuple(z))), z)
    return value, jax.vmap(derivative)(jnp.eye(system.size))


def linearised(system: System, lanes: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates of the relative coordinates at `z`, and their Jacobian."""
    logged = lanes["logged"]
    values, columns = batched(_linearised, system, lanes["constants"], logged, z)
    columns = relative(system, logged[:, None], columns)
    for i in np.flatnonzero(system.roles.pool):
        owner = system.roles.owner[i]
        columns[:, owner] += (logged[:, i] * logged[:, owner])[:, None] * columns[:, i]
    return relative(system, logged, values), columns.transpose(0, 2, 1)


def units(lanes: np.ndarray) -> np.ndarray:
    """A scale for each coordinate near an equilibrium, which may lie at zero."""
    return np.where(lanes["logged"] > 0, 1.0, np.abs(lanes["z"]) + 1e-2 * lanes["scale"])


def scaled(system: System, lanes: np.ndarray, z: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`linearised`, with each coordinate in units of its `scale`."""
    rate, jacobian = linearised(system, lanes, z)
    return rate / scale, jacobian * scale[:, None, :] / scale[:, :, None]


def restricted(matrices: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The matrices with the rows and columns of the coordinates that are not `free` taken from minus the identity."""
    return np.where(free[:, :, None] & free[:, None, :], matrices, -np.eye(free.shape[1]))


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("lij,lj->li", matrices, vectors)


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        safe = np.where(regular[:, None, None], matrices, np.eye(vectors.shape[1]))
        return np.where(regular[:, None], np.linalg.solve(safe, vectors[..., None])[..., 0], np.nan)


def newton(jacobian: np.ndarray, rate: np.ndarray, free: np.ndarray) -> np.ndarray:
    return solve(restricted(jacobian, free), np.where(free, -rate, 0.0))


@functools.cache
def _lyapunov_operator(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric basis matrices, and the map from A to the matrix of `P -> A'P + PA` in that basis."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1.0
    half = np.einsum("ib,kaj->abijk", np.eye(size), basis)
    return basis, (half + half.transpose(0, 1, 3, 2, 4))[:, :, rows, columns].reshape(size * size, -1)


def lyapunov_factor(matrices: np.ndarray) -> np.ndarray:
    """The lower triangular L with `A'P + PA = -I` for P = LL'. It holds NaN unless every eigenvalue of A decays."""
    count, size, _ = matrices.shape
    basis, operator = _lyapunov_operator(size)
    right = np.broadcast_to(-np.eye(size)[np.triu_indices(size)], (count, len(basis)))
    entries = solve((matrices.reshape(count, 1, -1) @ operator).reshape(count, len(basis), -1), right)
    form = (entries[:, None] @ basis.reshape(len(basis), -1)).reshape(matrices.shape)
    factor = np.zeros_like(form)
    for j in range(size):
        column = form[:, j:, j] - apply(factor[:, j:, :j], factor[:, j, :j])
        factor[:, j:, j] = column / np.sqrt(column[:, :1])
    return factor
