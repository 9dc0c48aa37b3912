"""Find and follow all bifurcation curves of a plane.

Cuts across the plane are diagrams along one parameter. Each of their points that lies on no known curve starts one.
Curves of cycles also start at the junctions where they are born.
"""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.arclength import trace
from stoichjax.bifurcation.continuation.corrector import FROM_AFAR_BRIEFLY, correct
from stoichjax.bifurcation.continuation.path import Path
from stoichjax.bifurcation.continuation.problem import LOOK_CLOSER, UNFINISHED, Cause, Label, Node, Signature, Unknowns
from stoichjax.bifurcation.cycles.connections import lies_on_cycle
from stoichjax.bifurcation.cycles.periodic import SMALLEST, PeriodicOrbit
from stoichjax.bifurcation.cycles.problem import CycleProblem
from stoichjax.bifurcation.diagram.cut import Cut
from stoichjax.bifurcation.diagram.points import Invariant, is_cycle, is_equilibrium
from stoichjax.bifurcation.equilibria.problem import EquilibriumProblem
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.family import ModelFamily
from stoichjax.bifurcation.kinds import BRANCH_POINTS, JunctionKind, Kind
from stoichjax.bifurcation.plane import cycle_curves, equilibrium_curves, placement
from stoichjax.bifurcation.plane.births import BORN_AT, first_cycle, is_birthplace
from stoichjax.bifurcation.plane.ends import REACH_OF_CYCLES, true_ends
from stoichjax.bifurcation.plane.folds import exact_snic_end, marked_folds, marked_folds_of_cycles
from stoichjax.bifurcation.plane.marks import SAME_PLACE, Mark, clear_of_edges, distance, marks
from stoichjax.bifurcation.plane.pieces import CurvePiece, pieces_of
from stoichjax.bifurcation.plane.placement import CutLine
from stoichjax.bifurcation.plane.problem import CurveProblem, curve_of
from stoichjax.bifurcation.records import Point
from stoichjax.core.placement import Threads
from stoichjax.core.setup import usable_cores
from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.results.notes import Note

# Caps on effort. Each round of cuts finds curves whose junctions call for further cuts.
_ROUNDS_OF_CUTS = 3
_MOST_CUTS = 60
_MOST_CURVES = 300
# About half the work of a cut is in Python, at which threads take turns, so more than two gain nothing.
_MOST_THREADS = 2

# A curve that starts from a very small cycle may go on down to this share of its size.
_SHARE_OF_FIRST_SIZE = 0.6
# Two loops differ if their maxima do so by more than this, in logarithms, which exceeds the longest step of a curve.
_OTHER_LOOP = 0.5

_FAILURES = UNFINISHED | {
    Cause.NO_SADDLE: "the cycles that stand for it no longer touch a saddle",
    Cause.ENDLESS: "its period keeps growing, and the junction that it runs into was not found",
}
_EQUILIBRIUM_CURVES: dict[str, type[equilibrium_curves.EquilibriumCurve]] = {
    Kind.TRANSCRITICAL: equilibrium_curves.TranscriticalCurve,
    Kind.FOLD: equilibrium_curves.FoldCurve,
    Kind.HOPF: equilibrium_curves.HopfCurve,
    Kind.NONSMOOTH_FOLD: equilibrium_curves.SwitchCurve,
    Kind.NONSMOOTH_HOPF: equilibrium_curves.SwitchCurve,
    Kind.SWITCH_CROSSING: equilibrium_curves.SwitchCurve,
}
_CYCLE_CURVES: dict[str, type[cycle_curves.CycleCurve]] = {
    Kind.TRANSCRITICAL_OF_CYCLES: cycle_curves.TranscriticalOfCyclesCurve,
    Kind.FOLD_OF_CYCLES: cycle_curves.FoldOfCyclesCurve,
    Kind.PERIOD_DOUBLING: cycle_curves.PeriodDoublingCurve,
    Kind.TORUS: cycle_curves.TorusCurve,
}


