"""The stretches of branches between their events: as records, and as a list of what exists where along the axis."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.path import Path, lies_on, representative
from stoichjax.bifurcation.continuation.problem import Node
from stoichjax.bifurcation.cycles.loops import attracting_loops
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.diagram.points import Invariant, has_rare_population, is_cycle, is_equilibrium
from stoichjax.bifurcation.family import Face, ModelFamily
from stoichjax.bifurcation.records import Branch, Interval, community

# Positions closer than this are one. It is the accuracy of a bifurcation of cycles.
SAME_POSITION = 1e-6
# Models degenerate at the limits of their parameters, so a change this near to an end of the axis needs no point.
AT_END = 1e-4
# Two solutions are one if their signatures agree to this, which is a hundred times the error of a cycle.
_SAME_SOLUTION = 1e-4
# An orbit that moves by less than the tolerance of its nodes stands still.
_AT_REST = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class _BranchStretch:
    nodes: Sequence[Node[Invariant]]
    positions: Float[np.ndarray, " node"]
    typical: Node[Invariant]

    def covers(self, position: float) -> bool:
        return self.positions.min() < position < self.positions.max()

    def spans(self, other: "_BranchStretch") -> bool:
        low, high = self.positions.min() - SAME_POSITION, self.positions.max() + SAME_POSITION
        return bool(low < other.positions.min() and other.positions.max() < high)

    def coincides_with(self, other: "_BranchStretch") -> bool:
        """Whether both are parts of one branch, which was followed twice where they overlap."""
        if len({(_kind(one.typical), one.typical.face, one.typical.solution.unstable) for one in (self, other)}) > 1:
            return False
        for one, another in ((self, other), (other, self)):
            # Different branches can share an event.
            inside = [node for node in (*one.nodes[1:-1], one.typical) if another.covers(node.position[0])]
            if inside:
                return lies_on(another.nodes, inside[len(inside) // 2].view.signature, _SAME_SOLUTION)
        return False


class Stretches:
    """`true_ends` moves the tips of branches onto the points that they run into."""

    def __init__(
        self, family: ModelFamily, paths: Sequence[Path[Invariant]], true_ends: Mapping[Node[Invariant], float]
    ) -> None:
        self._family = family
        self._coincide = functools.cache(_BranchStretch.coincides_with)
        followed = [
            _BranchStretch(
                piece, np.array([true_ends.get(node, node.position[0]) for node in piece]), representative(piece)
            )
            for path in paths
            for piece in path.pieces()
        ]
        self._stretches: list[_BranchStretch] = []
        for stretch in followed:
            if not any(old.spans(stretch) and self._coincide(old, stretch) for old in self._stretches):
                self._stretches.append(stretch)
        ends = [end for one in self._stretches for end in (one.positions.min(), one.positions.max())]
        edges = np.unique(np.clip([0, SPAN, *ends], 0, SPAN))
        self._edges = edges[np.diff(edges, prepend=-1) > SAME_POSITION]
        """The positions at which anything changes."""
        middles = (self._edges[:-1] + self._edges[1:]) / 2
        self._between = [self._distinct_at(middle) for middle in middles]
        """For each interval between the edges, a node for each thing that exists in it."""

    def _distinct_at(self, position: float) -> list[Node[Invariant]]:
        distinct: list[_BranchStretch] = []
        for stretch in self._stretches:
            if stretch.covers(position) and not any(self._coincide(old, stretch) for old in distinct):
                distinct.append(stretch)
        return [stretch.typical for stretch in distinct]

    def unexplained_changes(self, bifurcations: Sequence[float]) -> list[float]:
        """The positions at which the equilibria change in number or stability, although no bifurcation lies there."""

        def count(nodes: Sequence[Node[Invariant]]) -> collections.Counter[tuple[Face, int]]:
            return collections.Counter((node.face, node.solution.unstable) for node in nodes if is_equilibrium(node))

        def explained(edge: float) -> bool:
            at_end = not AT_END < edge < SPAN - AT_END
            return at_end or any(abs(position - edge) < 2 * SAME_POSITION for position in bifurcations)

        sides = itertools.pairwise(map(count, self._between))
        changes = (edge for edge, (below, above) in zip(self._edges[1:-1], sides, strict=True) if below != above)
        return [edge for edge in changes if not explained(edge)]

    def intervals(self, loops: bool) -> list[Interval]:
        """With `loops`, an interval that has no stable equilibrium or cycle is searched for heteroclinic cycles."""
        (axis,) = self._family.axes
        kinds = {one.typical: "equilibrium" if all(map(_rests, one.nodes)) else "cycle" for one in self._stretches}
        intervals: list[Interval] = []
        for gap, nodes in zip(itertools.pairwise(self._edges.tolist()), self._between, strict=True):
            stable = [node for node in nodes if node.solution.stable]
            names = [f"{kinds[node]} {community(self._family.present(node.face))}" for node in stable]
            attracting = attracting_loops(self._family, *gap) if loops and not stable else []
            edges = sorted({*gap, *(end for loop in attracting for end in (loop.low, loop.high))})
            for low, high in itertools.pairwise(edges):
                here = (self._family.present(loop.face) for loop in attracting if loop.low <= low < loop.high)
                attractors = tuple(sorted([*names, *(f"heteroclinic cycle {community(one)}" for one in here)]))
                lower = intervals[-1].upper if intervals else axis.low
                if intervals and intervals[-1].attractors == attractors:
                    lower = intervals.pop().lower
                upper = axis.high if high == self._edges[-1] else float(axis.value(high))
                intervals.append(Interval(lower=lower, upper=upper, attractors=attractors))
        return intervals

    def branches(self) -> list[Branch]:
        """Equilibria that have a rare population throughout are left out, as they coincide with a smaller face's."""
        return [
            self._branch(stretch)
            for stretch in self._stretches
            if is_cycle(stretch.typical) or not all(map(has_rare_population, stretch.nodes))
        ]

    def _branch(self, stretch: _BranchStretch) -> Branch:
        family = self._family
        typical = stretch.typical
        solutions = [node.solution for node in stretch.nodes]
        if is_equilibrium(typical) and not family.pivots:
            # Only a conserved total needs the position, so without one all nodes are converted at once.
            u = np.array([node.solution.local.u for node in stretch.nodes if is_equilibrium(node)])
            minima = maxima = family.state(typical.face, typical.position, u).T
        else:
            points = (one.orbit.outline() if isinstance(one, PeriodicOrbit) else one.local.u[None] for one in solutions)
            states = [family.state(node.face, node.position, u) for node, u in zip(stretch.nodes, points, strict=True)]
            minima, maxima = (np.array([extreme(y, axis=0) for y in states]).T for extreme in (np.min, np.max))
        return Branch(
            kind=_kind(typical),
            present=family.present(typical.face),
            stable=typical.solution.stable,
            unstable=typical.solution.unstable,
            switches=family.side_names(typical.face, typical.solution.sides) if is_equilibrium(typical) else {},
            values=family.axes[0].value(stretch.positions),
            minimum=dict(zip(family.model.state_names, minima, strict=True)),
            maximum=dict(zip(family.model.state_names, maxima.copy(), strict=True)),
            period=np.array(
                [one.period / family.pace if isinstance(one, PeriodicOrbit) else np.nan for one in solutions]
            ),
        )


def _kind(node: Node[Invariant]) -> str:
    return "cycle" if is_cycle(node) else "equilibrium"


def _rests(node: Node[Invariant]) -> bool:
    """A forced model's state that does not move is followed as a cycle, and is an equilibrium all the same."""
    return (
        not is_cycle(node) or np.ptp(node.solution.orbit.u[:, node.family.resident(node.face)], axis=0).sum() < _AT_REST
    )
