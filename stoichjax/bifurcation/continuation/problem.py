"""What continuation needs to know of a curve F(x) = 0, and what it keeps of each solution on it.

The last entries of x are the position along the parameter axes. A problem names two sorts of functions. Where a *test*
changes sign, a node is inserted and the curve goes on. Where a *wall* turns negative, the problem says how the curve
continues beyond it, if at all.
"""

import dataclasses
import enum
from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.family import Face, ModelFamily
from stoichjax.numerics.thresholds import ON_BOUNDARY

Unknowns: TypeAlias = Float[np.ndarray, " unknown"]
"""A point x, or a direction from one."""

Signature: TypeAlias = Float[np.ndarray, " feature"]
"""A solution's place in a space in which curves can be compared. It ends with the position, as x does."""

Solution_co = TypeVar("Solution_co", covariant=True)
"""What a problem makes of x: an equilibrium with its spectrum, or a cycle with its multipliers."""


class Cause(enum.StrEnum):
    """Why a node is marked, or why a curve ends. Where there are several of one cause, the comment says of what."""

    # Tests.
    EIGENVALUE = enum.auto()
    """The real part of each eigenvalue of the residents."""
    OTHER_SIDE = enum.auto()
    """The same, across the switch that a curve runs along."""
    MULTIPLIER = enum.auto()
    """How far each Floquet multiplier is outside the unit circle."""
    INVASION = enum.auto()
    """The invasion rate of each absent population."""
    BAUTIN = enum.auto()
    """The first Lyapunov coefficient on a Hopf curve."""

    # Walls.
    RANGE = enum.auto()
    """The nearer end of each axis."""
    SWITCH = enum.auto()
    """The margin of each switch."""
    REGION = enum.auto()
    """Each bound of the admissible region."""
    EXTINCT = enum.auto()
    """How far each population is from counting as absent, in logarithms."""
    UNBOUNDED = enum.auto()
    BOGDANOV_TAKENS = enum.auto()
    """The squared frequency on a Hopf curve."""
    NO_SADDLE = enum.auto()
    """A homoclinic curve has lost its saddle."""

    # Marks that are put on a curve of folds after it has been followed.
    CUSP = enum.auto()
    SNIC_END = enum.auto()

    # Ends that are no walls.
    CLOSED = enum.auto()
    """The curve has come back to its start."""
    SHRUNK = enum.auto()
    """A cycle has shrunk to its equilibrium, or to the cycle of half its period."""
    ON_FOLD = enum.auto()
    """A cycle has reached a fold of equilibria that lies on it."""
    ENDLESS = enum.auto()
    """A cycle's period grows without bound."""
    STALLED = enum.auto()
    TOO_LONG = enum.auto()


UNFINISHED = {
    Cause.STALLED: "our continuation failed at its shortest step",
    Cause.TOO_LONG: "it reached our limit on steps",
}
"""The ends that are failures of the method and no property of the model."""

LOOK_CLOSER = "Try a narrower range around that value, or a sweep."
"""The remedy for such a failure. Steps and searches are spaced in proportion to the range."""


class Label(NamedTuple):
    """The name of a test, a wall or an end."""

    cause: Cause
    which: int = 0


class EvaluationFailure(np.linalg.LinAlgError):
    """A problem cannot be evaluated at some x. Like a singular matrix, that fails the step and not the search."""


@dataclasses.dataclass
class Linearisation:
    residual: Float[np.ndarray, " equation"]
    jacobian: Float[np.ndarray, "equation unknown"]


@dataclasses.dataclass
class View(Generic[Solution_co]):
    """What a problem sees at a solution."""

    tests: dict[Label, float]
    walls: dict[Label, float]
    signature: Signature
    noise: float
    """A test that is nearer to zero than this has no sign."""
    solution: Solution_co


