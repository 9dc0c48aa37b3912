"""Name the bifurcations on the branches along one parameter, and check that they explain every change."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stoichjax.bifurcation.continuation.arclength import CLOSED, RANGE, UNFINISHED, Node, Path, typical
from stoichjax.bifurcation.cycles.branches import CycleBranches
from stoichjax.bifurcation.cycles.shooting import ENDLESS, MULTIPLIER, ON_FOLD, SHRUNK, Loop, mesh_of
from stoichjax.bifurcation.diagram.local_forms import (
    critical_mode,
    criticality,
    lies_on_cycle,
    lyapunov_coefficient,
    saddle_of,
)
from stoichjax.bifurcation.equilibria.branches import EIGENVALUE, EXTINCT, INVASION, REGION, SWITCH, Branches
from stoichjax.bifurcation.records import Branch, Interval, Point, community
from stoichjax.bifurcation.system import SPAN, System

CROSSING = "switch_crossing"
_SAME = 1e-6
"""Positions closer than this are one."""


class Found(NamedTuple):
    point: Point
    node: Node


def stability(node: Node) -> Any:
    """What has the `growth`, `stable` and `unstable` of a node of either sort."""
    detail = node.view.detail
    return detail if isinstance(detail, Loop) else detail.spectrum


def vanishing(node: Node) -> bool:
    """Whether a branch has all but reached the face where one of its populations is gone."""
    return any(value < 9 for (sort, _), value in node.view.walls.items() if sort == EXTINCT)


def kink_kind(jump: int) -> str:
    """What happens where an equilibrium meets a switch, across which its unstable directions change by `jump`."""
    return "nonsmooth_fold" if jump % 2 else "nonsmooth_hopf" if jump else CROSSING


class Cut:
    """All branches of a system with one axis, and the points on them.

    A cut that is not `thorough` is one of many across a plane. It leaves the search for what is connected to nothing
    to its neighbours. `snic` says whether folds are tested for lying on a cycle.
    """

    def __init__(self, system: System, *, cycles: bool, thorough: bool = True, snic: bool = True) -> None:
        self.system, self.axis, self.thorough = system, system.axes[0], thorough
        self.found: list[Found] = []
        self.notes: list[str] = []
        self._snapped: dict[int, float] = {}
        """For the tips of branches, by id, the position of the point that they run into."""
        self.equilibria = Branches(system, thorough)
        self.paths = list(self.equilibria.paths)
        for path in self.paths:
            self._name_equilibria(path, snic)
        if self.equilibria.lost:
            faces = sorted({community(system.present(root.face)) for root in self.equilibria.lost})
            self.notes.append(f"Some equilibria of {', '.join(faces)} are not isolated, and were not followed.")
        if places := self.equilibria.unbalanced():
            self.notes.append(
                f"The equilibria do not meet the index theorem at {self._at(places[0])}: either something grows "
                "without bound or leaves the model's region, or a branch was missed."
            )
        if cycles:
            self._add_cycles()
        for path in self.paths:
            for tip, end in path.tips():
                self._close(tip, end)
        self.found.sort(key=lambda found: found.point.value)
        self.notes += self._unexplained()

    def _at(self, position: float) -> str:
        return f"{self.axis.name} = {self.axis.value(position):.7g}"

    def _add(self, kind: str, node: Node, changes: bool, **details: Any) -> None:
        system, face, detail = self.system, node.problem.face, node.view.detail
        if isinstance(detail, Loop):
            u = detail.orbit.u[0]
            details = {"switches": {}, "period": detail.period, "mesh": mesh_of(node)} | details
        else:
            u = detail.local.u
            details["switches"] = system.sides(face, detail.sides)
        details.setdefault("state", system.named(system.state(face, node.position, u)))
        point = Point(
            kind=kind,
            parameter=self.axis.name,
            value=float(self.axis.value(node.position[0])),
            present=system.present(face),
            changes_attractor=bool(changes),
            setting=system.setting,
            **details,
        )
        self.found.append(Found(point, node))

    def _events(self, path: Path) -> Iterator[tuple[int, Node, bool, bool]]:
        """Each zero of a test: whether the branch turns back there, and whether it is stable on either side."""
        for i, node in enumerate(path.nodes):
            if node.event is not None and node.event[0] in (EIGENVALUE, INVASION, MULTIPLIER):
                before, after = path.nodes[max(i - 1, 0)], path.nodes[min(i + 1, len(path.nodes) - 1)]
                tests = node.view.tests
                others = [value for value in tests.values() if value != tests[node.event]]
                yield i, node, before.tangent[-1] * after.tangent[-1] < 0, all(value < 0 for value in others)

    def _name_equilibria(self, path: Path, snic: bool) -> None:
        for _, node, turns, changes in self._events(path):
            sort, index = node.event
            if sort == INVASION:
                self._add("transcritical", node, changes, population=self.system.model.state_names[index])
            elif abs(node.view.detail.spectrum.eigenvalues[index].imag) > 1e-9:
                frequency = critical_mode(node, turning=True)[0].imag
                nature = criticality(lyapunov_coefficient(node))
                self._add("hopf", node, changes, criticality=nature, frequency=frequency, period=2 * np.pi / frequency)
            elif turns:
                self._add("fold", node, changes, snic=lies_on_cycle(node) if snic else None)
            else:
                self._add("branch_point", node, changes)
        for near, far in itertools.pairwise(path.nodes):
            if near.event is not None and near.event is far.event and near.event[0] == SWITCH:
                one, other = stability(near), stability(far)
                kind = kink_kind(one.unstable - other.unstable)
                if kind != CROSSING or not (self.system.lifeless(path.face) or vanishing(near)):
                    changes = kind != CROSSING and (one.stable or other.stable)
                    self._add(kind, near, changes, switch=self.system.model.switches[near.event[1]].name)

    def _add_cycles(self) -> None:
        branches = CycleBranches(self.system, [node for point, node in self.found if point.snic])
        for point, node in self.found:
            if point.kind == "hopf":
                branches.from_hopf(node)
        for point, node in self.found:
            for offset in (-0.02, 0.02) if point.kind in ("nonsmooth_hopf", "nonsmooth_fold") else ():
                branches.from_trials(node.position[0] + offset, (0.003, 0.01, 0.03, 0.1), scattered=0)
        searched: list[float] = []
        for _ in range(2):
            marks = [node.position[0] for point, node in self.found if point.kind != CROSSING]
            marks += [node.position[0] for path in branches.paths for node in path.nodes if node.event is not None]
            for low, high in itertools.pairwise(np.unique([0, SPAN, *marks])):
                edges = np.linspace(low, high, 2 + int(4 * (high - low) / SPAN))
                for a, b in itertools.pairwise(edges):
                    if b - a > 1e-3 and not any(a < old < b for old in searched) and len(searched) < 40:
                        searched.append(0.47 * a + 0.53 * b)
                        rungs, scattered = ((0.03, 0.3, 1.5), 3) if self.thorough else ((1.0,), 0)
                        branches.from_trials(searched[-1], rungs, scattered)
        for path in branches.paths:
            self._name_cycles(path)
        self.paths += branches.paths
        reasons: dict[str, float] = {}
        for position, reason in branches.unstarted:
            reasons.setdefault(reason, position)
        self.notes += [f"Unfinished at {self._at(position)}: {reason}." for reason, position in reasons.items()]
        if branches.unsettled:
            self.notes.append(
                f"At {self._at(branches.unsettled[0])} some orbits settled on neither an equilibrium nor a cycle, so "
                "there may be attractors that are not listed. A sweep can tell whether they are chaotic."
            )

    def _name_cycles(self, path: Path) -> None:
        for _, node, turns, changes in self._events(path):
            sort, index = node.event
            if sort == INVASION:
                self._add("transcritical_of_cycles", node, changes, population=self.system.model.state_names[index])
            elif abs((multiplier := node.view.detail.multipliers[index]).imag) > 1e-4:
                self._add("torus", node, changes)
            elif multiplier.real < 0:
                self._add("period_doubling", node, changes)
            else:
                self._add("fold_of_cycles" if turns else "branch_point_of_cycles", node, changes)

    def _snap(self, tip: Node, kinds: tuple[str, ...], reach: float, smaller_face: bool = False) -> Found | None:
        """Tie a branch's tip to the nearest point of one of `kinds`, if there is one within reach."""
        face = tip.problem.face
        near = [
            found
            for found in self.found
            if found.point.kind in kinds
            and (set(face) < set(found.node.problem.face) if smaller_face else face == found.node.problem.face)
        ]
        best = min(near, key=lambda found: abs(found.node.position[0] - tip.position[0]), default=None)
        if best is None or abs(best.node.position[0] - tip.position[0]) > reach:
            return None
        self._snapped[id(tip)] = best.node.position[0]
        return best

    def _close(self, tip: Node, end: Any) -> None:
        """Account for the end of a branch."""
        sort, cycle = end if isinstance(end, str) else end[0], isinstance(tip.view.detail, Loop)
        if sort in (RANGE, CLOSED):
            return
        if sort == EXTINCT:
            closed = self._snap(tip, ("transcritical_of_cycles" if cycle else "transcritical",), 1e-3, True)
            reason = f"{self.system.model.state_names[end[1]]} vanishes, but at no transcritical point that was found"
        elif sort == SHRUNK:
            closed = self._snap(tip, ("hopf", "nonsmooth_hopf", "nonsmooth_fold", "period_doubling"), 0.03)
            reason = "it shrinks away, but at no Hopf point that was found"
        elif sort in (ON_FOLD, ENDLESS):
            closed = self._snap(tip, ("fold", "nonsmooth_fold"), 2e-3 if sort == ON_FOLD else 1e-5)
            if closed is not None:
                index = [found.point for found in self.found].index(closed.point)
                self.found[index] = closed._replace(point=dataclasses.replace(closed.point, snic=True))
            elif self._homoclinic(tip):
                return
            reason = "its period grows without bound, but it meets no equilibrium"
        else:
            closed = None
            reason = (UNFINISHED | {REGION: "it leaves the model's region"}).get(sort, "it grows without bound")
        # A branch of equilibria that leaves the region is judged by the changes that it leaves unexplained.
        if closed is None and (cycle or sort in UNFINISHED):
            what = f"{'cycles' if cycle else 'equilibria'} of {community(self.system.present(tip.problem.face))}"
            self.notes.append(f"A branch of {what} is unfinished at {self._at(tip.position[0])}: {reason}.")

    def _homoclinic(self, tip: Node) -> bool:
        system, face, loop = self.system, tip.problem.face, tip.view.detail
        if (saddle := saddle_of(system, face, tip.position, loop.orbit)) is not None:
            self._add("homoclinic", tip, loop.stable, state=system.named(saddle), period=None)
        return saddle is not None

    def _pieces(self) -> Iterator[tuple[Path, Any, np.ndarray]]:
        """Each stretch between events, with its positions, the tips moved onto their points."""
        for path in self.paths:
            for piece in path.pieces():
                yield path, piece, np.array([self._snapped.get(id(node), node.position[0]) for node in piece])

    def _census(self) -> tuple[np.ndarray, list[list[Node]]]:
        """The positions at which anything changes, and a node for each thing that exists between them."""
        spans = [(along.min(), along.max(), typical(piece)) for _, piece, along in self._pieces()]
        edges = np.unique(np.clip([0, SPAN, *(end for span in spans for end in span[:2])], 0, SPAN))
        edges = edges[np.diff(edges, prepend=-1) > _SAME]
        middles = (edges[:-1] + edges[1:]) / 2
        return edges, [[node for low, high, node in spans if low < middle < high] for middle in middles]

    def _unexplained(self) -> list[str]:
        edges, between = self._census()
        marks = np.array([node.position[0] for point, node in self.found if point.kind != CROSSING])
        counts = [
            collections.Counter(
                (n.problem.face, stability(n).unstable) for n in nodes if not isinstance(n.view.detail, Loop)
            )
            for nodes in between
        ]
        return [
            f"The equilibria change at {self._at(edge)}, and no reported point explains it."
            for edge, (before, after) in zip(edges[1:-1], itertools.pairwise(counts), strict=True)
            if before != after and not np.any(np.abs(marks - edge) < 2 * _SAME) and 1e-4 < edge < SPAN - 1e-4
        ]

    def intervals(self) -> list[Interval]:
        edges, between = self._census()
        values = np.array([self.axis.low, *self.axis.value(edges[1:-1]), self.axis.high]).tolist()
        intervals: list[Interval] = []
        for (lower, upper), nodes in zip(itertools.pairwise(values), between, strict=True):
            attractors = tuple(sorted(self._attractor(node) for node in nodes if stability(node).stable))
            if intervals and intervals[-1].attractors == attractors:
                lower = intervals.pop().lower
            intervals.append(Interval(lower=lower, upper=upper, attractors=attractors))
        return intervals

    def _attractor(self, node: Node) -> str:
        kind = "cycle" if isinstance(node.view.detail, Loop) else "equilibrium"
        return f"{kind} {community(self.system.present(node.problem.face))}"

    def branches(self) -> list[Branch]:
        system, branches = self.system, []
        for path, piece, along in self._pieces():
            node = typical(piece)
            if not isinstance(node.view.detail, Loop) and all(map(vanishing, piece)):
                continue
            if cycle := isinstance(node.view.detail, Loop):
                orbits = [one.view.detail.orbit for one in piece]
                u = [orbit.at(orbit.fine_times(3)) for orbit in orbits]
            else:
                u = [one.view.detail.local.u[None] for one in piece]
            states = [system.state(path.face, one.position, rows) for one, rows in zip(piece, u, strict=True)]
            lows, highs = (np.array([extreme(y, axis=0) for y in states]).T for extreme in (np.min, np.max))
            branches.append(
                Branch(
                    kind="cycle" if cycle else "equilibrium",
                    present=system.present(path.face),
                    stable=stability(node).stable,
                    unstable=stability(node).unstable,
                    switches={} if cycle else system.sides(path.face, node.view.detail.sides),
                    values=self.axis.value(along),
                    minimum=dict(zip(system.model.state_names, lows, strict=True)),
                    maximum=dict(zip(system.model.state_names, highs, strict=True)),
                    period=np.array([one.view.detail.period if cycle else np.nan for one in piece]),
                )
            )
        return branches
