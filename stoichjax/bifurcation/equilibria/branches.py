"""Follow all branches of equilibria along one parameter, through the kinks."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from stoichjax.bifurcation.continuation.arclength import (
    Linear,
    Node,
    Path,
    Problem,
    View,
    correct,
    start_at,
    trace,
    typical,
)
from stoichjax.bifurcation.equilibria.search import RAREST, Root, Spectrum, find_roots, unbalanced_faces
from stoichjax.bifurcation.system import SPAN, Face, Local, System

SWITCH, EXTINCT, REGION, UNBOUNDED, EIGENVALUE, INVASION = (
    "switch", "extinct", "region", "unbounded", "eigenvalue", "invasion",
)  # fmt: skip
_MOST_NODES = 4000
_MOST_BRANCHES = 400


class Rest(NamedTuple):
    """The detail of an equilibrium's node."""

    local: Local
    spectrum: Spectrum
    sides: np.ndarray


@dataclasses.dataclass(frozen=True)
class EquilibriumProblem(Problem):
    """The equilibria of one face, on fixed sides. `u` supplies the first guess of the transverse states."""

    system: System
    face: Face
    sides: np.ndarray
    u: np.ndarray
    rarest: float = RAREST

    def pack(self, position: Any) -> np.ndarray:
        return np.concatenate([self.u[self.system.resident(self.face)], position])

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner, u = self.system.resident(self.face), self.u.copy()
        u[inner] = x[: len(inner)]
        return x[len(inner) :], u

    def linearise(self, x: np.ndarray) -> Linear:
        inner = self.system.resident(self.face)
        columns = self.system.linearise(self.face, *self.unpack(x), self.sides)[inner]
        along = len(self.u) + np.arange(len(self.system.axes))
        return Linear(columns[:, 0], columns[:, 1 + np.concatenate([inner, along])])

    def view(self, x: np.ndarray, linear: Linear) -> View:
        system = self.system
        local = system.examine(self.face, *self.unpack(x), self.sides)
        spectrum = Spectrum.of(system, self.face, local)
        tests: dict = {(EIGENVALUE, i): value for i, value in enumerate(spectrum.eigenvalues.real)}
        tests |= {(INVASION, i): value for i, value in zip(self.face, spectrum.invasion, strict=True)}
        # A smoothed or held switch is watched too, so that branches are coloured by the side that limits.
        walls: dict = {(SWITCH, i): value for i, value in enumerate(np.where(self.sides, -1, 1) * local.margins)}
        walls |= {(REGION, i): value + 1e-10 for i, value in enumerate(local.clearance)}
        inner = system.resident(self.face)
        walls |= {(EXTINCT, i): local.u[i] - self.rarest for i in inner[system.roles.population[inner]].tolist()}
        walls[UNBOUNDED, 0] = 40 - np.abs(local.u[inner]).max(initial=0.0)
        return View(tests, walls, x, spectrum.noise, Rest(local, spectrum, self.sides))

    def weights(self, x: np.ndarray) -> np.ndarray:
        position, u = self.unpack(x)
        return np.concatenate([self.system.weights(self.face, u), np.ones(len(position))])

    def renew(self, node: Node) -> Node:
        return dataclasses.replace(node, problem=dataclasses.replace(self, u=node.view.detail.local.u))

    def flipped(self, node: Node, switches: list[int]) -> "EquilibriumProblem":
        sides = self.sides ^ np.isin(np.arange(len(self.sides)), switches)
        return dataclasses.replace(self, sides=sides, u=node.view.detail.local.u)

    def cross(self, node: Node, walls: list[Any]) -> Node | None:
        if any(sort != SWITCH for sort, _ in walls):
            return None
        return beyond_kink(node, self.flipped(node, [index for _, index in walls]))


def beyond_kink(node: Node, problem: Problem) -> Node | None:
    """`node` as a solution of the problem on the other side, heading on."""
    beyond = start_at(problem, node.x)
    if beyond is None:
        return None
    beyond.event = node.event
    return beyond if beyond.orientation == node.orientation else beyond.reversed()


