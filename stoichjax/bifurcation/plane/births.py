"""Start the curves of cycles that are born at a junction on a Hopf curve.

Such a curve can hug the Hopf curve too closely for any cut to show it. Its cycles grow out of the equilibrium as small
ellipses, while the parameters at first stay where they are.
"""

from stoichjax.bifurcation.continuation.corrector import FROM_AFAR_BRIEFLY, correct
from stoichjax.bifurcation.continuation.problem import Cause, Node
from stoichjax.bifurcation.cycles.branches import newborn_cycle
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.cycles.problem import CycleProblem
from stoichjax.bifurcation.diagram.points import is_equilibrium
from stoichjax.bifurcation.kinds import JunctionKind, Kind
from stoichjax.bifurcation.plane import cycle_curves
from stoichjax.bifurcation.plane.marks import Mark, clear_of_edges
from stoichjax.bifurcation.plane.problem import curve_of

BORN_AT: dict[JunctionKind | None, type[cycle_curves.CycleCurve]] = {
    JunctionKind.BAUTIN: cycle_curves.FoldOfCyclesCurve,
    JunctionKind.TRANSCRITICAL_HOPF: cycle_curves.TranscriticalOfCyclesCurve,
    JunctionKind.DOUBLE_HOPF: cycle_curves.TorusCurve,
    JunctionKind.ZERO_HOPF: cycle_curves.TorusCurve,
}
"""A zero-Hopf point has its curve only for some signs of its normal form, and the others always do."""

# A curve starts at the first of these radii that converges. Beside a Bautin point the multiplier moves with the fourth
# power of the radius, so a small one is lost in noise, and a large one is far from an ellipse.
_RADII = (0.1, 0.05, 0.2, 0.02, 0.4)
# At a double-Hopf point two modes are critical. This far along a Hopf curve, only its own is.
_BESIDE = 1e-5


def is_birthplace(mark: Mark) -> bool:
    return mark.kind in BORN_AT and curve_of(mark.node).kind == Kind.HOPF and clear_of_edges(mark.node.position)


def first_cycle(birthplace: Mark) -> Node[PeriodicOrbit] | None:
    """A small cycle on the curve that is born there, if Newton's method finds one."""
    node, (cause, which), kind = birthplace
    hopf = correct(node.problem, node.x + _BESIDE * node.tangent, node.tangent) or node
    assert is_equilibrium(hopf)
    base = cycle_curves.for_curves(CycleProblem(hopf.family, hopf.face, hopf.solution.local.u))
    problem = BORN_AT[kind](base, which if cause == Cause.INVASION else 0)
    centre, outward = newborn_cycle(base, hopf)
    seeds = (correct(problem, centre + radius * outward, outward, FROM_AFAR_BRIEFLY) for radius in _RADII)
    return next((seed for seed in seeds if seed is not None and seed.within_walls), None)
