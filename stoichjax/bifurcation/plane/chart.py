"""Find and follow all bifurcation curves of a plane.

Cuts across the plane supply the starting points. A curve runs between junctions and the plane's edges, so cuts are
added between the junctions until a cut passes between every two. Cuts with cycles cost far more, and go where curves
of cycles begin: beside the junctions of Hopf curves and of folds on cycles.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from stoichjax.bifurcation.continuation.arclength import (
    CLOSED,
    RANGE,
    STALLED,
    UNFINISHED,
    Node,
    Path,
    correct,
    trace,
    typical,
)
from stoichjax.bifurcation.cycles.shooting import SHRUNK, Loop
from stoichjax.bifurcation.diagram.cut import CROSSING, Cut, kink_kind
from stoichjax.bifurcation.diagram.local_forms import criticality, lies_on_cycle
from stoichjax.bifurcation.equilibria.branches import EIGENVALUE, EXTINCT, SWITCH, UNBOUNDED
from stoichjax.bifurcation.plane.curves import BAUTIN, OTHER_SIDE, TAKENS, CycleCurve, EquilibriumCurve
from stoichjax.bifurcation.records import Curve, Junction, Point, community
from stoichjax.bifurcation.system import SPAN, System

CUSP, SNIC_END = "cusp", "snic_end"
_MOST_CUTS, _MOST_CYCLE_CUTS, _MOST_CURVES = 60, 16, 300
_JUNCTION = 3e-3
"""Events this near in position are one junction."""
_snic: weakref.WeakKeyDictionary[Node, bool] = weakref.WeakKeyDictionary()


class Chart:
    def __init__(self, system: System, *, cycles: bool) -> None:
        self.system = system
        self.paths: list[Path] = []
        self.notes: dict[str, str] = {}
        """The first note of each sort."""
        self._cuts: tuple[list[float], list[float]] = ([], [])
        for held, share in itertools.product((0, 1), (0.0213, 0.2571, 0.5129, 0.7487, 0.9791)):
            self._cut(held, share * SPAN, cycles=False, thorough=True)
        for _ in range(3):
            for held, position in itertools.islice(list(self._gaps()), _MOST_CUTS - sum(map(len, self._cuts))):
                self._cut(held, position, cycles=False)
        for number, (held, position) in enumerate(self._cycle_cuts() if cycles else ()):
            self._cut(held, position, cycles=True, thorough=number < 4)

    def _at(self, position: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.system.parameters(position).items())

    def _marks(self) -> Iterator[tuple[Node, Any]]:
        """Each event inside the plane, and each end of a curve there, with its label."""
        for path in self.paths:
            yield from ((node, node.event) for node in path.nodes[1:-1] if node.event is not None)
            yield from ((tip, end) for tip, end in path.tips() if end not in (RANGE, CLOSED))

    def _gaps(self) -> Iterator[tuple[int, float]]:
        places = np.array([node.position for node, _ in self._marks()]).reshape(-1, 2)
        for held in (0, 1):
            for low, high in itertools.pairwise(np.unique([0, SPAN, *places[:, held]])):
                if high - low > 0.01 and not any(low < old < high for old in self._cuts[held]):
                    yield held, 0.48 * low + 0.52 * high

    def _cycle_cuts(self) -> list[tuple[int, float]]:
        """A few even cuts, then one through each wished-for stretch of an axis, those of attractors first."""
        cuts = [(held, share * SPAN) for share in (0.3291, 0.7103) for held in (0, 1)]
        wishes = []
        for piece, curve in self._pieces():
            off_cycle = curve.kind == "fold" and curve.changes_attractor and not curve.snic
            if not (off_cycle or curve.snic or curve.kind in ("hopf", "nonsmooth_hopf")):
                continue
            rank, ends = not curve.changes_attractor, np.array([piece[0].position, piece[-1].position])
            long = int(np.ptp(ends, axis=0).argmax())
            # A homoclinic curve can be short, and hugs the fold from where that leaves the cycle.
            for shares in ((0.01, 0.1), (0.9, 0.99), (0.3, 0.7)) if off_cycle else ((0.1, 0.9),):
                wishes.append((rank, 0, long, *np.quantile(ends[:, long], shares)))
            for end, held, side in itertools.product(ends, (0, 1), (-1, 1)):
                if _inside(end):
                    wishes.append((rank, 1, held, *sorted(end[held] + side * np.array([0.02, 0.6]))))
        for *_, held, low, high in sorted(wishes):
            low, high = max(low, 0.0), min(high, SPAN)
            if high - low > 1e-3 and not any(axis == held and low < old < high for axis, old in cuts):
                cuts.append((held, 0.49 * low + 0.51 * high))
        return cuts[:_MOST_CYCLE_CUTS]

    def _cut(self, held: int, position: float, *, cycles: bool, thorough: bool = False) -> None:
        self._cuts[held].append(position)
        cut, axis = (
            Cut(self.system.slice(held, position), cycles=cycles, thorough=thorough, snic=cycles),
            self.system.axes[held],
        )
        for note in cut.notes:
            sort = "".join(letter for letter in note if letter.isalpha())[-40:]
            self.notes.setdefault(sort, f"On the cut {axis.name} = {axis.value(position):.6g}: {note}")
        for point, node in cut.found:
            x = np.insert(node.x, len(node.x) - 1 + held, position)
            signature = np.insert(node.view.signature, len(node.view.signature) - 1 + held, position)
            problem = self._problem(point, node)
            if problem is not None and not self._known(problem, signature):
                self._follow(problem, x, held)

    def _problem(self, point: Point, node: Node) -> Any:
        base: Any = node.problem
        base = dataclasses.replace(base, system=self.system)
        index = node.event[1] if point.population or point.switch else -1
        if point.kind.startswith("branch_point"):
            self.notes.setdefault(point.kind, f"Curves of kind {point.kind} are not followed.")
            return None
        if isinstance(node.view.detail, Loop):
            base = dataclasses.replace(base, folds=(), rarest=np.log(2e-4), settled=1e-2)
            return CycleCurve(base, point.kind, index, node.view.detail.period, min(0.02, 0.6 * node.view.detail.size))
        base = dataclasses.replace(base, u=node.view.detail.local.u, rarest=np.log(1e-6))
        if point.switch and not self.system.kinks[index]:
            return None
        return EquilibriumCurve(base, SWITCH if point.switch else point.kind, index)

    def _known(self, problem: Any, signature: np.ndarray) -> bool:
        for path in self.paths:
            first: Any = path.nodes[0].problem
            if (first.kind, first.index, first.face) == (problem.kind, problem.index, problem.face):
                # Cycles are compared by place and period, which vary smoothly. A homoclinic curve's period is a choice.
                cycle = isinstance(problem, CycleCurve)
                part = slice(-2 if problem.kind == "homoclinic" else -3 if cycle else None, None)
                if path.holds(problem.face, signature, 0.02 if cycle else 3e-4, part):
                    return True
        return False

    def _follow(self, problem: Any, x: np.ndarray, held: int) -> None:
        seed = correct(problem, x, np.eye(len(x))[len(x) - 2 + held], 12)
        if seed is None or len(self.paths) >= _MOST_CURVES:
            self.notes.setdefault(problem.kind, f"A {problem.kind} curve could not be started at {self._at(x[-2:])}.")
            return
        if min(seed.view.walls.values()) < -1e-9 or (problem.finished(seed) and problem.finished(seed.reversed())):
            return
        path = trace(seed, 250 if isinstance(problem, CycleCurve) else 2000)
        if problem.kind == "fold":
            _mark_folds(path)
        ends = [SHRUNK if end == STALLED and self._at_junction(tip) else end for tip, end in path.tips()]
        self.paths.append(path := Path(path.nodes, (ends[0], ends[1])))
        for tip, end in path.tips():
            if end in UNFINISHED and _inside(tip.position):
                what = f"{problem.kind} curve of {community(self.system.present(path.face))}"
                note = f"A {what} is unfinished at {self._at(tip.position)}: {UNFINISHED[end]}."
                self.notes[note] = note

    def _at_junction(self, tip: Node) -> bool:
        """Whether a curve of cycles has reached a junction of equilibria, where it degenerates and ends."""
        if not isinstance(tip.view.detail, Loop):
            return False
        for node, label in self._marks():
            kind = None if isinstance(node.view.detail, Loop) else _junction_kind(node, label)
            birth = kind in (BAUTIN, "hopf_on_switch") and tip.view.detail.size < 0.2
            if kind and np.abs(node.position - tip.position).max() < _JUNCTION * (10 if birth else 1):
                return True
        return False

    def _pieces(self) -> Iterator[tuple[Sequence[Node], Curve]]:
        """The stretches of each path over which the curve keeps its nature."""
        for path in self.paths:
            labelled = ((self._nature(typical(piece)), piece) for piece in path.pieces())
            for nature, group in itertools.groupby(labelled, key=lambda pair: pair[0]):
                nodes = [node for _, piece in group for node in piece]
                along = np.array([node.position for node in nodes])
                along = along[np.append(True, np.any(np.diff(along, axis=0) != 0, axis=1))]
                points = {axis.name: axis.value(column) for axis, column in zip(self.system.axes, along.T, strict=True)}
                yield nodes, Curve(present=self.system.present(path.face), points=points, **nature)

    def _nature(self, node: Node) -> dict[str, Any]:
        problem: Any = node.problem
        model, tests = self.system.model, node.view.tests
        stable = all(value < 0 for label, value in tests.items() if label[0] != BAUTIN)
        nature = {"kind": problem.kind, "changes_attractor": stable}
        if problem.kind == SWITCH:
            one, other = node.view.detail.spectrum, problem.other_side(node.x)
            kind = kink_kind(one.unstable - other.unstable)
            changes = kind != CROSSING and (one.stable or other.stable)
            return {"kind": kind, "changes_attractor": changes, "switch": model.switches[problem.index].name}
        if problem.kind == "hopf":
            return nature | {"criticality": criticality(tests[BAUTIN, 0])}
        if problem.kind == "fold":
            return nature | {"snic": _on_cycle(node)}
        return nature | ({"population": model.state_names[problem.index]} if problem.index >= 0 else {})

    def curves(self) -> list[Curve]:
        return [curve for _, curve in self._pieces()]

    def junctions(self) -> list[Junction]:
        pieces = list(self._pieces())
        named = [(name, node) for node, label in self._marks() if (name := _junction_kind(node, label))]
        named.sort(key=lambda pair: (pair[0] == "meeting", isinstance(pair[1].view.detail, Loop)))
        junctions: list[Junction] = []
        places: list[np.ndarray] = []
        for name, node in named:
            reach = _reach(node)
            if _inside(node.position) and all(np.abs(node.position - place).max() > reach for place in places):
                places.append(node.position)
                near = [curve for nodes, curve in pieces if _reaches(nodes, node)]
                junctions.append(
                    Junction(
                        kind=name,
                        values=self.system.parameters(node.position),
                        present=self.system.present(node.problem.face),
                        curves=tuple(sorted({curve.kind for curve in near})),
                        changes_attractor=any(curve.changes_attractor for curve in near),
                    )
                )
        return sorted(junctions, key=lambda junction: tuple(junction.values.values()))


def _inside(position: np.ndarray) -> bool:
    """Whether a position is clear of the plane's edges, where models degenerate and curves end anyway."""
    return bool(min(*position, *SPAN - position) > _JUNCTION)


