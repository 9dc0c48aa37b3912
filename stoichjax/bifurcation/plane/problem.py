"""A curve of bifurcations in a plane: an equilibrium or a cycle, and one more condition that it meets."""

import dataclasses
import functools
import itertools
from typing import ClassVar, TypeVar

import numpy as np
from jaxtyping import Complex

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

Linear = TypeVar("Linear", bound=Linearisation)


@dataclasses.dataclass(frozen=True)
class CurveProblem(Problem[Solution_co]):
    """`base`, whose solutions form a surface over the two axes, with one more equation."""

    base: Problem[Solution_co]
    which: int = 0
    """The invading population or the gate of the switch, where the kind has one."""

    kind: ClassVar[Kind]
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

    def weights(self, x: Unknowns) -> Unknowns:
        return self.base.weights(x)

    def with_condition(self, linear: Linear, x: Unknowns, value: float, gradient: Unknowns) -> Linear:
        """The base's equations at x, and the condition scaled to a unit gradient."""
        length = np.linalg.norm(gradient / self.weights(x))
        if not length > 0:
            raise EvaluationFailure
        return dataclasses.replace(
            linear,
            residual=np.append(linear.residual, value / length),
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
