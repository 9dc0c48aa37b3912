"""All that holds at an equilibrium and at a point beside it in each direction, from one call of a kernel.

A call costs far more than the arithmetic in it. With these points, one call gives the gradient of any condition on the
equilibrium by differences, and so a whole iteration of Newton's method on a curve.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.bifurcation.continuation.problem import Unknowns
from stoichjax.bifurcation.equilibria.problem import EquilibriumProblem
from stoichjax.bifurcation.family import MOST_AXES, LocalAnalysis, local_analysis
from stoichjax.bifurcation.field import FaceField

# A gradient errs by about this through truncation, and by far less through rounding. It only steers Newton's method.
_DIFFERENCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Stencil:
    """The first point is `centre`, and each of the others has one of the unknowns moved."""

    centre: Unknowns
    rows: Float[np.ndarray, "point entry"]
    states: int
    gates: int

    @classmethod
    def around(cls, problem: EquilibriumProblem, x: Unknowns) -> "Stencil":
        family = problem.family
        position, u = problem.unpack(x)
        rows = np.asarray(family.call(_analyses, problem.face, position, u, problem.sides, family.slopes(position)))
        unknowns = [*family.resident(problem.face).tolist(), *range(len(u), len(u) + len(position))]
        return cls(x, rows[[0, *(1 + unknown for unknown in unknowns)]], len(u), len(problem.sides))

    @property
    def local(self) -> LocalAnalysis:
        """With a leading axis for the points."""
        return self._unpacked(self.rows)

    def gradient(self, values: Float[np.ndarray, "point ..."]) -> Float[np.ndarray, "unknown ..."]:
        return (values[1:] - values[0]) / _DIFFERENCE

    def at(self, x: Unknowns) -> LocalAnalysis:
        """To first order, which is exact for the last step of Newton's method. An infinite entry stays as it is."""
        with np.errstate(invalid="ignore"):
            change = (x - self.centre) @ self.gradient(self.rows)
        return self._unpacked(self.rows[0] + np.where(np.isfinite(change), change, 0.0))

    def _unpacked(self, rows: Float[np.ndarray, "*point entry"]) -> LocalAnalysis:
        size = self.states
        end = size * (3 + size)
        per_state = rows[..., :end].reshape(*rows.shape[:-1], 3 + size, size)
        return LocalAnalysis(
            u=per_state[..., 0, :],
            rate=per_state[..., 1, :],
            invasion=per_state[..., 2, :],
            jacobian=per_state[..., 3:, :],
            margins=rows[..., end : end + self.gates],
            clearance=rows[..., end + self.gates :],
        )


def _analyses(
    field: FaceField, u: Array, sides: Array, slopes: Float[Array, "most_axes leaf"]
) -> Float[Array, "point entry"]:
    size = len(u)

    def analyse(settled: Array, move: Array) -> tuple[Array, Array]:
        # Each point leaves its transverse states as the guess for the next.
        start = jnp.where(field.absent, settled, u + move[:size])
        local = local_analysis(field.at(field.values + move[size:] @ slopes), start, sides, free_sides=False)
        parts = [local.u, local.rate, local.invasion, local.jacobian.ravel(), local.margins, local.clearance]
        return jnp.asarray(local.u), jnp.concatenate(parts)

    return jax.lax.scan(analyse, u, _DIFFERENCE * jnp.eye(1 + size + MOST_AXES)[:, 1:])[1]