def _reach(node: Node) -> float:
    """How far from a junction a node can be that stands for it. A curve of cycles stops short of its end."""
    return 0.16 if isinstance(node.view.detail, Loop) else _JUNCTION


def _reaches(nodes: Sequence[Node], junction: Node) -> bool:
    marks = (nodes[0], nodes[-1], *(node for node in nodes if node.event is not None))
    return any(np.abs(mark.position - junction.position).max() < max(_reach(mark), _reach(junction)) for mark in marks)


def _junction_kind(node: Node, label: Any) -> str | None:
    """The name of the point that an event or an end of a curve marks."""
    problem: Any = node.problem
    sort = label if isinstance(label, str) else label[0]
    if sort in UNFINISHED:
        return "unfinished"
    if sort in (TAKENS, CUSP, SNIC_END):
        return sort
    if sort == BAUTIN:
        # The coefficient also changes sign through infinity, where another eigenvalue is zero.
        return BAUTIN if abs(node.view.tests[label]) < 1e-3 else None
    if problem.kind == SWITCH and sort in (EIGENVALUE, OTHER_SIDE):
        one, other = node.view.detail.spectrum.eigenvalues, problem.other_side(node.x).eigenvalues
        critical = (one if sort == EIGENVALUE else other)[label[1]]
        # A switch that leaves the residents' rates alone is crossed without effect.
        return None if np.allclose(one, other) else "hopf_on_switch" if critical.imag else "fold_on_switch"
    corner = sort == SWITCH and problem.kind == "transcritical" and problem.system.kinks[label[1]]
    return "meeting" if corner or sort not in (UNBOUNDED, SWITCH) else None


