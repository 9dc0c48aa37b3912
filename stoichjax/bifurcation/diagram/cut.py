"""Everything along one parameter: the branches, the points on them, and an account of each branch's ends.

Equilibria come first. Their Hopf points start branches of cycles, and trial orbits look for the cycles that are
connected to nothing. Whatever cannot be accounted for becomes a note, so a cut without notes is complete.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.cells import Cells
from stoichjax.bifurcation.continuation.path import Path
from stoichjax.bifurcation.continuation.problem import LOOK_CLOSER, UNFINISHED, Cause, Label, Node
from stoichjax.bifurcation.cycles.branches import CycleBranches
from stoichjax.bifurcation.cycles.loops import Resonance
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.cycles.problem import CycleProblem
from stoichjax.bifurcation.cycles.saddles import saddles_of
from stoichjax.bifurcation.cycles.search import SearchEffort
from stoichjax.bifurcation.diagram.points import (
    Invariant,
    LocatedPoint,
    is_cycle,
    is_equilibrium,
    located,
    points_of_cycles,
    points_of_equilibria,
)
from stoichjax.bifurcation.diagram.stretches import Stretches
from stoichjax.bifurcation.equilibria.branches import LIGHT, NARROWEST_GAP, THOROUGH, BranchSearch
from stoichjax.bifurcation.equilibria.choices import systems_of
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.equilibria.table import BranchTable
from stoichjax.bifurcation.family import ModelFamily
from stoichjax.bifurcation.forced.branches import ForcedBranches
from stoichjax.bifurcation.kinds import Kind
from stoichjax.results.notes import Note

# A point on a switch has no normal form to start cycles from. Trials look for small ones at this distance on each side.
_BESIDE_KINK = 0.02
_EFFORT_BESIDE_KINK = SearchEffort(scattered=0, radii=(0.003, 0.01, 0.03, 0.1))
# Other trials run in every gap between points, and at least once in each quarter of the axis. A second round covers the
# gaps between the bifurcations of cycles that the first has found.
_THOROUGH_EFFORT = SearchEffort(scattered=3, radii=(0.03, 0.3, 1.5))
_LIGHT_EFFORT = SearchEffort(scattered=0, radii=(1.0,))
_PARTS_OF_AXIS = 4
_ROUNDS_OF_TRIALS = 2
_MOST_PLACES_OF_TRIALS = 40
# In a narrower gap orbits converge too slowly to show anything.
_NARROWEST_GAP = 1e-3
# Trials lie at this share of a gap, and not at its middle, which is often a round number where a model degenerates.
_OFF_CENTRE = 0.53

# A branch stops short of the point that it runs into, by at most these distances along the axis. They follow from the
# rules that end a branch. The widest is for a cycle that shrinks into a kink, in proportion to the distance.
REACH = {Cause.EXTINCT: 1e-3, Cause.SHRUNK: 0.03, Cause.ON_FOLD: 2e-3, Cause.ENDLESS: 1e-5}
# Forcing can have a corner at the end of a range, as where the day comes to fill the period. No step gets round it.
_AT_EDGE = 1e-4
_BIRTHS_OF_CYCLES = (Kind.HOPF, Kind.NONSMOOTH_HOPF, Kind.NONSMOOTH_FOLD, Kind.PERIOD_DOUBLING)
_FOLDS = (Kind.FOLD, Kind.NONSMOOTH_FOLD)


class Cut:
    """All branches of a family with one axis, and the points on them.

    A cut that is not `thorough` is one of many across a plane. It leaves the search for what is connected to nothing
    to its neighbours. `snic` says whether folds are tested for lying on a cycle. A forced model has no equilibria, and
    without `cycles` it gets those cycles that have the period of the forcing. `hints` say where a like family
    has branches of equilibria that are easily missed, as `BranchSearch.search_closely` takes them.
    """

    def __init__(
        self,
        family: ModelFamily,
        *,
        cycles: bool,
        thorough: bool = True,
        snic: bool = True,
        hints: Float[np.ndarray, "hint 2"] | None = None,
    ) -> None:
        self.family = family
        self.paths: list[Path[Invariant]] = []
        self.equilibria: BranchTable | None = None
        """The first paths as a table, with a row for each of their nodes. A forced model has none."""
        self.found: list[LocatedPoint] = []
        """The bifurcations and the switch crossings, in order."""
        self.notes: list[Note] = []
        self._thorough = thorough
        self._true_ends: dict[Node[Invariant], float] = {}
        """For the tips of branches, the position of the point that they run into."""

        if family.model.depends_on_time:
            self._add_cycles(ForcedBranches(family, multiples=cycles))
        else:
            equilibria = self._add_equilibria(snic, hints)
            if cycles:
                self._add_cycles(self._cycles_born_of(equilibria))
        for path in self.paths:
            for tip, end in path.tips():
                self._account_for(tip, end)
        self.found.sort(key=lambda found: found.point.value)
        self.stretches = Stretches(family, self.paths, self._true_ends)
        for position in self.stretches.unexplained_changes(self._positions_of_bifurcations()):
            text = f"The equilibria that were found change at {self._at(position)}, and no listed point explains it."
            self.notes.append(Note("unexplained_change", text))

    def _at(self, position: float) -> str:
        (axis,) = self.family.axes
        return f"{axis.name} = {axis.value(position):.7g}"

    def _positions_of_bifurcations(self) -> list[float]:
        return [found.position for found in self.found if found.point.kind != Kind.SWITCH_CROSSING]

    def _add_points(self, points: Iterable[LocatedPoint]) -> None:
        for found in points:
            if not any(map(found.same_as, self.found)):
                self.found.append(found)

    def _add_equilibria(self, snic: bool, hints: Float[np.ndarray, "hint 2"] | None) -> list[Path[SteadyState]]:
        search = BranchSearch(Cells.only(self.family))
        search.explore([THOROUGH if self._thorough else LIGHT])
        if hints is not None:
            search.search_closely(hints[None])
        self.equilibria = search.table
        paths = search.table.paths()
        self.paths += paths
        self.notes += systems_of(self.family).notes(self.family)
        points = list(points_of_equilibria(search.table, [node for path in paths for node in path.nodes], snic))
        self._add_points(found for found in points if not found.unclassified)
        if unlisted := [found for found in points if not any(map(found.same_as, self.found)) and found.unclassified]:
            text = (
                f"An equilibrium changes its stability at {self._at(unlisted[0].position)}, where its branch is too "
                "steep to tell the kind of bifurcation. Simulations on both sides of that value show what changes."
            )
            self.notes.append(Note("point_unclassified", text))
        if faces := [self.family.faces[face] for _, face in search.unfollowed()]:
            which = " and ".join(sorted(self.family.of_community("equilibria", face) for face in faces))
            text = (
                f"No branch could be started from some {which}. They may fill a line, or a process may be too slow "
                "to resolve. The command equilibria lists them at one value."
            )
            self.notes.append(Note("equilibria_not_isolated", text))
        if gaps := search.table.unbalanced(NARROWEST_GAP).middle.tolist():
            text = (
                f"The equilibria that were found at {self._at(gaps[0])} do not meet the index theorem. The search "
                "may have missed a branch, unless orbits grow without bound or leave the model's region. A "
                "simulation there shows where they go."
            )
            self.notes.append(Note("index_theorem_fails", text))
        return paths

    def _cycles_born_of(self, equilibria: Sequence[Path[SteadyState]]) -> CycleBranches:
        of_equilibria = [(point, node) for point, node in self.found if is_equilibrium(node)]
        branches = CycleBranches(self.family, equilibria, [node for point, node in of_equilibria if point.snic])
        for point, node in of_equilibria:
            if point.kind == Kind.HOPF:
                branches.from_hopf(node)
        for point, node in of_equilibria:
            if point.kind in (Kind.NONSMOOTH_HOPF, Kind.NONSMOOTH_FOLD):
                for offset in (-_BESIDE_KINK, _BESIDE_KINK):
                    branches.from_trials(node.position[0] + offset, _EFFORT_BESIDE_KINK)
        return branches

    def _add_cycles(self, branches: CycleBranches) -> None:
        self._run_trials_in_gaps(branches)
        self.paths += branches.paths
        for path in branches.paths:
            self._add_points(points_of_cycles(path))
        for reason, position in branches.unfollowed.items():
            text = f"Unfinished at {self._at(position)}: {reason.value}. {LOOK_CLOSER}"
            self.notes.append(Note(reason.name.lower(), text))
        for doubt, (face, position) in branches.doubts.items():
            note = doubt.note(self.family, face)
            self.notes.append(note.reworded(f"At {self._at(position)}: {note}"))

    def _run_trials_in_gaps(self, branches: CycleBranches) -> None:
        searched: list[float] = []
        for _ in range(_ROUNDS_OF_TRIALS):
            marks = self._positions_of_bifurcations()
            marks += [node.position[0] for path in branches.paths for node, _ in path.events()]
            for first, last in itertools.pairwise(np.unique([0, SPAN, *marks])):
                parts = 1 + int(_PARTS_OF_AXIS * (last - first) / SPAN)
                for low, high in itertools.pairwise(np.linspace(first, last, parts + 1)):
                    wanted = high - low > _NARROWEST_GAP and not any(low < old < high for old in searched)
                    if wanted and len(searched) < _MOST_PLACES_OF_TRIALS:
                        searched.append(low + _OFF_CENTRE * (high - low))
                        branches.from_trials(searched[-1], _THOROUGH_EFFORT if self._thorough else _LIGHT_EFFORT)

    def _account_for(self, tip: Node[Invariant], end: Label) -> None:
        """Tie the end of a branch to the point that explains it, or else write a note."""
        if end.cause in (Cause.RANGE, Cause.CLOSED):
            return
        edge = SPAN * round(tip.position[0] / SPAN)
        if self.family.model.depends_on_time and end.cause == Cause.STALLED and abs(tip.position[0] - edge) < _AT_EDGE:
            self._true_ends[tip] = edge
        elif end.cause == Cause.EXTINCT:
            kind = Kind.TRANSCRITICAL_OF_CYCLES if is_cycle(tip) else Kind.TRANSCRITICAL
            if self._join(tip, end.cause, [kind]) is None:
                name = self.family.model.state_names[end.which]
                self._note_end(
                    tip, end, "branch_vanishes", f"{name} vanishes, but at no transcritical point that was found"
                )
        elif end.cause == Cause.SHRUNK:
            if self._join(tip, end.cause, _BIRTHS_OF_CYCLES) is None:
                self._note_end(tip, end, "branch_shrinks", "it shrinks away, but at no Hopf point that was found")
        elif end.cause in (Cause.ON_FOLD, Cause.ENDLESS):
            self._account_for_infinite_period(tip, end)
        elif end.cause in UNFINISHED:
            self._note_end(tip, end, f"branch_{end.cause}", UNFINISHED[end.cause])
        elif end.cause == Cause.REGION:
            self._note_end(tip, end, "branch_leaves_region", "it leaves the model's region")
        else:
            self._note_end(tip, end, "branch_unbounded", "it outgrows the sizes that are searched")

    def _account_for_infinite_period(self, tip: Node[Invariant], end: Label) -> None:
        """The cycle has met a fold, which is then a SNIC, or else one saddle or several."""
        assert is_cycle(tip)
        if (fold := self._join(tip, end.cause, _FOLDS)) is not None:
            self.found[self.found.index(fold)] = fold._replace(point=dataclasses.replace(fold.point, snic=True))
        elif isinstance(tip.problem, CycleProblem) and (ahead := tip.problem.resonance_ahead(tip)):
            self._end_on_loop(tip, ahead)
        elif saddles := saddles_of(self.family, tip.face, tip.position, tip.solution.orbit):
            states = tuple(self.family.named(saddle.state) for saddle in saddles)
            several = len(states) > 1
            stable = tip.solution.stable
            point = located(
                Kind.HOMOCLINIC, tip, stable, state=states[0], period=None, heteroclinic=several, saddles=states
            )
            self._add_points([point])
        else:
            reason = "its period keeps growing, but no saddle was found on it"
            self._note_end(tip, end, "branch_period_unbounded", reason)

    def _end_on_loop(self, tip: Node[PeriodicOrbit], ahead: Resonance) -> None:
        family = self.family
        states = tuple(family.named(family.state(face, [ahead.position], u)) for face, u in ahead.stops)
        stable = tip.solution.stable
        point, _ = located(
            Kind.HOMOCLINIC, tip, stable, state=states[0], period=None, heteroclinic=True, saddles=states
        )
        value = float(family.axes[0].value(ahead.position))
        point = dataclasses.replace(point, value=value, setting=point.setting | {"shortfall": value - point.value})
        self._add_points([LocatedPoint(point, tip)])
        self._true_ends[tip] = ahead.position

    def _join(self, tip: Node[Invariant], cause: Cause, kinds: Sequence[Kind]) -> LocatedPoint | None:
        """Extend a branch's tip to the nearest point of one of `kinds`, if there is one within reach."""

        def on_right_face(found: LocatedPoint) -> bool:
            return set(tip.face) < set(found.node.face) if cause == Cause.EXTINCT else tip.face == found.node.face

        def distance(found: LocatedPoint) -> float:
            return abs(found.position - tip.position[0])

        candidates = (found for found in self.found if found.point.kind in kinds and on_right_face(found))
        nearest = min(candidates, key=distance, default=None)
        if nearest is None or distance(nearest) > REACH[cause]:
            return None
        self._true_ends[tip] = nearest.position
        return nearest

    def _note_end(self, tip: Node[Invariant], end: Label, code: str, reason: str) -> None:
        # A branch of equilibria that ends of its own accord is judged by the changes that it leaves unexplained.
        if is_cycle(tip) or end.cause in UNFINISHED:
            what = self.family.of_community("cycles" if is_cycle(tip) else "equilibria", tip.face)
            text = f"A branch of {what} is unfinished at {self._at(tip.position[0])}: {reason}. {LOOK_CLOSER}"
            self.notes.append(Note(code, text))
