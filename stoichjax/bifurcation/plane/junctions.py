"""List the points of a plane at which curves meet, end or change their nature, each with the curves that reach it."""

from collections.abc import Mapping, Sequence

import numpy as np

from stoichjax.bifurcation.continuation.path import Path, distance_to
from stoichjax.bifurcation.continuation.problem import Cause, Node
from stoichjax.bifurcation.diagram.points import Invariant, is_cycle
from stoichjax.bifurcation.kinds import JunctionKind, Kind
from stoichjax.bifurcation.plane.ends import DEGENERATE_ENDS, REACH_OF_CYCLES
from stoichjax.bifurcation.plane.marks import SAME_PLACE, Mark, clear_of_edges, distance, marks
from stoichjax.bifurcation.plane.pieces import CurvePiece
from stoichjax.bifurcation.plane.problem import curve_of
from stoichjax.bifurcation.records import Junction

# These are zeros of smooth tests, so different kinds are listed apart however near they lie. Two of one kind are one
# within the distance below, which allows for a double-Hopf point whose frequencies are equal.
_EXACT = (
    JunctionKind.BOGDANOV_TAKENS,
    JunctionKind.BAUTIN,
    JunctionKind.ZERO_HOPF,
    JunctionKind.DOUBLE_HOPF,
    JunctionKind.TRANSCRITICAL_HOPF,
)
_SAME_EXACT = 1e-3


def junctions(
    paths: Sequence[Path[Invariant]], pieces: Sequence[CurvePiece], true_ends: Mapping[Node[Invariant], Mark]
) -> list[Junction]:
    """One record for each place. Of several marks there, a specific one and one of equilibria go first."""
    found = [true_ends.get(mark.node, mark) for mark in marks(paths)]
    named = [mark for mark in found if mark.kind and clear_of_edges(mark.node.position)]
    named = [mark for mark in named if not _is_false_snic_end(mark, found)]
    named.sort(key=lambda mark: (mark.kind == JunctionKind.MEETING, is_cycle(mark.node), _stops_short(mark)))
    taken: list[Mark] = []
    for mark in named:
        if not any(_same_junction(mark, other) for other in taken):
            taken.append(mark)
    loose = [mark.node for mark in named if _stops_short(mark)]
    records = [_record(mark, [piece for piece in pieces if _reaches(piece, mark, loose)]) for mark in taken]
    return sorted(records, key=lambda junction: tuple(junction.values.values()))


def _is_false_snic_end(mark: Mark, others: Sequence[Mark]) -> bool:
    """Beside the place where a fold loses a population, orbits return too slowly to show that it lies on a cycle."""
    losses = (other.node for other in others if other.label.cause == Cause.EXTINCT)
    return mark.kind == JunctionKind.SNIC_END and any(
        node.face == mark.node.face and curve_of(node).kind == Kind.FOLD and distance(node, mark.node) < SAME_PLACE
        for node in losses
    )


def _stops_short(mark: Mark) -> bool:
    """Whether this is the tip of a curve of cycles, on its way to a junction that could not be told."""
    return is_cycle(mark.node) and mark.label.cause in DEGENERATE_ENDS


def _same_junction(mark: Mark, other: Mark) -> bool:
    gap = distance(mark.node, other.node)
    if mark.kind in _EXACT and other.kind in _EXACT:
        return mark.kind == other.kind and gap < _SAME_EXACT
    return gap < _reach(other, _stops_short(mark))


def _reach(junction: Mark, stops_short: bool) -> float:
    """A curve that ran into an exact junction would have been joined to it."""
    return REACH_OF_CYCLES if stops_short and junction.kind not in _EXACT else SAME_PLACE


def _reaches(piece: CurvePiece, mark: Mark, loose: Sequence[Node[Invariant]]) -> bool:
    nodes = piece.nodes
    for node in (nodes[0], nodes[-1], *(node for node in nodes if node.event is not None)):
        if distance(node, mark.node) < _reach(mark, node in loose):
            return True
    # A curve can also end on another that has no event there: where it loses a population, or shrinks into a kink.
    problem = curve_of(nodes[len(nodes) // 2])
    cause, which = mark.label
    if cause == Cause.EXTINCT:
        invasion = Kind.TRANSCRITICAL_OF_CYCLES if is_cycle(mark.node) else Kind.TRANSCRITICAL
        ends_on_it = (problem.kind, problem.which, set(problem.face)) == (invasion, which, {*mark.node.face, which})
    else:
        ends_on_it = cause == Cause.SHRUNK and (problem.kind, problem.face) == (Kind.SWITCH_CROSSING, mark.node.face)
    return ends_on_it and distance_to(mark.node.position, np.array([node.position for node in nodes])) < SAME_PLACE


def _record(mark: Mark, pieces: Sequence[CurvePiece]) -> Junction:
    node = mark.node
    return Junction(
        kind=str(mark.kind),
        values=node.family.parameters(node.position),
        present=node.family.present(node.face),
        curves=tuple(sorted({piece.curve.kind for piece in pieces})),
        changes_attractor=any(piece.curve.changes_attractor for piece in pieces),
    )
