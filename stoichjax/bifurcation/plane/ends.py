"""Carry each curve of cycles on to the junction at which it ends.

At such a junction the cycle has shrunk to a point or its period is infinite, so shooting has to stop short of it. But
the junction is known exactly from the curves of equilibria, or from the saddle of a homoclinic curve. It becomes the
curve's last point if theory lets this kind of curve end there, the cycle passes its equilibrium, and the curve is near
it and heading for it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.corrector import correct
from stoichjax.bifurcation.continuation.path import Path
from stoichjax.bifurcation.continuation.problem import Cause, Label, Node
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.diagram.points import Invariant, is_cycle, is_equilibrium
from stoichjax.bifurcation.kinds import JunctionKind, Kind
from stoichjax.bifurcation.plane.marks import SAME_PLACE, Mark, distance, marks
from stoichjax.bifurcation.plane.problem import curve_of

DEGENERATE_ENDS = (Cause.SHRUNK, Cause.ENDLESS, Cause.NO_SADDLE)
"""The ends at which a curve of cycles stops short of a junction..."""

REACH_OF_CYCLES = 0.02 * SPAN
"""...as a rule by less than this distance."""

# A curve that has stalled may have done so for any reason, and is joined only over this distance.
_REACH_IF_STALLED = 10 * SAME_PLACE
# Otherwise it is joined over this many times the distance that it seems to have left, and over no more than one step.
_SAFETY = 3
_LONGEST_REACH = 0.05 * SPAN
# A curve is heading for a junction if its direction misses it by less than this share of the distance.
_MOST_MISS = 0.3
# A cycle passes an equilibrium if it comes this near to it, in logarithms.
_PASSING = 0.5

# At a kink, cycles of any sort can shrink into the equilibrium.
_ON_SWITCH = (JunctionKind.HOPF_ON_SWITCH, JunctionKind.FOLD_ON_SWITCH)
_ENDS_AT = {
    Kind.FOLD_OF_CYCLES: (JunctionKind.BAUTIN, JunctionKind.ZERO_HOPF, *_ON_SWITCH),
    Kind.PERIOD_DOUBLING: _ON_SWITCH,
    Kind.TORUS: (JunctionKind.ZERO_HOPF, JunctionKind.DOUBLE_HOPF, *_ON_SWITCH),
    Kind.HOMOCLINIC: (JunctionKind.BOGDANOV_TAKENS, JunctionKind.SNIC_END, JunctionKind.ZERO_HOPF, *_ON_SWITCH),
    Kind.TRANSCRITICAL_OF_CYCLES: _ON_SWITCH,
}


def true_ends(paths: Sequence[Path[Invariant]]) -> dict[Node[Invariant], Mark]:
    """The junction for each tip of a curve of cycles that runs into one."""
    junctions = [mark for mark in marks(paths) if mark.kind is not None]
    found: dict[Node[Invariant], Mark] = {}
    for path in paths:
        for (tip, end), inwards in zip(path.tips(), (path.nodes, path.nodes[::-1]), strict=True):
            if not is_cycle(tip) or end.cause not in (*DEGENERATE_ENDS, Cause.STALLED):
                continue
            candidates = [mark for mark in junctions if _may_end_at(tip, mark)]
            reach = _reach([node for node in inwards if is_cycle(node)], end.cause)
            ahead = _within_reach(inwards, candidates, reach)
            if not ahead and end.cause == Cause.SHRUNK:
                ahead = _within_reach(inwards, list(_on_switches(inwards, paths)), reach)
            if ahead:
                found[tip] = ahead[0]
    return found


def _reach(inwards: Sequence[Node[PeriodicOrbit]], cause: Cause) -> float:
    """How far ahead the junction can lie. The distance falls at least as fast as the size, or as 1 / period."""
    if cause == Cause.STALLED:
        return _REACH_IF_STALLED
    if cause == Cause.NO_SADDLE:
        return REACH_OF_CYCLES
    left = np.array([node.solution.size if cause == Cause.SHRUNK else 1 / node.solution.period for node in inwards])
    earlier = int(np.minimum(left, 2 * left[0]).argmax())
    if not earlier:
        return SAME_PLACE
    remaining = distance(inwards[0], inwards[earlier]) * left[0] / (left[earlier] - left[0])
    return min(SAME_PLACE + _SAFETY * float(remaining), _LONGEST_REACH)


def _may_end_at(tip: Node[PeriodicOrbit], mark: Mark) -> bool:
    problem = curve_of(tip)
    meets = curve_of(mark.node).kind
    if mark.node.face != tip.face:
        return False
    if problem.kind == Kind.TRANSCRITICAL_OF_CYCLES and mark.label == Label(Cause.INVASION, problem.which):
        # The invader's mean growth is that at the equilibrium where the cycle spends all its time.
        return meets in (Kind.HOPF, Kind.FOLD, Kind.SWITCH_CROSSING, Kind.HOMOCLINIC)
    if meets == Kind.HOMOCLINIC and mark.label.cause == Cause.MULTIPLIER:
        # The loop changes its stability.
        return problem.kind == Kind.FOLD_OF_CYCLES
    return mark.kind in _ENDS_AT[problem.kind]


def _within_reach(inwards: Sequence[Node[Invariant]], candidates: Sequence[Mark], reach: float) -> list[Mark]:
    """Those that a curve runs into, the nearest first. Its nodes are given from the tip `inwards`."""
    tip = inwards[0]
    assert is_cycle(tip)

    def runs_into(node: Node[Invariant]) -> bool:
        gap = distance(tip, node)
        miss = node.position - tip.position
        miss = miss - np.linalg.norm(miss) * _direction(inwards, gap)
        return gap < reach and np.abs(miss).max() < _MOST_MISS * gap + SAME_PLACE and _passes(tip, node)

    return sorted((mark for mark in candidates if runs_into(mark.node)), key=lambda mark: distance(tip, mark.node))


def _direction(inwards: Sequence[Node[Invariant]], length: float) -> Float[np.ndarray, " 2"]:
    """In which the curve leaves its tip, over about this `length`. The tangent is noisy where cycles degenerate."""
    tip = inwards[0]
    earlier = next((node for node in inwards if distance(node, tip) > length / 2), inwards[-1])
    chord = tip.position - earlier.position
    return chord / (np.linalg.norm(chord) or 1.0)


def _passes(cycle: Node[PeriodicOrbit], node: Node[Invariant]) -> bool:
    """Whether a cycle passes an equilibrium, or the saddle of a homoclinic loop, where that is slowest."""
    if is_cycle(node):
        orbit = node.solution.orbit
        u = orbit.u[np.abs(orbit.rate[:, node.family.resident(node.face)]).max(axis=1).argmin()]
    else:
        assert is_equilibrium(node)
        u = node.solution.local.u
    offsets = (cycle.solution.orbit.u - u)[:, cycle.family.resident(cycle.face)]
    return bool(np.abs(offsets).max(axis=1).min() < _PASSING)


def _on_switches(inwards: Sequence[Node[Invariant]], paths: Sequence[Path[Invariant]]) -> Iterator[Mark]:
    """Where a curve would meet those on which an equilibrium lies on a switch, if it went straight on.

    A loop or a fold of cycles can shrink into a kink at a place that no eigenvalue marks. The rates are piecewise
    linear on that scale, so the curve is straight.
    """
    tip = inwards[0]
    along_first, along_second = _direction(inwards, SAME_PLACE)
    for path in paths:
        nearest = min(path.nodes, key=lambda node: distance(node, tip))
        if path.face == tip.face and curve_of(nearest).kind == Kind.SWITCH_CROSSING:
            state = nearest.x[:-2]
            across = np.append(np.zeros_like(state), [-along_second, along_first])
            node = correct(nearest.problem, np.append(state, tip.position), across)
            if node is not None and node.within_walls:
                yield Mark(node, Label(Cause.SHRUNK), JunctionKind.MEETING)
