"""The events and the ends of the curves in a plane, and what kind of junction each of them marks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.path import Path
from stoichjax.bifurcation.continuation.problem import UNFINISHED, Cause, Label, Node
from stoichjax.bifurcation.diagram.points import Invariant, is_cycle, is_equilibrium
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.kinds import JunctionKind, Kind
from stoichjax.bifurcation.plane.equilibrium_curves import EquilibriumCurve, SwitchCurve
from stoichjax.bifurcation.plane.problem import curve_of

SAME_PLACE = 3e-3
"""Positions this near to each other cannot be told apart in a figure."""

# The Lyapunov coefficient also changes sign through infinity, where another eigenvalue is zero. At a true zero its test
# is below this.
_ZERO_COEFFICIENT = 1e-3

_NAMED_BY_CAUSE = {
    Cause.BOGDANOV_TAKENS: JunctionKind.BOGDANOV_TAKENS,
    Cause.SNIC_END: JunctionKind.SNIC_END,
} | dict.fromkeys(UNFINISHED, JunctionKind.UNFINISHED)

# By the kind of curve, where a further real eigenvalue of the residents is zero, and where a further pair is imaginary.
_WITH_ZERO = {Kind.HOPF: JunctionKind.ZERO_HOPF}
_WITH_PAIR = {
    Kind.HOPF: JunctionKind.DOUBLE_HOPF,
    Kind.FOLD: JunctionKind.ZERO_HOPF,
    Kind.TRANSCRITICAL: JunctionKind.TRANSCRITICAL_HOPF,
}


class Mark(NamedTuple):
    node: Node[Invariant]
    label: Label
    kind: JunctionKind | None
    """None where nothing happens that is worth listing."""


def marks(paths: Sequence[Path[Invariant]]) -> Iterator[Mark]:
    """Each event inside the plane, and each end of a curve there."""
    for path in paths:
        events = [(node, node.event) for node in path.nodes[1:-1] if node.event is not None]
        ends = [(tip, end) for tip, end in path.tips() if end.cause not in (Cause.RANGE, Cause.CLOSED)]
        yield from (Mark(node, label, _junction_kind(node, label)) for node, label in (*events, *ends))


def clear_of_edges(position: Float[np.ndarray, " 2"]) -> bool:
    """Whether a position is clear of the plane's edges, where models degenerate and curves end anyway."""
    return bool(min(*position, *SPAN - position) > SAME_PLACE)


def distance(one: Node[Invariant], other: Node[Invariant]) -> float:
    """In the plane."""
    return float(np.abs(one.position - other.position).max())


def _junction_kind(node: Node[Invariant], label: Label) -> JunctionKind | None:
    problem = curve_of(node)
    cause, which = label
    if cause in _NAMED_BY_CAUSE:
        return _NAMED_BY_CAUSE[cause]
    if cause == Cause.CUSP:
        return JunctionKind.CUSP_OF_CYCLES if is_cycle(node) else JunctionKind.CUSP
    if cause == Cause.BAUTIN:
        return JunctionKind.BAUTIN if abs(node.view.tests[label]) < _ZERO_COEFFICIENT else None
    if cause in (Cause.EIGENVALUE, Cause.OTHER_SIDE):
        assert is_equilibrium(node)
        return _at_zero_of_eigenvalue(node, label)
    if cause == Cause.INVASION and problem.kind == Kind.HOPF:
        return JunctionKind.TRANSCRITICAL_HOPF
    if isinstance(problem, SwitchCurve) and problem.meets_third_side(label):
        return JunctionKind.MEETING
    if cause == Cause.SWITCH:
        # A transcritical curve has a corner at a kink. Where other curves meet a switch, its own curve names the point.
        return JunctionKind.MEETING if problem.kind == Kind.TRANSCRITICAL and node.family.kinks[which] else None
    return None if cause == Cause.UNBOUNDED else JunctionKind.MEETING


def _at_zero_of_eigenvalue(node: Node[SteadyState], label: Label) -> JunctionKind | None:
    """An eigenvalue that jumps across the axis at a kink has no zero, and so never comes here."""
    problem = curve_of(node)
    assert isinstance(problem, EquilibriumCurve)
    own = problem.others(node.solution)
    if isinstance(problem, SwitchCurve):
        other = problem.other_side(node.x).eigenvalues
        if np.allclose(own, other):
            return None  # A switch that leaves the residents' rates alone is crossed without effect.
        critical = (own if label.cause == Cause.EIGENVALUE else other)[label.which]
        return JunctionKind.HOPF_ON_SWITCH if critical.imag else JunctionKind.FOLD_ON_SWITCH
    # Rounding can turn the double zero of a Bogdanov-Takens point into a pair, but one of that pair is the fold's own.
    critical = own[label.which]
    is_pair = critical.imag != 0 and critical.conjugate() in own
    return (_WITH_PAIR if is_pair else _WITH_ZERO).get(problem.kind, JunctionKind.MEETING)