class CurveSearch:
    """All curves of a family with two axes."""

    def __init__(self, family: ModelFamily, *, cycles: bool) -> None:
        self.family = family
        self.paths: list[Path[Invariant]] = []
        self.true_ends: dict[Node[Invariant], Mark] = {}
        """For the tips of curves of cycles, the junction that they run into."""
        self._notes: dict[tuple[str, Hashable], Note] = {}
        self._cuts: list[CutLine] = []
        self._on_cycle = functools.cache(lies_on_cycle)

        self._cut_along(placement.FIRST_CUTS, cycles=False, thorough=True)
        for _ in range(_ROUNDS_OF_CUTS):
            between = placement.cuts_between_junctions(self.paths, self._cuts)
            self._cut_along(between[: _MOST_CUTS - len(self._cuts)], cycles=False, thorough=False)
        if cycles:
            self._add_curves_of_cycles()
        for path in self.paths:
            for tip, end in path.tips():
                self._account_for(tip, end)

    def _add_curves_of_cycles(self) -> None:
        further = placement.further_cuts_with_cycles(self.pieces())
        barren = []
        for birthplace in list(filter(is_birthplace, marks(self.paths))):
            if (seed := first_cycle(birthplace)) is None:
                barren.append(birthplace)
            elif not self._known(curve_of(seed), seed.view.signature):
                self._follow(seed)
        self._cut_along(placement.FIRST_CUTS_WITH_CYCLES, cycles=True, thorough=True)
        self._cut_along(further, cycles=True, thorough=False)
        for point, _, kind in list(marks(self.paths)):
            if kind == JunctionKind.BOGDANOV_TAKENS and clear_of_edges(point.position):
                self._seek_homoclinic_curve(point)
        self._refine_snic_ends()
        self.true_ends = true_ends(self.paths)
        for node, _, kind in barren:
            if kind != JunctionKind.ZERO_HOPF and not self._is_reached(node):
                self._not_started(BORN_AT[kind].kind, node.position)

    def _is_reached(self, junction: Node[Invariant]) -> bool:
        """Whether a curve of cycles ends there."""
        return any(distance(junction, end.node) < SAME_PLACE for end in true_ends(self.paths).values())

    def _seek_homoclinic_curve(self, takens: Node[Invariant]) -> None:
        """Every Bogdanov-Takens point has one, so it gets further cuts if the others have missed it."""
        for line in placement.cuts_beside_takens(takens, self.paths):
            if self._is_reached(takens):
                return
            self._cut_along([line], cycles=True, thorough=False)
        if not self._is_reached(takens):
            self._not_started(Kind.HOMOCLINIC, takens.position)

    def _refine_snic_ends(self) -> None:
        reached = [end.node for end in true_ends(self.paths).values() if end.kind == JunctionKind.SNIC_END]
        for path in self.paths:
            for i, (before, node) in enumerate(itertools.pairwise(path.nodes), 1):
                if node in reached and is_equilibrium(before) and is_equilibrium(node):
                    path.nodes[i] = exact_snic_end(before, node, self._on_cycle)

    @property
    def notes(self) -> list[Note]:
        return list(self._notes.values())

    def pieces(self) -> list[CurvePiece]:
        ends = {tip: mark.node for tip, mark in self.true_ends.items()}
        return [piece for path in self.paths for piece in pieces_of(path, self._on_cycle, ends)]

    def _note(self, note: Note, subject: Hashable = None) -> None:
        """Keep the first note of each code and subject. Many cuts run into the same trouble."""
        self._notes.setdefault((note.code, subject), note)

    def _at(self, position: Position) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.family.parameters(position).items())

    def _cut_along(self, lines: Sequence[CutLine], *, cycles: bool, thorough: bool) -> None:
        """Cuts do not depend on each other, and their points are taken in order, so threads change no result."""

        def cut(line: CutLine) -> Cut:
            return Cut(self.family.with_axis_held(*line), cycles=cycles, thorough=thorough, snic=cycles)

        pool = Threads(min(usable_cores(), _MOST_THREADS))
        try:
            for line, made in zip(lines, pool.map(cut, lines), strict=True):
                self._add_cut(line, made)
        finally:
            pool.shutdown(cancel_futures=True)

    def _add_cut(self, line: CutLine, cut: Cut) -> None:
        self._cuts.append(line)
        axis = self.family.axes[line.held]
        for note in cut.notes:
            self._note(note.reworded(f"On the cut {axis.name} = {axis.value(line.position):.6g}: {note}"))
        for point, node in cut.found:
            if point.kind in BRANCH_POINTS:
                self._note(Note("curves_not_followed", f"Curves of kind {point.kind} are not followed."), point.kind)
                continue
            problem = self._curve_through(point, node)
            if problem is not None and not self._known(problem, _in_plane(node.view.signature, line)):
                self._from_cut(problem, _in_plane(node.x, line), line)

    def _curve_through(self, point: Point, node: Node[Invariant]) -> CurveProblem[Invariant] | None:
        """The problem in the plane for a point of a cut. A smoothed or held switch has no curve."""
        # Curves differ by their invader or their switch, but not by the number of an eigenvalue or a multiplier.
        event = node.event
        which = event.which if event is not None and event.cause in (Cause.INVASION, Cause.SWITCH) else 0
        if is_cycle(node):
            return self._curve_of_cycles(point, which, node)
        assert is_equilibrium(node)
        return self._curve_of_equilibria(point.kind, which, node)

    def _curve_of_equilibria(self, kind: str, which: int, node: Node[SteadyState]) -> CurveProblem[SteadyState] | None:
        curve = _EQUILIBRIUM_CURVES[kind]
        if curve is equilibrium_curves.SwitchCurve and not self.family.kinks[which]:
            return None
        base = EquilibriumProblem(self.family, node.face, node.solution.sides, node.solution.local.u, rarest=LOG_RARE)
        return curve(base, which)

    def _curve_of_cycles(self, point: Point, which: int, node: Node[PeriodicOrbit]) -> CurveProblem[PeriodicOrbit]:
        assert isinstance(node.problem, CycleProblem)
        base = cycle_curves.for_curves(dataclasses.replace(node.problem, family=self.family))
        if point.kind == Kind.HOMOCLINIC:
            # Its condition is on the period alone, and holds up for as long as the cycle does.
            period = node.solution.period
            return cycle_curves.HomoclinicCurve(base, 0, SMALLEST, period=period, heteroclinic=bool(point.heteroclinic))
        smallest = min(cycle_curves.SMALLEST_ON_CURVE, _SHARE_OF_FIRST_SIZE * node.solution.size)
        return _CYCLE_CURVES[point.kind](base, which, smallest)

    def _known(self, problem: CurveProblem[Invariant], signature: Signature) -> bool:
        return any(_on_path(problem, signature, path) for path in self.paths)

    def _drop_parts_of(self, whole: Path[Invariant]) -> None:
        """A curve that was unfinished may be met again from beyond that end, and is then listed only once."""
        for old in [path for path in self.paths if any(end.cause in UNFINISHED for end in path.ends)]:
            samples = (old.nodes[0], old.nodes[len(old.nodes) // 2], old.nodes[-1])
            if all(_on_path(curve_of(node), node.view.signature, whole) for node in samples):
                self.paths.remove(old)

    def _from_cut(self, problem: CurveProblem[Invariant], guess: Unknowns, line: CutLine) -> None:
        across_cut = _in_plane(np.zeros(len(guess) - 1), line._replace(position=1.0))
        seed = correct(problem, guess, across_cut, FROM_AFAR_BRIEFLY)
        if seed is None or seed.view.walls.get(Label(Cause.NO_SADDLE), 0.0) < 0:
            self._not_started(problem.name, guess[-2:])
        else:
            self._follow(seed)

    def _not_started(self, name: str, position: Position) -> None:
        text = f"A {name} curve could not be started at {self._at(position)}. {LOOK_CLOSER}"
        self._note(Note("curve_not_started", text), name)

    def _follow(self, seed: Node[Invariant]) -> None:
        problem = curve_of(seed)
        if len(self.paths) >= _MOST_CURVES:
            self._not_started(problem.name, seed.position)
            return
        if not seed.within_walls or (problem.finished(seed) and problem.finished(seed.reversed())):
            return
        traced = trace(seed, problem.most_nodes)
        nodes = traced.nodes
        if problem.kind == Kind.FOLD:
            nodes = [*marked_folds([node for node in nodes if is_equilibrium(node)], self._on_cycle)]
        elif problem.kind == Kind.FOLD_OF_CYCLES:
            nodes = [*marked_folds_of_cycles([node for node in nodes if is_cycle(node)])]
        path = Path(nodes, traced.ends)
        self._drop_parts_of(path)
        self.paths.append(path)

    def _account_for(self, tip: Node[Invariant], end: Label) -> None:
        """Write a note if a curve ends through a failure of the method, and at no junction."""
        if tip in self.true_ends or not clear_of_edges(tip.position):
            return
        if end.cause in _FAILURES and not (end.cause == Cause.NO_SADDLE and self._beside_curve_of_saddles(tip)):
            what = self.family.of_community(f"{curve_of(tip).name} curve", tip.face)
            text = f"A {what} is unfinished at {self._at(tip.position)}: {_FAILURES[end.cause]}. {LOOK_CLOSER}"
            self._note(Note(f"curve_{end.cause}", text), text)

    def _beside_curve_of_saddles(self, tip: Node[Invariant]) -> bool:
        """Whether a curve of cycles ends within reach of one on which saddles appear or vanish."""
        firsts = ((path, path.nodes[0]) for path in self.paths)
        curves = (path for path, first in firsts if is_equilibrium(first) and curve_of(first).kind != Kind.HOPF)
        return any(path.holds(path.face, tip.view.signature, REACH_OF_CYCLES, slice(-2, None)) for path in curves)


def _on_path(problem: CurveProblem[Invariant], signature: Signature, path: Path[Invariant]) -> bool:
    """Whether a solution of `problem` lies on a curve that has been followed."""
    other = curve_of(path.nodes[0])
    if (other.kind, other.subject, other.face) != (problem.kind, problem.subject, problem.face):
        return False
    if problem.kind == Kind.HOMOCLINIC:
        # A small loop and a large one through the same saddle can lie side by side in the plane.
        nearest = min(path.nodes, key=lambda node: np.abs(node.position - signature[-2:]).max())
        maxima = slice(len(problem.family.resident(problem.face)))
        if np.abs(nearest.view.signature - signature)[maxima].max() > _OTHER_LOOP:
            return False
    return path.has(problem.face, signature, problem.on_curve, problem.compared)


def _in_plane(on_cut: np.ndarray, line: CutLine) -> np.ndarray:
    """Unknowns or a signature, which end with the position along a cut, with the position of the cut itself added."""
    return np.insert(on_cut, len(on_cut) - 1 + line.held, line.position)
