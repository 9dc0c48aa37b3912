"""Rates, Jacobians and small linear algebra for many lanes at once. One singular lane gives NaN, not an error."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.numerics.coordinates import from_ratios, to_ratios
from stoichjax.numerics.sensitivities import with_jacobian
from stoichjax.sweeps.integration.batches import map_lanes
from stoichjax.sweeps.integration.lane_model import ConstantRows, LaneModel
from stoichjax.sweeps.integration.lanes import LEAST_UNIT, Lanes
from stoichjax.sweeps.records import LaneMatrices, LaneVectors, StateMask


class LinearisedField(NamedTuple):
    """In ratio coordinates, where each pool is measured against its population."""

    rate: LaneVectors
    jacobian: LaneMatrices

    def in_units(self, unit: LaneVectors) -> "LinearisedField":
        return LinearisedField(self.rate / unit, self.jacobian * unit[:, None, :] / unit[:, :, None])


def linearised(model: LaneModel, lanes: Lanes) -> LinearisedField:
    """The field where the lanes stand."""
    return linearised_at(model, lanes.constants, lanes.logged, lanes.z)


def linearised_at(model: LaneModel, constants: ConstantRows, logged: StateMask, z: LaneVectors) -> LinearisedField:
    return map_lanes(_linearised_field, model, constants, logged, z)


def _linearised_field(model: LaneModel, constants: Array, logged: Array, z: Array) -> LinearisedField:
    flags = tuple(logged)

    def rate(shift: Array) -> Array:
        shifted = z + jnp.array(from_ratios(model.template, shift, flags))
        return jnp.array(to_ratios(model.template, model.rates(constants, flags, shifted), flags))

    # `map_lanes` turns these into NumPy arrays.
    return LinearisedField(*with_jacobian(rate, jnp.zeros_like(z)))  # type: ignore[arg-type]


def units(lanes: Lanes) -> LaneVectors:
    """A unit for each coordinate near an equilibrium, which may lie at zero."""
    return np.where(lanes.logged, 1.0, np.abs(lanes.z) + LEAST_UNIT * lanes.scale)


def restricted(matrices: LaneMatrices, free: StateMask) -> LaneMatrices:
    """The matrices with the rows and columns of the coordinates that are not `free` taken from minus the identity."""
    return np.where(free[:, :, None] & free[:, None, :], matrices, -np.eye(free.shape[1]))


def apply(
    matrices: Float[np.ndarray, "lane row column"], vectors: Float[np.ndarray, "lane column"]
) -> Float[np.ndarray, "lane row"]:
    return np.einsum("lij,lj->li", matrices, vectors)


def solve(matrices: Float[np.ndarray, "lane n n"], vectors: Float[np.ndarray, "lane n"]) -> Float[np.ndarray, "lane n"]:
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        safe = np.where(regular[:, None, None], matrices, np.eye(vectors.shape[1]))
        return np.where(regular[:, None], np.linalg.solve(safe, vectors[..., None])[..., 0], np.nan)


def newton_step(field: LinearisedField, free: StateMask) -> LaneVectors:
    """The step in the `free` coordinates to where their rates would be zero."""
    return solve(restricted(field.jacobian, free), np.where(free, -field.rate, 0.0))


def lyapunov_factor(matrices: LaneMatrices) -> LaneMatrices:
    """The lower triangular L with `A'P + PA = -I` for P = LL'. It holds NaN unless every eigenvalue of A decays."""
    count, size, _ = matrices.shape
    basis, operator = _lyapunov_operator(size)
    right = np.broadcast_to(-np.eye(size)[np.triu_indices(size)], (count, len(basis)))
    entries = solve((matrices.reshape(count, 1, -1) @ operator).reshape(count, len(basis), -1), right)
    form = (entries[:, None] @ basis.reshape(len(basis), -1)).reshape(matrices.shape)
    # Cholesky's method, written out because NumPy's raises for the whole batch if one form is not positive.
    factor = np.zeros_like(form)
    for j in range(size):
        column = form[:, j:, j] - apply(factor[:, j:, :j], factor[:, j, :j])
        factor[:, j:, j] = column / np.sqrt(column[:, :1])
    return factor


@functools.cache
def _lyapunov_operator(size: int) -> tuple[Float[np.ndarray, "entry n n"], Float[np.ndarray, "n*n entry*entry"]]:
    """The symmetric basis matrices, and the map from A to the matrix of `P -> A'P + PA` in that basis."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1.0
    half = np.einsum("ib,kaj->abijk", np.eye(size), basis)
    return basis, (half + half.transpose(0, 1, 3, 2, 4))[:, :, rows, columns].reshape(size * size, -1)
