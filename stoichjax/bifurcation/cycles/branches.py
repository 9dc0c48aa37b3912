"""Follow all branches of cycles along one parameter.

A branch starts at a Hopf point or from a cycle that trial orbits find. Others branch off it, where an absent population
can just invade and where the period doubles.
"""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.arclength import follow, trace
from stoichjax.bifurcation.continuation.corrector import FROM_AFAR_BRIEFLY, correct
from stoichjax.bifurcation.continuation.path import Path
from stoichjax.bifurcation.continuation.problem import Cause, Label, Node, Signature, Unknowns
from stoichjax.bifurcation.cycles.periodic import SMALLEST, PeriodicOrbit
from stoichjax.bifurcation.cycles.problem import RAREST_PEAK, SEGMENTS, CycleProblem
from stoichjax.bifurcation.cycles.search import FEWEST_STATES, CycleSearch, Doubt, SearchEffort, may_cycle
from stoichjax.bifurcation.cycles.stiffness import is_stiff_beside
from stoichjax.bifurcation.equilibria.branches import INVADER_HEAD_START
from stoichjax.bifurcation.equilibria.normal_forms import NormalForm
from stoichjax.bifurcation.equilibria.roots import Root, find_roots_from
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.family import Face, FaceCoordinates, ModelFamily

# Caps on effort, which the diagram reports when they are reached. Each doubling also doubles the mesh, and a cascade of
# them has no end.
_MOST_NODES = 400
_MOST_BRANCHES = 24
_MOST_DOUBLINGS = 2
# All the work of one diagram, in integration steps along the cycles of its branches. It takes a few minutes, and
# is counted and not timed so that every machine gives the same diagram. A try of a step along a branch also has a fixed
# cost, and a step of a trial orbit, which needs no sensitivities and no iteration, is cheap. An implicit one is not.
_MOST_WORK = 4e6
_WORK_OF_TRY = 500
_WORK_OF_TRIAL_STEP = 0.2
_WORK_OF_IMPLICIT_STEP = 10
# A branch that grows out of a degenerate cycle is started at the first of these sizes that converges. A smaller one
# suits a strong nonlinearity or a switch nearby, and a larger one is better conditioned.
_FIRST_SIZES = (1.5 * SMALLEST, 0.6 * SMALLEST, 5 * SMALLEST)
# A solved cycle lies on a branch if its signature is this near to it. A trial lap is rougher, and gets more room.
_CYCLE_ON_BRANCH = 3e-3
_LAP_ON_BRANCH = 0.02
# A branch stops short of the point that it shrinks into. It is within these of its position, and of its period.
_SHORT_IN_POSITION = 5e-3
_SHORT_IN_PERIOD = 0.02
# A multiplier on the unit circle that is this near to -1 doubles the period.
_NEAR_MINUS_ONE = 0.05


class Unfollowed(enum.Enum):
    """Why a branch was not followed. A name, in lower case, is the code of the note that says so."""

    HOPF_CYCLES_FAILED = "Newton's method did not converge on the cycles of the Hopf point"
    DOUBLED_CYCLES_FAILED = "Newton's method did not converge on the doubled cycles"
    INVADED_CYCLES_FAILED = "Newton's method did not converge on the cycles with the invader"
    CYCLE_NOT_CONTINUED = "a cycle was found but could not be continued"
    NEUTRAL_CYCLES = "a cycle has a multiplier that cannot be told from 1, as if such cycles filled a region"
    TOO_MANY_DOUBLINGS = f"period doubling is followed only {_MOST_DOUBLINGS} times over"
    TOO_MANY_CYCLE_BRANCHES = f"only {_MOST_BRANCHES} branches of cycles are followed"
    TOO_MUCH_WORK = "the search for cycles reached our limit on its total work, so cycles may be missing anywhere"


