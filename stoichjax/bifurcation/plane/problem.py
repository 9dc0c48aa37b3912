"""A curve of bifurcations in a plane: an equilibrium or a cycle, and one more condition that it meets.

With two axes, the solutions of the base problem form a surface. Newton's method needs the condition's gradient only
within that surface. So two finite differences supply it, however many unknowns there are, and the condition needs no
derivative of its own.
"""

import dataclasses
import functools
import itertools
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from stoichjax.bifurcation.continuation.problem import (
    EvaluationFailure,
    Linearisation,
    Node,
    Problem,
    Solution_co,
    Unknowns,
)
from stoichjax.bifurcation.family import Face, ModelFamily
from stoichjax.bifurcation.kinds import Kind

# From farther away than this, one Newton step does not land near the surface.
_FARTHEST_FROM_SURFACE = 1.0


class Projection(NamedTuple):
    """One Newton step straight towards the surface of the base's solutions."""

    step: Unknowns
    tangents: Float[np.ndarray, "2 unknown"]
    """An orthonormal basis of the plane that is tangent to the surface, in weighted unknowns."""
    linear: Linearisation


@dataclasses.dataclass(frozen=True)
class CurveProblem(Problem[Solution_co]):
    """`base` with `condition` = 0."""

    base: Problem[Solution_co]
    which: int = 0
    """The invading population or the gate of the switch, where the kind has one."""

    kind: ClassVar[Kind]
    difference: ClassVar[float]
    """The step of the finite differences."""
    most_nodes: ClassVar[int]
    """In each direction. The plane reports a curve that reaches it."""
    compared: ClassVar[slice]
    """The part of a signature that tells whether a solution lies on a known curve..."""
    on_curve: ClassVar[float]
    """...and the distance within which it does."""

    @functools.cached_property
    def family(self) -> ModelFamily:  # type: ignore[override]
        return self.base.family

    @functools.cached_property
    def face(self) -> Face:  # type: ignore[override]
        return self.base.face

    @property
    def subject(self) -> int:
        """What tells two curves of one kind and face apart."""
        return self.which

    @property
    def name(self) -> str:
        """What a note calls the curve."""
        return self.kind.value

    def condition(self, x: Unknowns) -> float:
        raise NotImplementedError

    def weights(self, x: Unknowns) -> Unknowns:
        return self.base.weights(x)

    def project(self, x: Unknowns) -> Projection:
        linear = self.base.linearise(x)
        weights = self.weights(x)
        equations = len(linear.residual)
        basis, triangle = np.linalg.qr((linear.jacobian / weights).T, mode="complete")
        step = -basis[:, :equations] @ np.linalg.solve(triangle[:equations].T, linear.residual)
        if not np.abs(step).max() < _FARTHEST_FROM_SURFACE:
            raise EvaluationFailure
        return Projection(step / weights, basis[:, equations:].T, linear)

    def gradient(self, x: Unknowns, value: float, tangents: Float[np.ndarray, "2 unknown"]) -> Unknowns:
        """Of the condition, which has this `value` at x, within the surface."""
        weights = self.weights(x)
        beside = np.array([self.condition(x + self.difference * tangent / weights) for tangent in tangents])
        return weights * ((beside - value) / self.difference @ tangents)

    def linearise(self, x: Unknowns) -> Linearisation:
        """The base's equations and the condition, which is evaluated on the surface and scaled to a unit gradient."""
        step, tangents, linear = self.project(x)
        value = self.condition(x + step)
        gradient = self.gradient(x + step, value, tangents)
        length = np.linalg.norm(gradient / self.weights(x))
        if not length > 0:
            raise EvaluationFailure
        return dataclasses.replace(
            linear,
            residual=np.append(linear.residual, (value - gradient @ step) / length),
            jacobian=np.vstack([linear.jacobian, gradient / length]),
        )


def curve_of(node: Node[Solution_co]) -> CurveProblem[Solution_co]:
    """The problem of a node in a plane."""
    assert isinstance(node.problem, CurveProblem)
    return node.problem


def real_pairs(roots: Complex[np.ndarray, " root"]) -> list[list[int]]:
    """The pairs of a real matrix's eigenvalues that have a real sum and product: two real ones, or conjugates."""
    values = roots.tolist()
    return [
        [i, j]
        for (i, first), (j, second) in itertools.combinations(enumerate(values), 2)
        if first == second.conjugate() or first.imag == second.imag == 0
    ]
