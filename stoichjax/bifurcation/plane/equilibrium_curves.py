"""Curves of transcritical points, folds and Hopf points, and those on which an equilibrium lies on a switch.

Each has the tests and walls of a branch of equilibria, less what is zero all along it.
"""

import dataclasses
from typing import TypeAlias

import numpy as np
from jaxtyping import Complex, Float

from stoichjax.bifurcation.continuation.corrector import ALONG_CURVE, start_at
from stoichjax.bifurcation.continuation.problem import (
    Cause,
    EvaluationFailure,
    Label,
    Linearisation,
    Node,
    Unknowns,
    View,
    labelled,
)
from stoichjax.bifurcation.equilibria.normal_forms import DEGENERATE, NormalForm
from stoichjax.bifurcation.equilibria.problem import EquilibriumProblem
from stoichjax.bifurcation.equilibria.stability import NEUTRAL_RATE, Spectrum, SteadyState
from stoichjax.bifurcation.family import LocalAnalysis
from stoichjax.bifurcation.kinds import Kind
from stoichjax.bifurcation.plane.problem import CurveProblem, real_pairs
from stoichjax.bifurcation.plane.stencil import Stencil
from stoichjax.core.evaluation import alternatives, gates
from stoichjax.numerics.thresholds import ON_BOUNDARY, TINY

Eigenvalues: TypeAlias = Complex[np.ndarray, " resident"]

# A curve goes on beyond a switch only if its node is a solution there too. That shows in a few iterations, and by
# moving it no more than this.
_ALREADY_SOLVED = ALONG_CURVE._replace(max_iterations=3)
_UNMOVED = 1e-6
# A step of this length along the new tangent shows whether it leads into the new side.
_PROBE = 1e-4


@dataclasses.dataclass
class _StencilLinearisation(Linearisation):
    stencil: Stencil


@dataclasses.dataclass(frozen=True)
class EquilibriumCurve(CurveProblem[SteadyState]):
    base: EquilibriumProblem

    # The gradient is a difference, so convergence is linear at last, and the tolerance is wider than a branch's.
    tolerance = 1e-9
    shortest_step = 1e-7
    most_nodes = 2000
    compared = slice(None)
    on_curve = 3e-4

    def condition(self, local: LocalAnalysis) -> Float[np.ndarray, " point"]:
        """At each point of a stencil."""
        raise NotImplementedError

    def linearise(self, x: Unknowns) -> Linearisation:
        stencil = Stencil.around(self.base, x)
        local = stencil.local
        rates = local.rate[:, self.family.resident(self.face)]
        by_state = self.family.among_residents(self.face, local.jacobian[0])
        by_position = stencil.gradient(rates)[len(by_state) :].T
        linear = _StencilLinearisation(rates[0], np.hstack([by_state, by_position]), stencil)
        if not np.isfinite(linear.jacobian).all():
            raise EvaluationFailure
        values = self.condition(local)
        return self.with_condition(linear, x, values[0], stencil.gradient(values))

    def view(self, x: Unknowns, linear: Linearisation) -> View[SteadyState]:
        assert isinstance(linear, _StencilLinearisation)
        local = linear.stencil.at(x)
        view = self.base.view_of(x, local, Spectrum.of(self.family, self.face, local))
        view.noise = max(view.noise, NEUTRAL_RATE)
        # The others are numbered without a gap, so that each keeps its label along the curve.
        view.tests = {label: value for label, value in view.tests.items() if label.cause != Cause.EIGENVALUE}
        view.tests |= labelled(Cause.EIGENVALUE, self.others(view.solution).real)
        return view

    def critical(self, eigenvalues: Eigenvalues) -> list[int]:
        """Which of the residents' eigenvalues lie on the imaginary axis all along the curve."""
        return []

    def others(self, steady: SteadyState) -> Eigenvalues:
        """The remaining eigenvalues, whose real parts are the tests."""
        eigenvalues = steady.spectrum.eigenvalues
        return np.delete(eigenvalues, self.critical(eigenvalues))

    def renew(self, node: Node[SteadyState]) -> Node[SteadyState]:
        return dataclasses.replace(node, problem=dataclasses.replace(self, base=self.base.based_on(node)))

    def cross(self, node: Node[SteadyState], walls: list[Label]) -> Node[SteadyState] | None:
        """Go on beyond a switch if the condition holds there too. A fold or Hopf curve ends at a true kink."""
        if any(wall.cause != Cause.SWITCH for wall in walls):
            return None
        base = self.base.based_on(node).across(wall.which for wall in walls)
        beyond = start_at(dataclasses.replace(self, base=base), node.x, _ALREADY_SOLVED)
        if beyond is None or np.abs(self.weights(node.x) * (beyond.x - node.x)).max() > _UNMOVED:
            return None
        # The limit of an absent species matters only on the curve along which that species invades.
        absent = tuple(i for i in self.face if self.kind != Kind.TRANSCRITICAL or i != self.which)
        beyond.event = node.event = next((wall for wall in walls if self.family.reports(absent, wall.which)), None)
        # Of many sides, the way back leads through the gate of the one that was left.
        left = np.flatnonzero(self.base.sides & alternatives(self.family.model)[walls[0].which]).tolist()
        back = Label(Cause.SWITCH, left[0]) if left else walls[0]
        margin_ahead = base.view(beyond.x + _PROBE * beyond.tangent, beyond.linear).walls[back]
        return beyond if margin_ahead > beyond.view.walls[back] else beyond.reversed()

    def _jacobians(self, local: LocalAnalysis) -> Float[np.ndarray, "point resident resident"]:
        resident = self.family.resident(self.face)
        return local.jacobian[:, resident[:, None], resident]


