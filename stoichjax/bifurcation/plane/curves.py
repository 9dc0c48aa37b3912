"""Curves of bifurcations in a plane: an equilibrium or a cycle, and one more equation that it meets."""

import contextlib
import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from scipy.optimize import brentq

from stoichjax.bifurcation.continuation.arclength import Linear, Node, Problem, View, correct, start_at, unit
from stoichjax.bifurcation.cycles.shooting import (
    MULTIPLIER,
    SHRUNK,
    SMALLEST,
    CycleProblem,
    distances,
    multiplier_condition,
    slowest,
)
from stoichjax.bifurcation.diagram.local_forms import lyapunov_coefficient, saddle_of
from stoichjax.bifurcation.equilibria.branches import EIGENVALUE, INVASION, SWITCH, EquilibriumProblem
from stoichjax.bifurcation.equilibria.search import Spectrum

BAUTIN, TAKENS, NO_SADDLE, OTHER_SIDE = "bautin", "bogdanov_takens", "no saddle", "other side"


@dataclasses.dataclass(frozen=True)
class CurveProblem(Problem):
    """`base` with `condition` = 0. `index` is the invading population or the switch, where the kind has one."""

    base: Any
    kind: str
    index: int = -1

    difference = 1e-5

    def __post_init__(self) -> None:
        object.__setattr__(self, "system", self.base.system)
        object.__setattr__(self, "face", self.base.face)

    def condition(self, x: np.ndarray) -> float:
        raise NotImplementedError

    def weights(self, x: np.ndarray) -> np.ndarray:
        return self.base.weights(x)

    def _slope(self, x: np.ndarray, value: float, plane: np.ndarray) -> np.ndarray:
        """The condition's gradient within the surface of the base's solutions, which is all that Newton needs."""
        weights = self.weights(x)
        slopes = [(self.condition(x + self.difference * move / weights) - value) / self.difference for move in plane]
        return weights * (np.array(slopes) @ plane)

    def _onto_base(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Linear]:
        """One Newton step straight towards the base's solutions, and the plane that is tangent to them."""
        linear, weights = self.base.linearise(x), self.weights(x)
        size = len(linear.residual)
        basis, triangle = np.linalg.qr((linear.jacobian / weights).T, mode="complete")
        step = basis[:, :size] @ np.linalg.solve(triangle[:size].T, linear.residual)
        if not np.abs(step).max() < 1:
            raise np.linalg.LinAlgError
        return x - step / weights, basis[:, size:].T, linear

    def linearise(self, x: np.ndarray) -> Linear:
        onto, plane, linear = self._onto_base(x)
        weights = self.weights(x)
        value = self.condition(onto)
        slope = self._slope(onto, value, plane)
        length = np.linalg.norm(slope / weights)
        if not length > 0:
            raise np.linalg.LinAlgError
        residual = np.append(linear.residual, (value + slope @ (x - onto)) / length)
        return Linear(residual, np.vstack([linear.jacobian, slope / length]), linear.extra)


def _critical_pair(eigenvalues: np.ndarray) -> list[int]:
    """The two eigenvalues whose sum is nearest to zero, for their size."""
    pairs = itertools.combinations(range(len(eigenvalues)), 2)
    return list(min(pairs, key=lambda pair: abs(eigenvalues[list(pair)].sum()) / np.abs(eigenvalues[list(pair)]).sum()))


