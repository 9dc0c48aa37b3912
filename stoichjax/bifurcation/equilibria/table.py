"""The branches of equilibria of many cells, as arrays with a row for each node, and what can be read from them."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.cells import Cells
from stoichjax.bifurcation.continuation.compiled import machine_of
from stoichjax.bifurcation.continuation.control import distance_to_chord, norm
from stoichjax.bifurcation.continuation.machine import NO_EVENT, CompiledNode
from stoichjax.bifurcation.continuation.path import SHORTEST_PIECE, Path
from stoichjax.bifurcation.continuation.problem import Cause, Label, Linearisation, Node
from stoichjax.bifurcation.equilibria.compiled import CompiledEquilibria, Steady
from stoichjax.bifurcation.equilibria.problem import EquilibriumProblem
from stoichjax.bifurcation.equilibria.stability import Census, Spectrum, SteadyState, unbalanced
from stoichjax.bifurcation.family import LocalAnalysis

ON_BRANCH = 1e-4
"""A root this near to a branch lies on it. It is far above the error of either, and far below a step."""

# Positions in different groups are kept apart by adding this multiple of the group's number, so that one sort serves.
_STRIDE = 4 * SPAN
# A solution that is farther from a chord than this share of its length does not lie on its arc.
_REACH_OF_CHORD = 0.5


class Pieces(NamedTuple):
    """The runs of nodes between events."""

    cell: Int[np.ndarray, " piece"]
    face: Int[np.ndarray, " piece"]
    low: Float[np.ndarray, " piece"]
    high: Float[np.ndarray, " piece"]
    tests: Float[np.ndarray, "piece test"]
    """Within the piece, away from its events."""
    typical: Int[np.ndarray, " piece"]
    """Its middle node."""


class Gaps(NamedTuple):
    """Stretches of the axis in which no branch of a cell has an event or an end, in order."""

    cell: Int[np.ndarray, " gap"]
    low: Float[np.ndarray, " gap"]
    high: Float[np.ndarray, " gap"]

    @classmethod
    def between(cls, pieces: Pieces, cells: int, narrowest: float) -> "Gaps":
        every = np.arange(cells)
        cell = np.concatenate([pieces.cell, pieces.cell, every, every])
        edges = np.clip(np.concatenate([pieces.low, pieces.high, 0 * every, SPAN + 0 * every]), 0, SPAN)
        order = np.lexsort((edges, cell))
        cell, edges = cell[order], edges[order]
        wide = np.flatnonzero(np.diff(edges) > narrowest)
        return cls(cell[wide], edges[wide], edges[wide + 1])

    @property
    def middle(self) -> Float[np.ndarray, " gap"]:
        return (self.low + self.high) / 2

    def spanned_by(self, pieces: Pieces) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"]]:
        """Each piece with each gap that it runs through."""
        return pairs_within(pieces.cell, pieces.low, pieces.high, self.cell, self.middle)


def pairs_within(
    group: Int[np.ndarray, " range"],
    low: Float[np.ndarray, " range"],
    high: Float[np.ndarray, " range"],
    of_places: Int[np.ndarray, " place"],
    positions: Float[np.ndarray, " place"],
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"]]:
    """The indices of each range and each place that lies within it, and belongs to the same group."""
    keys = of_places * _STRIDE + positions
    order = np.argsort(keys, kind="stable")
    first, last = (np.searchsorted(keys[order], group * _STRIDE + np.clip(end, -SPAN, 2 * SPAN)) for end in (low, high))
    ranges = np.repeat(np.arange(len(group)), last - first)
    return ranges, order[np.arange(len(ranges)) + (last - np.cumsum(last - first))[ranges]]


@dataclasses.dataclass(frozen=True, eq=False)
class BranchTable:
    """The nodes of each branch stand together, in order. Events and ends are indices into `labels`."""

    cells: Cells
    problem: CompiledEquilibria
    cell: Int[np.ndarray, " branch"]
    face: Int[np.ndarray, " branch"]
    ends: Int[np.ndarray, "branch 2"]
    branch: Int[np.ndarray, " node"]
    packed: Float[np.ndarray, "node entry"]
    events: Int[np.ndarray, " node"]

    @classmethod
    def empty(cls, cells: Cells) -> "BranchTable":
        problem = CompiledEquilibria.of(cells)
        none = np.zeros(0, dtype=int)
        return cls(
            cells, problem, none, none, none.reshape(0, 2), none, np.zeros((0, machine_of(problem).nodes.size)), none
        )

    def joined(self, other: "BranchTable") -> "BranchTable":
        if not len(self.cell):
            return other
        other = dataclasses.replace(other, branch=other.branch + len(self.cell))
        columns = ("cell", "face", "ends", "branch", "packed", "events")
        return BranchTable(
            self.cells, self.problem, *(np.concatenate([getattr(self, c), getattr(other, c)]) for c in columns)
        )

    @property
    def labels(self) -> tuple[Label, ...]:
        return machine_of(self.problem).labels

    def have_cause(self, labels: Int[np.ndarray, "*row"], *causes: Cause) -> Bool[np.ndarray, "*row"]:
        """For events or ends."""
        return np.isin(labels, [i for i, label in enumerate(self.labels) if label.cause in causes])

    def which(self, labels: Int[np.ndarray, "*row"]) -> Int[np.ndarray, "*row"]:
        return np.array([label.which for label in self.labels])[labels]

    @functools.cached_property
    def nodes(self) -> CompiledNode[Steady]:
        return machine_of(self.problem).nodes.unpack(self.packed)

    @functools.cached_property
    def position(self) -> Float[np.ndarray, " node"]:
        return np.ascontiguousarray(self.nodes.view.x[:, -1])

    @functools.cached_property
    def tips(self) -> Int[np.ndarray, "branch 2"]:
        """The first node and the last."""
        bounds = np.searchsorted(self.branch, np.arange(len(self.cell) + 1))
        return np.column_stack([bounds[:-1], bounds[1:] - 1])

    @functools.cached_property
    def kinks(self) -> Int[np.ndarray, " kink"]:
        """A branch has two nodes on a switch, one for each side. This is the first."""
        sides = self.nodes.view.sides
        return np.flatnonzero((self.branch[:-1] == self.branch[1:]) & (sides[:-1] != sides[1:]).any(axis=1))

    @functools.cached_property
    def signatures(self) -> Float[np.ndarray, "node state+1"]:
        return self.signatures_of(self.face[self.branch], np.asarray(self.nodes.view.x))

    def eigenvalues(self, nodes: Int[np.ndarray, " some"]) -> Complex[np.ndarray, "some state"]:
        """Those that a face lacks are -1."""
        frequencies = self.nodes.view.solution.frequencies[nodes]
        return np.asarray(self.nodes.view.tests[nodes, : frequencies.shape[1]] + 1j * frequencies)

    def signatures_of(
        self, face: Int[np.ndarray, " row"], x: Float[np.ndarray, "row state+1"]
    ) -> Float[np.ndarray, "row state+1"]:
        """x with zeros for the states that are not resident."""
        return x * np.column_stack([self.cells.resident, np.ones(len(self.cells.resident))])[face]

    def nearest_steps(
        self, cell: Int[np.ndarray, " row"], face: Int[np.ndarray, " row"], x: Float[np.ndarray, "row state+1"]
    ) -> tuple[Int[np.ndarray, " row"], Float[np.ndarray, " row"]]:
        """For each solution, the first node of the step that is nearest and its distance, which may be infinite."""
        faces = len(self.cells.absent)
        steps, reach = self._steps
        branch = self.branch[steps]
        ends = (self.position[steps], self.position[steps + 1])
        low, high = np.minimum(*ends) - reach, np.maximum(*ends) + reach
        pairs, rows = pairs_within(
            self.cell[branch] * faces + self.face[branch], low, high, cell * faces + face, x[:, -1]
        )
        near, far = (self.signatures[steps[pairs] + offset] for offset in (0, 1))
        distances = np.asarray(distance_to_chord(self.signatures_of(face, x)[rows], near, far))
        least = np.full(len(x), np.inf)
        np.minimum.at(least, rows, np.where(distances < reach[pairs], distances, np.inf))
        nearest = np.zeros(len(x), dtype=int)
        is_least = distances == least[rows]
        nearest[rows[is_least]] = steps[pairs[is_least]]
        return nearest, least

    @functools.cached_property
    def _steps(self) -> tuple[Int[np.ndarray, " step"], Float[np.ndarray, " step"]]:
        """The first node of each step, and how far from its chord a solution may lie."""
        steps = np.flatnonzero(self.branch[:-1] == self.branch[1:])
        return steps, _REACH_OF_CHORD * np.asarray(norm(np.diff(self.signatures, axis=0)))[steps] + ON_BRANCH

    def pieces(self, position: Float[np.ndarray, " node"] | None = None) -> Pieces:
        """As those of a `Path`. Another `position` can move the tips of branches."""
        position = self.position if position is None else position
        marks = np.union1d(np.flatnonzero(self.events != NO_EVENT), self.tips)
        first, last = marks[:-1], marks[1:]
        typical = (first + last + 1) // 2
        moves = np.abs(self.signatures[np.stack([typical, last])] - self.signatures[first]).max(
            axis=(0, 2), initial=0.0
        )
        kept = (self.branch[first] == self.branch[last]) & (moves > SHORTEST_PIECE)
        first, last, typical = first[kept], last[kept], typical[kept]
        tests = np.asarray(self.nodes.view.tests)
        # Between two events that follow each other at once, each test has a sign at one of them.
        within = np.where((last - first == 1)[:, None], (tests[first] + tests[last]) / 2, tests[typical])
        branch = self.branch[first]
        ends = (position[first], position[last])
        return Pieces(self.cell[branch], self.face[branch], np.minimum(*ends), np.maximum(*ends), within, typical)

    def unbalanced(self, narrowest: float) -> Gaps:
        """The gaps in which the branches break the index theorem."""
        pieces = self.pieces()
        gaps = Gaps.between(pieces, len(self.cells), narrowest)
        piece, gap = gaps.spanned_by(pieces)
        real, invasion = np.split(pieces.tests[piece], 2, axis=1)
        eigenvalues = real + 1j * self.eigenvalues(pieces.typical[piece]).imag
        census = Census(gap, self.cells.absent[pieces.face[piece]], eigenvalues, invasion)
        fails = unbalanced(self.cells.family, census, len(gaps.cell)).any(axis=0)
        return Gaps(*(column[fails] for column in gaps))

    def paths(self) -> list[Path[SteadyState]]:
        """The branches of a single family, as the rest of a diagram takes them."""
        nodes = [self._node(row) for row in range(len(self.branch))]
        for near in self.kinks.tolist():
            nodes[near + 1].event = nodes[near].event
        return [
            Path(nodes[first : last + 1], (self.labels[start], self.labels[end]))
            for (first, last), (start, end) in zip(self.tips.tolist(), self.ends.tolist(), strict=True)
        ]

    def _node(self, row: int) -> Node[SteadyState]:
        family = self.cells.family
        view = self.nodes.view
        face = family.faces[self.face[self.branch[row]]]
        resident = family.resident(face)
        local = LocalAnalysis(*(part[row] for part in view.solution.local))
        eigenvalues = view.tests[row, : len(resident)] + 1j * view.solution.frequencies[row, : len(resident)]
        spectrum = Spectrum(np.asarray(eigenvalues), local.invasion[list(face)], float(view.noise[row]))
        problem = EquilibriumProblem(family, face, np.asarray(view.sides[row]), local.u)
        unknowns = [*resident.tolist(), -1]
        x = np.asarray(view.x[row, unknowns])
        jacobian = np.column_stack(
            [family.among_residents(face, local.jacobian), view.solution.by_position[row, resident]]
        )
        # Each event is an object of its own, since two nodes that share one are the sides of a kink.
        event = None if self.events[row] == NO_EVENT else Label(*self.labels[self.events[row]])
        tangent = np.asarray(self.nodes.tangent[row, unknowns])
        return Node(
            problem,
            x,
            tangent,
            Linearisation(local.rate[resident], jacobian),
            problem.view_of(x, local, spectrum),
            event,
        )
