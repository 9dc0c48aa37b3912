"""The normal forms of a Hopf point and of a fold, by projection on the critical eigenvectors.

The formulas are those of Kuznetsov (Elements of Applied Bifurcation Theory, chapter 5). The higher derivatives in them
are central differences of the exact Jacobian, so that nothing more has to be compiled.
"""

import dataclasses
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

    eigenvalue: complex
    right: Complex[np.ndarray, " resident"]
    left: Complex[np.ndarray, " resident"]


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
        """The complex eigenvalue nearest to the imaginary axis, or else the eigenvalue nearest to zero."""
        jacobian = self.family.among_residents(self.face, self.steady.local.jacobian)
        values, vectors = np.linalg.eig(jacobian)
        distances = np.where(values.imag > 0, np.abs(values.real), np.inf) if oscillating else np.abs(values)
        critical = distances.argmin()
        right = vectors[:, critical] / vectors[np.abs(vectors[:, critical]).argmax(), critical]
        left = np.linalg.svd(jacobian - values[critical] * np.eye(len(values))).U[:, -1].conj()
        return CriticalMode(complex(values[critical]), right, left / (left @ right))

    def lyapunov_coefficient(self) -> float:
        """The first Lyapunov coefficient of a Hopf point: negative where the cycle born there is stable."""
        eigenvalue, q, p = self.mode(oscillating=True)
        frequency = eigenvalue.imag
        centre = self._jacobian(np.zeros(len(q)))
        pairs = [(self._jacobian(_HOPF_STEP * part), self._jacobian(-_HOPF_STEP * part)) for part in (q.real, q.imag)]
        along_real, along_imaginary = ((plus - minus) / (2 * _HOPF_STEP) for plus, minus in pairs)
        # As matrices, these are the multilinear forms B(q, .) and C(q, conj q, .).
        second = along_real + 1j * along_imaginary
        third = sum(plus + minus - 2 * centre for plus, minus in pairs) / _HOPF_STEP**2
        # The quadratic terms drive a constant response and one at twice the frequency, and both act back on the mode.
        constant = np.linalg.lstsq(centre, second @ q.conj())[0]
        doubled = np.linalg.lstsq(2j * frequency * np.eye(len(q)) - centre, second @ q)[0]
        return float((p @ (third @ q - 2 * second @ constant + second.conj() @ doubled)).real / (2 * frequency))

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
