"""Curves of bifurcations of cycles: of a multiplier on the unit circle, of invasion, and of homoclinic orbits.

With two axes the cycles form a surface, and Newton's method needs the gradient of a curve's condition only within that
surface. So two finite differences supply it, however many unknowns there are.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from jaxtyping import Complex, Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.corrector import FROM_AFAR_BRIEFLY, correct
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
from stoichjax.bifurcation.cycles.periodic import SMALLEST, PeriodicOrbit
from stoichjax.bifurcation.cycles.problem import CycleProblem
from stoichjax.bifurcation.cycles.saddles import Saddle, saddles_of
from stoichjax.bifurcation.cycles.shooting import multiplier_condition, multiplier_gaps
from stoichjax.bifurcation.equilibria.stability import Spectrum
from stoichjax.bifurcation.kinds import Kind
from stoichjax.bifurcation.plane.problem import CurveProblem, real_pairs
from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton

Multipliers: TypeAlias = Complex[np.ndarray, " multiplier"]

SMALLEST_ON_CURVE = 10 * SMALLEST
"""The size at which a curve ends. Conditions on multipliers degenerate faster than the cycle as it shrinks."""

# Curves end sooner than branches, since a condition degenerates before its solution does. A multiplier differs from 1
# in proportion to the rarest peak, and at this peak that is down to its noise.
_RAREST_PEAK = math.log(2e-4)
# Likewise they count as having reached infinite period much earlier.
_SETTLED = 1e-2
# A node of a curve is known to its tolerance, so its tests are noisier than those of a branch.
_NOISE = 1e-4
# The noise of a multiplier sets the step of the differences. Each costs an integration, so a gradient is kept within
# the second distance, which covers the iterations of a step.
_DIFFERENCE = 2e-4
_REUSE_GRADIENT = 0.01
# From farther away than this, one Newton step does not land near the surface.
_FARTHEST_FROM_SURFACE = 1.0
# Nearer to its saddle than this share of its range, a cycle's multipliers are noise, and their curve would run on along
# the homoclinic one. A saddle that lacks a population is resolved in logarithms, however near.
_ON_SADDLE = 1e-4
# The wall of a torus curve: the squared sine of the angle of its multipliers.
_RESONANCE = Label(Cause.MULTIPLIER)

# A hop looks for the curve on three circles in turn. The first is at most this large, the second is also at most this
# share of the cycle's size, and each is at most a third of the one before.
_LONGEST_HOP = 0.1
_HOP_SHARE_OF_SIZE = 0.1
# The curve also crosses a circle behind the node, so a sharp turn is taken only on the smallest.
_SHARPEST_TURNS = (1.5, 2.0, 2.8)
# The angles from straight ahead between which a change of sign is sought, and the accuracy to which it is found.
_ANGLES = (0.0, 0.15, 0.5, 1.0, 1.5, 2.0, 2.4, 2.8)
_ANGLE_ACCURACY = 1e-3
_MOST_PROJECTIONS = 7

# The cycles that stand for a loop are too short if the curve still drifts with their period by more than the second of
# these, or if they pass a saddle by more than the second gap. Below both first values they come too close for the
# tolerance to resolve.
_DRIFTS = (1e-5, 3e-4)
_GAPS = (1e-3, 5e-3)
# Then the segments that stay within this share of the cycle's size of the saddle are changed by this share, up to this
# many times in one step.
_AT_SADDLE = 0.05
_RETIMING = 0.2
_MOST_RETIMINGS = 6
# Near a fold the saddle is so slow that no period would do, and this caps it.
_LONGEST_PERIOD = 20_000
# A curve that moves further than this with the period is a mere contour of it. This is about a thousandth of an axis.
_MOST_DRIFT = 0.01


def for_curves(branch: CycleProblem) -> CycleProblem:
    """The problem of a branch of cycles, with the ends that suit a curve."""
    return dataclasses.replace(branch, folds=(), rarest=_RAREST_PEAK, settled=_SETTLED)


@dataclasses.dataclass
class _LastGradient:
    x: Unknowns | None = None
    gradient: Unknowns | None = None


class _Projection(NamedTuple):
    """One Newton step straight towards the surface of cycles."""

    step: Unknowns
    tangents: Float[np.ndarray, "2 unknown"]
    """An orthonormal basis of the plane that is tangent to the surface, in weighted unknowns."""
    linear: Linearisation


class _Landing(NamedTuple):
    """A point of the surface of cycles."""

    x: Unknowns
    linear: Linearisation
    condition: float


@dataclasses.dataclass(frozen=True)
class CycleCurve(CurveProblem[PeriodicOrbit]):
    base: CycleProblem
    smallest: float = SMALLEST_ON_CURVE
    _last: _LastGradient = dataclasses.field(default_factory=_LastGradient, init=False, compare=False)

    # The error of the differences sets the tolerance. Where short steps fail, a hop is cheaper than shorter ones.
    tolerance = 1e-5
    turn = 0.25
    shortest_step = 3e-3
    shortest_look = 3e-2
    most_nodes = 250
    # Cycles are compared by period and position, which vary smoothly.
    compared = slice(-3, None)
    on_curve = 0.02

    def condition(self, x: Unknowns) -> float:
        raise NotImplementedError

    def project(self, x: Unknowns) -> _Projection:
        linear = self.base.linearise(x)
        weights = self.weights(x)
        equations = len(linear.residual)
        basis, triangle = np.linalg.qr((linear.jacobian / weights).T, mode="complete")
        step = -basis[:, :equations] @ np.linalg.solve(triangle[:equations].T, linear.residual)
        if not np.abs(step).max() < _FARTHEST_FROM_SURFACE:
            raise EvaluationFailure
        return _Projection(step / weights, basis[:, equations:].T, linear)

    def linearise(self, x: Unknowns) -> Linearisation:
        """The condition is evaluated on the surface, where it has its meaning."""
        step, tangents, linear = self.project(x)
        value = self.condition(x + step)
        gradient = self._gradient(x + step, value, tangents)
        return self.with_condition(linear, x, value - gradient @ step, gradient)

    def _gradient(self, x: Unknowns, value: float, tangents: Float[np.ndarray, "2 unknown"]) -> Unknowns:
        """Of the condition, which has this `value` at x, within the surface."""
        weights = self.weights(x)
        last = self._last
        if last.x is None or last.gradient is None or np.abs(weights * (x - last.x)).max() > _REUSE_GRADIENT:
            beside = np.array([self.condition(x + _DIFFERENCE * tangent / weights) for tangent in tangents])
            last.gradient = weights * ((beside - value) / _DIFFERENCE @ tangents)
            last.x = x
        return last.gradient

    def view(self, x: Unknowns, linear: Linearisation) -> View[PeriodicOrbit]:
        view = self.base.view(x, linear)
        view.noise = max(view.noise, _NOISE)
        return view

    def longest_step(self, node: Node[PeriodicOrbit]) -> float:
        return self.base.longest_step(node)

    def follows(self, node: Node[PeriodicOrbit], new: Node[PeriodicOrbit]) -> bool:
        return self.base.follows(node, new)

    def finished(self, node: Node[PeriodicOrbit]) -> Cause | None:
        return Cause.SHRUNK if node.solution.size < self.smallest else self.base.finished(node)

    def renew(self, node: Node[PeriodicOrbit]) -> Node[PeriodicOrbit]:
        base, x, tangent = self.base.remeshed(node)
        # Each use of `replace` makes a problem that has no gradient in memory.
        fresh = None if tangent is None else correct(dataclasses.replace(self, base=base), x, tangent)
        return fresh or dataclasses.replace(node, problem=dataclasses.replace(self, base=base))

    def hop(self, node: Node[PeriodicOrbit]) -> Node[PeriodicOrbit] | None:
        """Where the condition changes sign on a small circle round the node.

        A multiplier moves like a square root as a cycle starts to touch a switch, and the curve has a corner there.
        """
        largest = min(_LONGEST_HOP, self.longest_step(node))
        middle = min(largest / 3, _HOP_SHARE_OF_SIZE * node.solution.size)
        for radius, sharpest in zip((largest, middle, middle / 3), _SHARPEST_TURNS, strict=True):
            # SciPy raises a ValueError at a value that is not a number.
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                return self._on_circle(node, radius, sharpest)
        return None

    def _on_circle(self, node: Node[PeriodicOrbit], radius: float, sharpest: float) -> Node[PeriodicOrbit]:
        weights = self.weights(node.x)
        tangents = self.project(node.x).tangents
        along_first, along_second = tangents @ (weights * node.tangent)
        ahead = np.arctan2(along_second, along_first)

        @functools.cache
        def landing(angle: float) -> _Landing:
            direction = np.array([np.cos(ahead + angle), np.sin(ahead + angle)]) @ tangents
            return self._land(node.x + radius * direction / weights, weights)

        def condition(angle: float) -> float:
            return landing(angle).condition

        for (near, far), side in itertools.product(itertools.pairwise(_ANGLES), (1, -1)):
            if far <= sharpest and condition(side * near) * condition(side * far) < 0:
                x, linear, _ = landing(scipy.optimize.brentq(condition, side * near, side * far, xtol=_ANGLE_ACCURACY))
                return Node(self, x, self.unit(x, x - node.x), linear, self.view(x, linear))
        raise EvaluationFailure

    def _land(self, guess: Unknowns, weights: Unknowns) -> _Landing:
        """The cycle nearest to `guess`, whether or not it meets the condition."""

        def towards_surface(now: NewtonState[Linearisation | None]) -> Correction[Linearisation | None]:
            step, _, linear = self.project(np.asarray(now.x))
            return Correction(step, np.abs(weights * step).max(), linear)

        end = newton(towards_surface, guess, Policy(self.tolerance, _MOST_PROJECTIONS), None)
        if not end.converged or end.detail is None:
            raise EvaluationFailure
        x = np.asarray(end.x)
        return _Landing(x, end.detail, self.condition(x))


class MultiplierCurve(CycleCurve):
    """A multiplier lies on the unit circle, at the place that the `kind` says."""

    def condition(self, x: Unknowns) -> float:
        return float(multiplier_condition(self.kind, self.base.shoot(self.base.unpack(x))))

    def critical(self, multipliers: Multipliers) -> list[int]:
        """Which multipliers lie on the unit circle all along the curve."""
        return [int(np.abs(multiplier_gaps(self.kind, multipliers)).argmin())]

    def view(self, x: Unknowns, linear: Linearisation) -> View[PeriodicOrbit]:
        view = super().view(x, linear)
        others = np.delete(view.solution.resident_growth, self.critical(view.solution.multipliers))
        view.tests = {label: value for label, value in view.tests.items() if label.cause != Cause.MULTIPLIER}
        view.tests |= labelled(Cause.MULTIPLIER, others)
        return view

    def finished(self, node: Node[PeriodicOrbit]) -> Cause | None:
        orbit = node.solution.orbit
        if self.base.lengthening(node.x, node.tangent) > 0:
            saddles = saddles_of(self.family, self.face, node.position, orbit)
            if any(saddle.face == self.face and saddle.gap < _ON_SADDLE for saddle in saddles):
                return Cause.ENDLESS
        return super().finished(node)


class FoldOfCyclesCurve(MultiplierCurve):
    kind = Kind.FOLD_OF_CYCLES


class PeriodDoublingCurve(MultiplierCurve):
    kind = Kind.PERIOD_DOUBLING


class TorusCurve(MultiplierCurve):
    """The product of two multipliers is 1.

    That also holds where they are real, and nothing bifurcates. So the curve ends where they meet at 1 or at -1, on a
    curve of folds of cycles or of period doubling.
    """

    kind = Kind.TORUS

    def condition(self, x: Unknowns) -> float:
        multipliers = np.asarray(self.base.normal_maps(self.base.shoot(self.base.unpack(x))).multipliers())
        return _excess_of_product(multipliers[self.critical(multipliers)])

    def critical(self, multipliers: Multipliers) -> list[int]:
        return min(real_pairs(multipliers), key=lambda pair: abs(_excess_of_product(multipliers[pair])))

    def view(self, x: Unknowns, linear: Linearisation) -> View[PeriodicOrbit]:
        view = super().view(x, linear)
        multipliers = view.solution.multipliers
        cosine = multipliers[self.critical(multipliers)].mean().real
        # With a symmetry the two pass through each other and stay complex, which noise must not turn into an end.
        view.walls[_RESONANCE] = 1 - cosine**2 + _NOISE
        return view


def _excess_of_product(pair: Multipliers) -> float:
    """A bounded number that is zero where the product is 1."""
    product = pair.prod().real
    return float((product - 1) / (abs(product) + 1))


class TranscriticalOfCyclesCurve(CycleCurve):
    """The mean growth of the absent population `which` is zero."""

    kind = Kind.TRANSCRITICAL_OF_CYCLES

    def condition(self, x: Unknowns) -> float:
        return float(self.base.lap(x).invasion[self.face.index(self.which)])

    def view(self, x: Unknowns, linear: Linearisation) -> View[PeriodicOrbit]:
        view = super().view(x, linear)
        del view.tests[Label(Cause.INVASION, self.which)]
        return view


@dataclasses.dataclass(frozen=True)
class HomoclinicCurve(CycleCurve):
    """Homoclinic orbits are followed as cycles of a long `period`, which approach them exponentially as that grows."""

    period: float = dataclasses.field(kw_only=True)
    heteroclinic: bool = dataclasses.field(kw_only=True)

    kind = Kind.HOMOCLINIC
    # The period is a choice, so only the position is compared.
    compared = slice(-2, None)

    def condition(self, x: Unknowns) -> float:
        return float(np.log(self.base.unpack(x).durations.sum() / self.period))

    def view(self, x: Unknowns, linear: Linearisation) -> View[PeriodicOrbit]:
        view = super().view(x, linear)
        saddles = saddles_of(self.family, self.face, self.base.unpack(x).position, view.solution.orbit)
        same_loop = saddles and (len(saddles) > 1) == self.heteroclinic
        view.walls[Label(Cause.NO_SADDLE)] = 1.0 if same_loop and self._drift(x, linear) < _MOST_DRIFT else -1.0
        if same_loop and not self.heteroclinic and saddles[0].face == self.face:
            view.tests |= self._tests_at(saddles[0], self.base.unpack(x).position)
        return view

    def _tests_at(self, saddle: Saddle, position: Position) -> dict[Label, float]:
        """A loop spends all its time at its saddle, which so decides its stability and who can invade it.

        The cycle's own multipliers and invasion rates err by one over its period.
        """
        spectrum = Spectrum.of(self.family, self.face, self.family.examine(self.face, position, saddle.u))
        leading = spectrum.eigenvalues.real[:2]
        # The saddle quantity stands for the leading multiplier, and the others lie inside it.
        growth = np.full(len(spectrum.eigenvalues) - 1, -1.0)
        growth[0] = leading.sum() / np.abs(leading).sum()
        return labelled(Cause.MULTIPLIER, growth) | labelled(Cause.INVASION, spectrum.invasion, self.face)

    def _drift(self, x: Unknowns, linear: Linearisation) -> float:
        """How far the curve would move in the plane if the period grew by a factor of e, to first order."""
        weights = self.weights(x)
        equations = len(x) - 2
        tangents = np.linalg.qr((linear.jacobian[:equations] / weights).T, mode="complete").Q[:, equations:].T / weights
        lengthening = np.array([self.base.lengthening(x, tangent) for tangent in tangents])
        return float(1 / np.linalg.norm(np.linalg.solve(tangents[:, -2:], lengthening)))

    def renew(self, node: Node[PeriodicOrbit]) -> Node[PeriodicOrbit]:
        first = node
        for _ in range(_MOST_RETIMINGS):
            assert isinstance(node.problem, HomoclinicCurve)
            if (retimed := node.problem._retimed(node)) is None:
                break
            node = retimed
        return super().renew(node) if node is first else node

    def _retimed(self, node: Node[PeriodicOrbit]) -> Node[PeriodicOrbit] | None:
        """The orbit with a shorter stay at its saddles if it comes too close to resolve, or with a longer one."""
        orbit = node.solution.orbit
        if not (saddles := saddles_of(self.family, self.face, node.position, orbit)):
            return None
        drift = self._drift(node.x, node.linear)
        least, most = _DRIFTS
        narrow, wide = _GAPS
        if (drift > most or saddles[-1].gap > wide) and self.period < _LONGEST_PERIOD:
            factor = 1 + _RETIMING
        elif drift < least and saddles[-1].gap < narrow:
            factor = 1 - _RETIMING
        else:
            return None
        _, nodes, durations = self.base.unpack(node.x)
        distances = np.abs(nodes - orbit.u[saddles[0].step])[:, self.family.resident(self.face)].max(axis=1)
        at_saddle = distances + np.roll(distances, -1) < _AT_SADDLE * node.solution.size
        if at_saddle.any() and saddles[0].face == self.face:
            durations = durations * np.where(at_saddle, factor, 1.0)
            period = durations.sum()
        else:
            # The troughs deepen with the stay, which is left to Newton's method.
            period = factor * self.period
        problem = dataclasses.replace(self, period=period)
        fresh = correct(problem, self.base.pack(node.position, nodes, durations), node.tangent, FROM_AFAR_BRIEFLY)
        if fresh is None or not fresh.within_walls:
            return None
        base, x, tangent = self.base.remeshed(fresh)
        remeshed = None if tangent is None else correct(dataclasses.replace(problem, base=base), x, tangent)
        return remeshed or fresh