class TranscriticalCurve(EquilibriumCurve):
    """The invasion rate of the population `which` is zero."""

    kind = Kind.TRANSCRITICAL

    def condition(self, local: LocalAnalysis) -> Float[np.ndarray, " point"]:
        return local.invasion[:, self.which]

    def view(self, x: Unknowns, linear: Linearisation) -> View[SteadyState]:
        view = super().view(x, linear)
        del view.tests[Label(Cause.INVASION, self.which)]
        return view


class SwitchCurve(EquilibriumCurve):
    """The margin of the gate `which` is zero. The spectra on its two sides say what kind each piece is of."""

    kind = Kind.SWITCH_CROSSING

    @property
    def name(self) -> str:
        return "switch"

    @property
    def subject(self) -> int:
        """The border of two among many sides is met through the gate of either."""
        return gates(self.family.model)[self.which].switch

    def condition(self, local: LocalAnalysis) -> Float[np.ndarray, " point"]:
        return local.margins[:, self.which]

    def meets_third_side(self, wall: Label) -> bool:
        return wall.cause == Cause.SWITCH and bool(alternatives(self.family.model)[self.which, wall.which])

    def cross(self, node: Node[SteadyState], walls: list[Label]) -> Node[SteadyState] | None:
        """Where a third side ties, three curves meet and each ends."""
        return None if any(map(self.meets_third_side, walls)) else super().cross(node, walls)

    def other_side(self, x: Unknowns) -> Spectrum:
        return Spectrum.of(self.family, self.face, self.base.across([self.which]).examine(x))

    def view(self, x: Unknowns, linear: Linearisation) -> View[SteadyState]:
        view = super().view(x, linear)
        del view.walls[Label(Cause.SWITCH, self.which)]
        beyond = self.family.linearise(self.face, *self.base.unpack(x), self.base.across([self.which]).sides)
        view.tests = labelled(Cause.OTHER_SIDE, np.sort(np.linalg.eigvals(beyond.by_state).real)[::-1]) | view.tests
        return view


class FoldCurve(EquilibriumCurve):
    """The Jacobian is singular."""

    kind = Kind.FOLD

    def condition(self, local: LocalAnalysis) -> Float[np.ndarray, " point"]:
        return np.asarray(np.linalg.det(self._jacobians(local)))

    def critical(self, eigenvalues: Eigenvalues) -> list[int]:
        return [int(np.abs(eigenvalues).argmin())]


@dataclasses.dataclass(frozen=True)
class HopfCurve(EquilibriumCurve):
    """Two eigenvalues sum to zero.

    That also holds at a neutral saddle, where they are real. Their product, the squared frequency, then turns negative,
    and the curve ends at a Bogdanov-Takens point. At a double-Hopf point another pair sums to zero as well, and the
    product tells which of the two belongs to this curve.
    """

    product: float | None = None
    """Of the pair at the last node, if there has been one."""

    kind = Kind.HOPF

    def condition(self, local: LocalAnalysis) -> Float[np.ndarray, " point"]:
        eigenvalues = np.linalg.eigvals(self._jacobians(local))
        own = eigenvalues[0, self.critical(eigenvalues[0])]
        # Each point has its eigenvalues in its own order, so the pair is known again by its sum and its product.
        first, second = eigenvalues[:, :, None], eigenvalues[:, None, :]
        misfits = np.abs(first + second - own.sum()) + np.abs(first * second - own.prod())
        different = ~np.eye(eigenvalues.shape[1], dtype=bool)
        sums = (first + second).real[:, different]
        return sums[np.arange(len(sums)), misfits[:, different].argmin(axis=1)]

    def critical(self, eigenvalues: Eigenvalues) -> list[int]:
        def misfit(pair: list[int]) -> float:
            first, second = eigenvalues[pair]
            if self.product is None:
                return float(abs(first + second) / (abs(first) + abs(second) + TINY))
            return float(abs(first + second) ** 2 + abs(first * second - self.product))

        return min(real_pairs(eigenvalues), key=misfit)

    def renew(self, node: Node[SteadyState]) -> Node[SteadyState]:
        product = self._squared_frequency(node.solution)
        return dataclasses.replace(
            node, problem=dataclasses.replace(self, base=self.base.based_on(node), product=product)
        )

    def view(self, x: Unknowns, linear: Linearisation) -> View[SteadyState]:
        view = super().view(x, linear)
        # The dynamics here may be far slower than the model's pace, which must not pass for a frequency of zero.
        slowness = min(np.abs(self.family.among_residents(self.face, view.solution.local.jacobian)).max(), 1.0)
        squared_frequency = self._squared_frequency(view.solution) / slowness**2
        view.walls[Label(Cause.BOGDANOV_TAKENS)] = squared_frequency
        coefficient = 0.0
        if squared_frequency > ON_BOUNDARY:
            position, _ = self.base.unpack(x)
            coefficient = NormalForm(self.family, self.face, position, view.solution).lyapunov_coefficient()
        # The coefficient has poles, and a test must stay bounded.
        view.tests[Label(Cause.BAUTIN)] = np.tanh(coefficient) if abs(coefficient) > DEGENERATE else 0.0
        return view

    def _squared_frequency(self, steady: SteadyState) -> float:
        eigenvalues = steady.spectrum.eigenvalues
        return float(eigenvalues[self.critical(eigenvalues)].prod().real)