def _on_cycle(node: Node) -> bool:
    if node not in _snic:
        _snic[node] = lies_on_cycle(node)
    return _snic[node]


def _mark_folds(path: Path) -> None:
    """Insert the cusps of a fold curve, and the points at which it joins or leaves a cycle."""
    nodes = path.nodes
    marks: list[tuple[int, Node]] = []
    for i, (near, far) in enumerate(itertools.pairwise(nodes)):
        heading = near.tangent[-2:]
        # The parameters also come to rest as a population vanishes, and their direction is then noise.
        alive = all(value > 5 for label, value in far.view.walls.items() if label[0] == EXTINCT)
        if near.event is None and heading @ far.tangent[-2:] < 0 and alive and _inside(near.position):
            marks.append((i, _bisect(near, far, lambda node, h=heading: h @ node.tangent[-2:] > 0, CUSP, 20)))
    # The tips are degenerate, and the test is costly: it is made on a sample of the nodes between.
    plain = [i for i, node in enumerate(nodes[1:-1], 1) if node.event is None]
    for low, high in itertools.pairwise([*plain[:-1:8], *plain[-1:]]):
        if (was := _on_cycle(nodes[low])) != _on_cycle(nodes[high]):
            i = next(i for i in range(low, high) if _on_cycle(nodes[i + 1]) != was)
            if nodes[i].event is None and nodes[i + 1].event is None:
                marks.append(
                    (i, _bisect(nodes[i], nodes[i + 1], lambda node, w=was: _on_cycle(node) == w, SNIC_END, 5))
                )
    for i, node in sorted(marks, key=lambda mark: -mark[0]):
        nodes.insert(i + 1, node)


def _bisect(near: Node, far: Node, before: Callable[..., bool], sort: str, times: int) -> Node:
    for _ in range(times):
        middle = correct(far.problem, (near.x + far.x) / 2, far.x - near.x)
        if middle is None:
            break
        near, far = (middle, far) if before(middle) else (near, middle)
    return dataclasses.replace(far, event=(sort, 0))