class CycleBranches:
    """The branches of cycles of a family with one axis. `snics` are the folds of `equilibria` that lie on a cycle."""

    def __init__(
        self, family: ModelFamily, equilibria: Sequence[Path[SteadyState]], snics: Sequence[Node[SteadyState]]
    ) -> None:
        self.paths: list[Path[PeriodicOrbit]] = []
        self.unfollowed: dict[Unfollowed, float] = {}
        """For each reason, the first position at which a branch should begin but was not followed."""
        self.doubts: dict[Doubt, tuple[Face, float]] = {}
        """For each doubt that trial orbits left, the first face and position at which they did."""
        self._family = family
        self._equilibria = equilibria
        self._snics = snics
        self._work = 0.0

    def from_hopf(self, hopf: Node[SteadyState]) -> None:
        """Follow the cycles that grow out of a Hopf point."""
        problem = self._problem(hopf.face, hopf.solution.local.u)
        centre, outward = newborn_cycle(problem, hopf)
        period = problem.unpack(centre).durations.sum()
        if not self._ends_near(hopf.face, hopf.position[0], period):
            stiff = is_stiff_beside(self._family, hopf.face, hopf.position, problem.u, period)
            self._grow(dataclasses.replace(problem, stiff=stiff), centre, outward, Unfollowed.HOPF_CYCLES_FAILED)

    def from_trials(self, position: float, effort: SearchEffort) -> None:
        """Follow every cycle that trial orbits find at `position`."""
        if not 0 < position < SPAN:
            return
        family = self._family
        place = np.array([position])
        for face in family.faces:
            if not self._may_go_on(position):
                return
            if len(family.resident(face)) < FEWEST_STATES:
                continue
            equilibria = [family.examine(face, place, root.u) for root in self._roots_on(face, position)]
            if not may_cycle(family, face, equilibria):
                continue
            known = functools.partial(self._lap_known, face)
            search = CycleSearch(self._problem(face, equilibria[0].u), place, known)
            search.search(equilibria, effort)
            self._work += _WORK_OF_TRIAL_STEP * search.steps
            for doubt in search.doubts:
                self.doubts.setdefault(doubt, (face, position))
            for node in search.found:
                self._from_cycle(node)

    def _roots_on(self, face: Face, position: float) -> list[Root]:
        """The equilibria that trials begin around, from the steps of their branches that pass `position`."""
        steps = (step for path in self._equilibria if path.face == face for step in itertools.pairwise(path.nodes))
        passing = (step for step in steps if (step[0].position[0] < position) != (step[1].position[0] < position))
        guesses = [node.solution.local.u for step in passing for node in step]
        return find_roots_from(self._family, [face], [position], guesses) if guesses else []

    def _from_cycle(self, node: Node[PeriodicOrbit]) -> None:
        if self._known(node.face, node.view.signature) or not self._may_go_on(node.position[0]):
            return
        along_axis = np.eye(len(node.x))[-1]
        if len(self.paths) >= _MOST_BRANCHES:
            self._give_up(Unfollowed.TOO_MANY_CYCLE_BRANCHES, node.position[0])
        elif node.solution.neutral:
            self._give_up(Unfollowed.NEUTRAL_CYCLES, node.position[0])
        elif (seed := correct(node.problem, node.x, along_axis)) is None:
            self._give_up(Unfollowed.CYCLE_NOT_CONTINUED, node.position[0])
        else:
            self._add(trace(seed, _MOST_NODES, self._affords))

    def _from_invasion(self, node: Node[PeriodicOrbit], invader: int) -> None:
        """Follow the cycles in which the population that can just invade at `node` is present."""
        face = tuple(i for i in node.face if i != invader)
        orbit = node.solution.orbit
        problem, x = self._problem(face, orbit.u[0]).on_orbit(orbit, node.position, len(node.solution.durations))
        problem = dataclasses.replace(problem, stiff=_is_stiff(node))
        _, nodes, durations = problem.unpack(x)
        # The orbit holds the invader's accumulated growth, which is its logarithm up to a constant.
        nodes[:, invader] += RAREST_PEAK + INVADER_HEAD_START - orbit.u[:, invader].max()
        more_invaders = np.zeros_like(nodes)
        more_invaders[:, invader] = 1.0
        guess = problem.pack(node.position, nodes, durations)
        seed = correct(problem, guess, problem.direction(more_invaders), FROM_AFAR_BRIEFLY)
        if seed is None:
            self._give_up(Unfollowed.INVADED_CYCLES_FAILED, node.position[0])
        elif _clear_of_walls(seed) and not self._known(face, seed.view.signature):
            self._add(trace(seed, _MOST_NODES, self._affords))

    def _from_doubling(self, node: Node[PeriodicOrbit]) -> None:
        """Follow the doubled cycles. They begin as two laps, moved opposite ways along the critical mode."""
        cycle = node.solution
        if self._ends_near(node.face, node.position[0], 2 * cycle.durations.sum()):
            return
        if len(cycle.durations) >= SEGMENTS * 2**_MOST_DOUBLINGS:
            self._give_up(Unfollowed.TOO_MANY_DOUBLINGS, node.position[0])
            return
        multipliers, vectors = np.linalg.eig(cycle.normal_maps.monodromy())
        vector = vectors[:, np.abs(multipliers + 1).argmin()].real
        nodes = cycle.orbit.at(cycle.node_times)
        moves = np.zeros_like(nodes)
        for move, basis, onwards in zip(moves, cycle.normal_maps.bases, cycle.normal_maps.maps, strict=True):
            move[self._family.resident(node.face)] = basis @ vector
            vector = onwards @ vector
        problem = dataclasses.replace(self._problem(node.face, nodes[0]), stiff=_is_stiff(node))
        centre = problem.pack(node.position, np.vstack([nodes, nodes]), np.tile(cycle.durations, 2))
        outward = problem.direction(np.vstack([moves, -moves]) / np.abs(moves).max())
        self._grow(problem, centre, outward, Unfollowed.DOUBLED_CYCLES_FAILED)

    def _grow(self, problem: CycleProblem, centre: Unknowns, outward: Unknowns, failure: Unfollowed) -> None:
        """Follow the branch that grows out of the degenerate cycle at `centre`."""
        if not self._may_go_on(centre[-1]):
            return
        for size in _FIRST_SIZES:
            if (first := correct(problem, centre + size * outward, outward, FROM_AFAR_BRIEFLY)) is not None:
                if _clear_of_walls(first):
                    nodes, end = follow(first, _MOST_NODES, self._affords)
                    self._add(Path(nodes, (Label(Cause.SHRUNK), end)))
                return
        self._give_up(failure, centre[-1])

    def _add(self, path: Path[PeriodicOrbit]) -> None:
        """Keep a branch, and follow those that branch off it."""
        self.paths.append(path)
        for node, (cause, which) in path.events():
            if cause not in (Cause.INVASION, Cause.MULTIPLIER):
                continue
            if len(self.paths) >= _MOST_BRANCHES:
                self._give_up(Unfollowed.TOO_MANY_CYCLE_BRANCHES, node.position[0])
            elif not self._may_go_on(node.position[0]):
                return
            elif cause == Cause.INVASION:
                self._from_invasion(node, which)
            elif abs(node.solution.multipliers[which] + 1) < _NEAR_MINUS_ONE:
                self._from_doubling(node)

    def _affords(self, node: Node[PeriodicOrbit]) -> bool:
        """Whether a step from `node` may be tried, whose work is then counted."""
        self._work += _WORK_OF_TRY + len(node.solution.orbit.t) * (_WORK_OF_IMPLICIT_STEP if _is_stiff(node) else 1)
        return self._may_go_on(node.position[0])

    def _may_go_on(self, position: float) -> bool:
        if self._work >= _MOST_WORK:
            self._give_up(Unfollowed.TOO_MUCH_WORK, position)
        return self._work < _MOST_WORK

    def _give_up(self, reason: Unfollowed, position: float) -> None:
        self.unfollowed.setdefault(reason, position)

    def _problem(self, face: Face, u: FaceCoordinates) -> CycleProblem:
        return CycleProblem(self._family, face, u, folds=tuple(fold for fold in self._snics if fold.face == face))

    def _known(self, face: Face, signature: Signature) -> bool:
        return any(path.has(face, signature, _CYCLE_ON_BRANCH) for path in self.paths)

    def _lap_known(self, face: Face, signature: Signature) -> bool:
        return any(path.holds(face, signature, _LAP_ON_BRANCH) for path in self.paths)

    def _ends_near(self, face: Face, position: float, period: float) -> bool:
        """Whether a branch has already shrunk into this point."""
        return any(
            abs(tip.position[0] - position) < _SHORT_IN_POSITION
            and abs(tip.solution.period / period - 1) < _SHORT_IN_PERIOD
            for path in self.paths
            for tip, end in path.tips()
            if path.face == face and end.cause == Cause.SHRUNK
        )


def newborn_cycle(problem: CycleProblem, hopf: Node[SteadyState]) -> tuple[Unknowns, Unknowns]:
    """The cycle of size zero at a Hopf point, and the direction in which it grows: an ellipse in the critical plane."""
    mode = NormalForm.at(hopf).mode(oscillating=True)
    period = 2 * np.pi / mode.eigenvalue.imag
    u = hopf.solution.local.u
    phases = np.exp(2j * np.pi * np.arange(SEGMENTS) / SEGMENTS)
    ellipse = np.zeros((SEGMENTS, len(u)))
    ellipse[:, hopf.family.resident(hopf.face)] = np.outer(phases, mode.right).real
    centre = problem.pack(hopf.position, np.tile(u, (SEGMENTS, 1)), np.full(SEGMENTS, period / SEGMENTS))
    return centre, problem.direction(ellipse)


def _is_stiff(node: Node[PeriodicOrbit]) -> bool:
    return isinstance(node.problem, CycleProblem) and node.problem.stiff


def _clear_of_walls(node: Node[PeriodicOrbit]) -> bool:
    return min(node.view.walls.values()) > 0
