"""Follow all branches of cycles along one parameter."""

import functools
from collections.abc import Sequence

import numpy as np

from stoichjax.bifurcation.continuation.arclength import Node, Path, correct, follow, trace
from stoichjax.bifurcation.cycles.flow import SEGMENTS
from stoichjax.bifurcation.cycles.search import CycleSearch, may_cycle
from stoichjax.bifurcation.cycles.shooting import MULTIPLIER, RAREST_PEAK, SHRUNK, SMALLEST, CycleProblem, mesh_of
from stoichjax.bifurcation.diagram.local_forms import critical_mode
from stoichjax.bifurcation.equilibria.branches import INVASION
from stoichjax.bifurcation.equilibria.search import find_roots
from stoichjax.bifurcation.system import SPAN, Face, System

_MOST_NODES = 400
_MOST_BRANCHES = 24
_MOST_DOUBLINGS = 2


class CycleBranches:
    """The branches of cycles of a system with one axis."""

    def __init__(self, system: System, snics: Sequence[Node]) -> None:
        self.system = system
        self.snics = snics
        self.paths: list[Path] = []
        self.unstarted: list[tuple[float, str]] = []
        """Where a branch should begin but was not followed, and why."""
        self.unsettled: list[float] = []
        """Where a trial orbit reached neither an equilibrium nor a cycle."""

    def _problem(self, face: Face, u: np.ndarray) -> CycleProblem:
        folds = [(node.position[0], node.view.detail.local.u) for node in self.snics if node.problem.face == face]
        return CycleProblem(self.system, face, u, folds=tuple(folds))

    def _known(self, face: Face, place: np.ndarray, tolerance: float = 3e-3) -> bool:
        return any(path.holds(face, place, tolerance) for path in self.paths)

    def _ends_near(self, face: Face, position: float, period: float) -> bool:
        """Whether a branch has already shrunk into this point."""
        return any(
            end == SHRUNK and abs(tip.position[0] - position) < 5e-3 and abs(tip.view.detail.period / period - 1) < 0.02
            for path in self.paths
            if path.face == face
            for tip, end in path.tips()
        )

    def from_hopf(self, hopf: Node) -> None:
        face, rest = hopf.problem.face, hopf.view.detail
        value, vector, _ = critical_mode(hopf, turning=True)
        if self._ends_near(face, hopf.position[0], period := 2 * np.pi / value.imag):
            return
        problem = self._problem(face, rest.local.u)
        ellipse = np.zeros((SEGMENTS, len(rest.local.u)))
        ellipse[:, self.system.resident(face)] = np.outer(
            np.exp(2j * np.pi * np.arange(SEGMENTS) / SEGMENTS), vector
        ).real
        outward = problem.pack([0.0], ellipse, np.ones(SEGMENTS))
        centre = problem.pack(hopf.position, 0 * ellipse + rest.local.u, np.full(SEGMENTS, period / SEGMENTS))
        self._start(problem, centre, outward, "Hopf point")

    def _start(self, problem: CycleProblem, centre: np.ndarray, outward: np.ndarray, origin: str) -> None:
        """Follow the branch that grows out of a degenerate cycle."""
        for size in (1.5 * SMALLEST, 0.6 * SMALLEST, 5 * SMALLEST):
            if (first := correct(problem, centre + size * outward, outward, 12)) is not None:
                if min(first.view.walls.values()) > 0:
                    nodes, end = follow(first, _MOST_NODES)
                    self._add(Path(nodes, (SHRUNK, end)))
                return
        self.unstarted.append((centre[-1], f"the cycles of the {origin} did not converge"))

    def _add(self, path: Path) -> None:
        self.paths.append(path)
        for node in path.nodes:
            sort, index = node.event or ("", 0)
            if len(self.paths) >= _MOST_BRANCHES and sort in (INVASION, MULTIPLIER):
                self.unstarted.append((node.position[0], f"there are more than {_MOST_BRANCHES} branches of cycles"))
            elif sort == INVASION:
                self._invade(node, index)
            elif sort == MULTIPLIER and abs(node.view.detail.multipliers[index] + 1) < 0.05:
                self._double(node)

    def _invade(self, node: Node, index: int) -> None:
        """Follow the cycles in which the population that can just invade at `node` is present."""
        face = tuple(i for i in node.problem.face if i != index)
        orbit = node.view.detail.orbit
        problem, x, _ = self._problem(face, orbit.u[0]).on(orbit, node.position, len(mesh_of(node)))
        _, nodes, durations = problem.unpack(x)
        nodes[:, index] += RAREST_PEAK + 2 - orbit.u[:, index].max()
        upward = problem.pack([0.0], 0 * nodes + (np.arange(nodes.shape[1]) == index), np.ones(len(nodes)))
        seed = correct(problem, problem.pack(node.position, nodes, durations), upward, 12)
        if seed is None:
            self.unstarted.append((node.position[0], "the cycles with the invader did not converge"))
        elif min(seed.view.walls.values()) > 0 and not self._known(face, seed.view.signature):
            self._add(trace(seed, _MOST_NODES))

    def _double(self, node: Node) -> None:
        position, mesh = node.position, mesh_of(node)
        durations, nodes = mesh[:, 0], mesh[:, 1:]
        if self._ends_near(node.problem.face, position[0], 2 * durations.sum()):
            return
        if len(nodes) >= SEGMENTS * 2**_MOST_DOUBLINGS:
            self.unstarted.append((position[0], f"period doubling is followed only {_MOST_DOUBLINGS} times over"))
            return
        bases, maps = node.linear.extra.normal_maps()
        values, vectors = np.linalg.eig(np.linalg.multi_dot(maps[::-1]))
        vector, moves = vectors[:, np.abs(values + 1).argmin()].real, np.zeros_like(nodes)
        for i, (basis, normal_map) in enumerate(zip(bases, maps, strict=True)):
            moves[i, self.system.resident(node.problem.face)], vector = basis @ vector, normal_map @ vector
        problem = self._problem(node.problem.face, nodes[0])
        outward = problem.pack([0.0], np.vstack([moves, -moves]) / np.abs(moves).max(), np.ones(2 * len(nodes)))
        centre = problem.pack(position, np.vstack([nodes, nodes]), np.tile(durations, 2))
        self._start(problem, centre, outward, "period doubling")

    def from_trials(self, position: float, rungs: Sequence[float], scattered: int) -> None:
        """Follow every cycle that trial orbits find at `position`."""
        if not 0 < position < SPAN:
            return
        system, place = self.system, np.array([position])
        roots = [root for root in find_roots(system, [place], 12) if root.real]
        for face in system.faces:
            equilibria = [system.examine(face, place, root.u) for root in roots if root.face == face]
            if not may_cycle(system, face, equilibria):
                continue
            search = CycleSearch(
                self._problem(face, equilibria[0].u), place, functools.partial(self._known, face, tolerance=0.02)
            )
            search.search(equilibria, scattered=scattered, rungs=rungs)
            if search.unsettled:
                self.unsettled.append(position)
            for node in search.found:
                self._from_cycle(node)

    def _from_cycle(self, node: Node) -> None:
        if self._known(node.problem.face, node.view.signature):
            return
        if len(self.paths) >= _MOST_BRANCHES:
            self.unstarted.append((node.position[0], f"there are more than {_MOST_BRANCHES} branches of cycles"))
        elif abs(node.view.detail.growth[0]) < 1e-6:
            self.unstarted.append((node.position[0], "the cycles are neutral, and fill a region instead of a branch"))
        elif (seed := correct(node.problem, node.x, np.eye(len(node.x))[-1])) is None:
            self.unstarted.append((node.position[0], "a cycle was found but could not be continued"))
        else:
            self._add(trace(seed, _MOST_NODES))
