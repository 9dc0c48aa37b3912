"""The normal forms of a Hopf point and of a fold, by projection on the critical eigenvectors.

The formulas are those of Kuznetsov (Elements of Applied Bifurcation Theory, chapter 5). The higher derivatives in them
are central differences of the exact Jacobian, so that nothing more has to be compiled.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.problem import Node
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.family import Face, ModelFamily

# A second difference errs by step^2 through truncation and by 1e-16 / step^2 through rounding. This about balances
# them.
_HOPF_STEP = 3e-4
# Of a fold only the sign and the rough size of the coefficient are needed.
_FOLD_STEP = 1e-4

DEGENERATE = 1e-7
"""A first Lyapunov coefficient below this is within the error of the differences."""


class CriticalMode(NamedTuple):
    """An eigenvalue on the imaginary axis. The largest entry of `right` is 1, and so is `left @ right`."""

    eigenvalue: Complex[np.ndarray, "*point"]
    right: Complex[np.ndarray, "*point resident"]
    left: Complex[np.ndarray, "*point resident"]


def critical_mode(jacobian: Float[np.ndarray, "*point resident resident"], oscillating: bool) -> CriticalMode:
    """The complex eigenvalue nearest to the imaginary axis, or else the eigenvalue nearest to zero."""
    values, vectors = np.linalg.eig(jacobian)
    distances = np.where(values.imag > 0, np.abs(values.real), np.inf) if oscillating else np.abs(values)
    critical = distances.argmin(axis=-1, keepdims=True)
    value = np.take_along_axis(values, critical, axis=-1)
    right = np.take_along_axis(vectors, critical[..., None], axis=-1)[..., 0]
    right = right / np.take_along_axis(right, np.abs(right).argmax(axis=-1, keepdims=True), axis=-1)
    left = np.linalg.svd(jacobian - value[..., None] * np.eye(values.shape[-1])).U[..., -1].conj()
    return CriticalMode(value[..., 0][()], right, left / np.sum(left * right, axis=-1, keepdims=True))


def lyapunov_coefficient(
    mode: CriticalMode, jacobians: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "*point"]:
    """The first Lyapunov coefficient of Hopf points: negative where the cycle born there is stable.

    `jacobians` gives the residents' Jacobian after each of several moves, which run along the first axis.
    """
    eigenvalue, q, p = mode
    moves = _HOPF_STEP * np.stack([0 * q.real, q.real, -q.real, q.imag, -q.imag])
    centre, ahead, behind, left, right = jacobians(moves)
    # As matrices, these are the multilinear forms B(q, .) and C(q, conj q, .).
    second = (ahead - behind + 1j * (left - right)) / (2 * _HOPF_STEP)
    third = (ahead + behind + left + right - 4 * centre) / _HOPF_STEP**2
    # The quadratic terms drive a constant response and one at twice the frequency, and both act back on the mode.
    q = q[..., None]
    constant = np.linalg.pinv(centre) @ second @ q.conj()
    doubled = np.linalg.pinv(np.multiply.outer(2j * eigenvalue.imag, np.eye(p.shape[-1])) - centre) @ second @ q
    cubic = third @ q - 2 * second @ constant + second.conj() @ doubled
    return np.sum(p * cubic[..., 0], axis=-1).real / (2 * eigenvalue.imag)


@dataclasses.dataclass(frozen=True)
class NormalForm:
    """The residents' dynamics near an equilibrium that is at a bifurcation."""

    family: ModelFamily
    face: Face
    position: Position
    steady: SteadyState

    @classmethod
    def at(cls, node: Node[SteadyState]) -> "NormalForm":
        return cls(node.family, node.face, node.position, node.solution)

    def mode(self, oscillating: bool) -> CriticalMode:
        return critical_mode(self.family.among_residents(self.face, self.steady.local.jacobian), oscillating)

    def lyapunov_coefficient(self) -> float:
        mode = self.mode(oscillating=True)
        return float(lyapunov_coefficient(mode, lambda moves: np.array([self._jacobian(move) for move in moves])))

    def fold_coefficient(self, mode: CriticalMode) -> float:
        """The number a in s' = a s^2, which the distance s along the critical direction of a fold obeys."""
        right = mode.right.real
        change = self._jacobian(_FOLD_STEP * right) - self._jacobian(-_FOLD_STEP * right)
        return float(mode.left.real @ change @ right / (4 * _FOLD_STEP))

    def _jacobian(self, move: Float[np.ndarray, " resident"]) -> Float[np.ndarray, "resident resident"]:
        """The residents' Jacobian at a displaced state, on the equilibrium's sides."""
        u = self.steady.local.u.copy()
        u[self.family.resident(self.face)] += move
        return self.family.linearise(self.face, self.position, u, self.steady.sides).by_state


def criticality(lyapunov_coefficient: float) -> str:
    if abs(lyapunov_coefficient) < DEGENERATE:
        return "degenerate"
    return "supercritical" if lyapunov_coefficient < 0 else "subcritical"