@dataclasses.dataclass(frozen=True)
class EquilibriumCurve(CurveProblem):
    """A curve of kind transcritical, fold, hopf or switch."""

    base: EquilibriumProblem
    tolerance = 1e-9
    shortest_step = 1e-7

    def condition(self, x: np.ndarray) -> float:
        if self.kind in ("transcritical", SWITCH):
            local = self.system.examine(self.face, *self.base.unpack(x), self.base.sides)
            return float((local.margins if self.kind == SWITCH else local.invasion)[self.index])
        jacobian = self.base.linearise(x).jacobian[:, :-2]
        if self.kind == "fold":
            return float(np.linalg.det(jacobian))
        return float(np.prod([a + b for a, b in itertools.combinations(np.linalg.eigvals(jacobian), 2)]).real)

    def other_side(self, x: np.ndarray) -> Spectrum:
        sides = self.base.sides ^ (np.arange(len(self.base.sides)) == self.index)
        return Spectrum.of(self.system, self.face, self.system.examine(self.face, *self.base.unpack(x), sides))

    def view(self, x: np.ndarray, linear: Linear) -> View:
        """The base's view, less what is zero all along the curve."""
        view = self.base.view(x, linear)
        eigenvalues, critical = view.detail.spectrum.eigenvalues, []
        if self.kind == "transcritical":
            del view.tests[INVASION, self.index]
        elif self.kind == SWITCH:
            del view.walls[SWITCH, self.index]
            view.tests |= {(OTHER_SIDE, i): value for i, value in enumerate(self.other_side(x).eigenvalues.real)}
        elif self.kind == "fold":
            critical = [int(np.abs(eigenvalues).argmin())]
        else:
            critical = _critical_pair(eigenvalues)
            view.walls[TAKENS, 0] = squared = eigenvalues[critical].prod().real
            coefficient = lyapunov_coefficient(Node(self, x, 0 * x, linear, view)) if squared > 1e-9 else 0.0
            view.tests[BAUTIN, 0] = np.tanh(coefficient) if abs(coefficient) > 1e-7 else 0.0
        view.tests = {label: value for label, value in view.tests.items() if label[0] != EIGENVALUE}
        view.tests |= {(EIGENVALUE, i): value for i, value in enumerate(np.delete(eigenvalues, critical).real)}
        view.noise = max(view.noise, 1e-9)
        return view

    def renew(self, node: Node) -> Node:
        return dataclasses.replace(node, problem=dataclasses.replace(self, base=self.base.flipped(node, [])))

    def cross(self, node: Node, walls: list[Any]) -> Node | None:
        """Go on beyond a switch if the condition holds there too. A fold or Hopf curve ends at a true kink."""
        if any(sort != SWITCH for sort, _ in walls):
            return None
        problem = dataclasses.replace(self, base=self.base.flipped(node, [index for _, index in walls]))
        beyond = start_at(problem, node.x, iterations=3)
        if beyond is None or np.abs(self.weights(node.x) * (beyond.x - node.x)).max() > 1e-6:
            return None
        beyond.event = node.event
        ahead = problem.base.view(beyond.x + 1e-4 * beyond.tangent, beyond.linear).walls[walls[0]]
        return beyond if ahead > beyond.view.walls[walls[0]] else beyond.reversed()