@dataclasses.dataclass(eq=False)
class Node(Generic[Solution_co]):
    """One solution on a curve."""

    problem: "Problem[Solution_co]"
    x: Unknowns
    tangent: Unknowns
    linear: Linearisation
    view: View[Solution_co]
    event: Label | None = None
    """The test or wall that is zero here."""

    def __post_init__(self) -> None:
        for axis, along in enumerate(self.position.tolist()):
            self.view.walls[Label(Cause.RANGE, axis)] = min(along, SPAN - along)

    @property
    def solution(self) -> Solution_co:
        return self.view.solution

    @property
    def family(self) -> ModelFamily:
        return self.problem.family

    @property
    def face(self) -> Face:
        return self.problem.face

    @property
    def position(self) -> Float[np.ndarray, " axis"]:
        return self.x[len(self.x) - len(self.problem.family.axes) :]

    @property
    def heading(self) -> Float[np.ndarray, " axis"]:
        """The tangent's part along the axes."""
        return self.tangent[len(self.x) - len(self.problem.family.axes) :]

    @property
    def within_walls(self) -> bool:
        return min(self.view.walls.values()) > -ON_BOUNDARY

    @property
    def orientation(self) -> float:
        """A sign that is the same on both sides of a kink, since the Jacobian jumps by rank one across it."""
        return float(np.linalg.slogdet(np.vstack([self.linear.jacobian, self.tangent]))[0])

    def near_extinction(self, depth: float) -> bool:
        """Whether some population is within `depth`, in logarithms, of counting as absent."""
        return any(value < depth for label, value in self.view.walls.items() if label.cause == Cause.EXTINCT)

    def reversed(self) -> "Node[Solution_co]":
        return dataclasses.replace(self, tangent=-self.tangent)


class StepLimits:
    """What step control needs to know of a curve. Lengths are in its own metric, and the defaults suit equilibria."""

    tolerance: ClassVar[float] = 1e-10
    """On the size of the last Newton step."""
    turn: ClassVar[float] = 0.12
    """The angle between successive tangents that step control aims at."""
    shortest_step: ClassVar[float] = 3e-10
    """A curve has stalled if this step fails. A shorter one would be lost in the tolerance."""
    corner_step: ClassVar[float] = 1e-7
    """A step shorter than this may round a corner, as where a cycle first touches a switch."""
    shortest_look: ClassVar[float] = 1e-3
    """Steps shrink no further than this to look for a test that only dips through zero."""
    usual_step: ClassVar[float] = 0.15
    """The longest step as a rule: about a fiftieth of an axis, so that even a straight branch is tested that often."""


class Problem(StepLimits, Generic[Solution_co]):
    """A curve to follow on the host."""

    family: ModelFamily
    face: Face

    def linearise(self, x: Unknowns) -> Linearisation:
        raise NotImplementedError

    def linearise_roughly(self, x: Unknowns, last_step: float) -> Linearisation | None:
        """A cheaper one, if that will do after a Newton step of this size, which is infinite at first."""
        return None

    def view(self, x: Unknowns, linear: Linearisation) -> View[Solution_co]:
        raise NotImplementedError

    def weights(self, x: Unknowns) -> Unknowns:
        """The metric of arclength."""
        raise NotImplementedError

    def longest_step(self, node: Node[Solution_co]) -> float:
        return self.usual_step

    def renew(self, node: Node[Solution_co]) -> Node[Solution_co]:
        """The same solution, set up as the base of the next step."""
        return node

    def follows(self, node: Node[Solution_co], new: Node[Solution_co]) -> bool:
        """Whether `new` is on the same curve, where nearness of the unknowns does not settle that."""
        return True

    def hop(self, node: Node[Solution_co]) -> Node[Solution_co] | None:
        """The next node by a slower method that needs no derivatives, for where Newton's method fails."""
        return None

    def cross(self, node: Node[Solution_co], walls: list[Label]) -> Node[Solution_co] | None:
        """The node on the far side of `walls`, or None if the curve ends there."""
        return None

    def finished(self, node: Node[Solution_co]) -> Cause | None:
        """The reason, if the curve ends here although it has met no wall."""
        return None

    def unit(self, x: Unknowns, direction: Unknowns) -> Unknowns:
        return direction / np.linalg.norm(self.weights(x) * direction)


def labelled(cause: Cause, values: Float[np.ndarray, " n"], which: Sequence[int] | None = None) -> dict[Label, float]:
    """Tests or walls of one cause. They are numbered in turn, unless `which` numbers them."""
    numbers = range(len(values)) if which is None else which
    return {Label(cause, number): value for number, value in zip(numbers, values.tolist(), strict=True)}