def problem_at(system: System, face: Face, position: Any, u: np.ndarray) -> EquilibriumProblem:
    """The problem on the sides that hold at `u`."""
    local = system.examine(face, position, u)
    return EquilibriumProblem(system, face, local.margins < 0, local.u)


def _invader(node: Node) -> Node | None:
    """The start of the branch on which the population that can just invade at `node` is present."""
    old, index = node.problem, node.event[1]
    face = tuple(i for i in old.face if i != index)
    u = node.view.detail.local.u.copy()
    u[index] = RAREST + 2
    problem = EquilibriumProblem(old.system, face, node.view.detail.sides, u)
    direction = np.append(old.system.resident(face) == index, 0.0)
    return correct(problem, problem.pack(node.position), direction, 20)


class Branches:
    """All branches of equilibria of a system with one axis. A search that is not `thorough` uses fewer starts."""

    def __init__(self, system: System, thorough: bool) -> None:
        self.system = system
        self.paths: list[Path] = []
        self.lost: list[Root] = []
        """Equilibria that no branch could be started from."""
        # Many places with few starts each find small isolated loops. The places avoid round numbers.
        count, starts = (32, 16) if thorough else (8, 4)
        self._add_roots(find_roots(system, SPAN * (np.arange(count)[:, None] + 0.4871) / count, 4))
        searched: list[float] = []
        for _ in range(4):
            count = len(self.paths)
            places = [(a + b) / 2 for a, b in self.gaps() if not any(a < old < b for old in searched)]
            if places:
                self._add_roots(find_roots(system, np.array(places)[:, None], starts, 131 * len(searched)))
            searched += places
            if len(self.paths) == count:
                break
        for place in self.unbalanced():
            self._add_roots(find_roots(system, [[place]], 256, 5003))

    def gaps(self) -> list[tuple[float, float]]:
        """The stretches of the axis in which no branch has an event or an end."""
        marks = [node.position[0] for path in self.paths for piece in path.pieces() for node in (piece[0], piece[-1])]
        edges = np.unique([0.0, SPAN, *np.clip(marks, 0, SPAN)])
        return [(a, b) for a, b in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True) if b - a > 1e-5]

    def unbalanced(self) -> list[float]:
        """The middles of the stretches in which the branches break the index theorem."""
        pieces = [(path.face, piece) for path in self.paths for piece in path.pieces()]
        spans = [(face, sorted((p[0].position[0], p[-1].position[0])), typical(p)) for face, p in pieces]
        return [
            place
            for place in np.mean(self.gaps(), axis=1)
            if unbalanced_faces(
                self.system, [(face, node.view.detail.spectrum) for face, (a, b), node in spans if a < place < b]
            )
        ]

    def _known(self, face: Face, x: np.ndarray) -> bool:
        return any(path.holds(face, x) for path in self.paths)

    def _add_roots(self, roots: list[Root]) -> None:
        for root in roots:
            x = np.concatenate([root.u[self.system.resident(root.face)], root.position])
            if root.real and not self._known(root.face, x):
                seed = start_at(problem_at(self.system, root.face, root.position, root.u), x)
                if seed is None or np.any(np.abs(seed.view.detail.spectrum.eigenvalues) < seed.view.noise):
                    self.lost.append(root)
                else:
                    self._add(seed)

    def _add(self, seed: Node) -> None:
        if len(self.paths) >= _MOST_BRANCHES:
            self.lost.append(Root(seed.problem.face, seed.position, seed.view.detail.local.u, seed.x, True))
            return
        self.paths.append(path := trace(seed, _MOST_NODES))
        for node in path.nodes:
            if node.event is not None and node.event[0] == INVASION and (start := _invader(node)) is not None:
                inside = min(start.view.walls.values()) > -1e-9
                if inside and not self._known(start.problem.face, start.x):
                    self._add(start)