@dataclasses.dataclass(frozen=True)
class CycleCurve(CurveProblem):
    """A curve of a bifurcation of cycles. Homoclinic orbits are followed as cycles of a long `period`."""

    base: CycleProblem
    period: float = 0.0
    smallest: float = 10 * SMALLEST
    """The size at which the curve ends. Conditions on multipliers degenerate faster than the cycle as it shrinks."""
    _last_slope: list = dataclasses.field(default_factory=list, init=False, compare=False)

    tolerance = 1e-5
    difference = 2e-4
    turn = 0.25
    shortest_step = 3e-3
    shortest_look = 3e-2

    def condition(self, x: np.ndarray) -> float:
        if self.kind == "homoclinic":
            return float(np.log(self.base.unpack(x)[2].sum() / self.period))
        if self.kind == "transcritical_of_cycles":
            return float(self.base.lap(x)[1][self.face.index(self.index)])
        return float(multiplier_condition(self.kind, self.base.linearise(x).extra.multipliers()))

    def _slope(self, x: np.ndarray, value: float, plane: np.ndarray) -> np.ndarray:
        """Each difference costs an integration, so the slope is kept through the iterations of a step."""
        if not self._last_slope or np.abs(self.weights(x) * (x - self._last_slope[0])).max() > 0.01:
            self._last_slope[:] = x, super()._slope(x, value, plane)
        return self._last_slope[1]

    def view(self, x: np.ndarray, linear: Linear) -> View:
        view = self.base.view(x, linear)
        multipliers = view.detail.multipliers
        growth = view.detail.growth[: len(multipliers)]
        if self.kind == "transcritical_of_cycles":
            del view.tests[INVASION, self.index]
        elif self.kind == "homoclinic":
            saddle = saddle_of(self.system, self.face, x[-2:], view.detail.orbit)
            view.walls[NO_SADDLE, 0] = -1.0 if saddle is None else 1.0
        else:
            critical = np.argsort(np.abs(distances(self.kind, multipliers)))[: 2 if self.kind == "torus" else 1]
            view.tests = {label: value for label, value in view.tests.items() if label[0] != MULTIPLIER}
            view.tests |= {(MULTIPLIER, i): value for i, value in enumerate(np.delete(growth, critical))}
        view.noise = max(view.noise, 1e-4)
        return view

    def longest_step(self, node: Node) -> float:
        return self.base.longest_step(node)

    def follows(self, node: Node, new: Node) -> bool:
        return self.base.follows(node, new)

    def renew(self, node: Node) -> Node:
        if self.kind == "homoclinic" and (retimed := self._retimed(node)) is not None:
            return retimed
        base, x, tangent = self.base.remeshed(node)
        problem = dataclasses.replace(self, base=base)
        fresh = None if tangent is None else correct(problem, x, tangent)
        return fresh or dataclasses.replace(node, problem=dataclasses.replace(problem))

    def _retimed(self, node: Node) -> Node | None:
        """The orbit with a shorter stay at the saddle if it comes closer than can be resolved, or with a longer one."""
        orbit = node.view.detail.orbit
        point, speed = slowest(self.system, self.face, orbit)
        if 1e-6 < speed < 1e-4 or self.period > 20_000:
            return None
        _, nodes, durations = self.base.unpack(node.x)
        distance = np.abs(nodes - point)[:, self.system.resident(self.face)].max(axis=1)
        resting = distance + np.roll(distance, -1) < 0.05 * node.view.detail.size
        durations = durations * np.where(resting, 0.8 if speed < 1e-5 else 1.2, 1.0)
        problem = dataclasses.replace(self, period=durations.sum())
        fresh = correct(problem, self.base.pack(node.position, nodes, durations), node.tangent, 12)
        if fresh is None or not resting.any():
            return None
        base, x, tangent = self.base.remeshed(fresh)
        return (None if tangent is None else correct(dataclasses.replace(problem, base=base), x, tangent)) or fresh

    def hop(self, node: Node) -> Node | None:
        """Where the condition changes sign on a small circle round the node.

        A multiplier moves like a square root as a cycle starts to touch a switch, and the curve has a corner there.
        """
        # The curve also crosses the circle behind the node, so a sharp turn is taken only on the smallest circle.
        longest = min(0.1, self.longest_step(node))
        middle = min(longest / 3, 0.1 * node.view.detail.size)
        for radius, sharpest in ((longest, 1.5), (middle, 2.0), (middle / 3, 2.8)):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError, StopIteration):
                return self._hop(node, radius, sharpest)
        return None

    def _hop(self, node: Node, radius: float, sharpest: float) -> Node:
        weights, plane = self.weights(node.x), self._onto_base(node.x)[1]
        heading = np.arctan2(*(plane @ (weights * node.tangent))[::-1])

        @functools.cache
        def landing(angle: float) -> tuple[float, np.ndarray, Linear]:
            x = node.x + radius * np.array([np.cos(heading + angle), np.sin(heading + angle)]) @ plane / weights
            for _ in range(7):
                old, (x, _, linear) = x, self._onto_base(x)
                if np.abs(weights * (x - old)).max() < self.tolerance:
                    return self.condition(x), x, linear
            raise np.linalg.LinAlgError

        angles = itertools.pairwise([0.0, 0.15, 0.5, 1.0, 1.5, 2.0, 2.4, 2.8])
        arcs = ((side * near, side * far) for near, far in angles if far <= sharpest for side in (1, -1))
        arc = next(arc for arc in arcs if landing(arc[0])[0] * landing(arc[1])[0] < 0)
        _, x, linear = landing(brentq(lambda angle: landing(angle)[0], *arc, xtol=1e-3))
        return Node(self, x, unit(self, x, x - node.x), linear, self.view(x, linear))

    def finished(self, node: Node) -> str | None:
        return SHRUNK if node.view.detail.size < self.smallest else self.base.finished(node)
