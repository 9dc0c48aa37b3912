"""Mark the cusps of a curve of folds or of folds of cycles, and the points at which a fold joins or leaves a cycle.

Neither is the zero of a test. At a cusp the curve reverses in the plane, and whether a fold lies on a cycle is a matter
of yes or no. So both are found by bisection, once the curve has been followed.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.continuation.corrector import Solution, correct
from stoichjax.bifurcation.continuation.problem import Cause, Label, Node
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.plane.marks import SAME_PLACE, clear_of_edges
from stoichjax.bifurcation.plane.problem import curve_of

Fold: TypeAlias = Node[SteadyState]

# The parameters stand still at a cusp, so their error is the square of that along the curve. These bisections reach the
# accuracy of the nodes.
_CUSP_BISECTIONS = 16
_CUSP_OF_CYCLES_BISECTIONS = 9
# Each test for a cycle integrates an orbit, so it is made on only every eighth node, and a SNIC's end is located to a
# thirtieth of a step. Where a homoclinic curve arrives, orbits return at once, and a millionth of an axis is cheap.
_SNIC_STRIDE = 8
_SNIC_BISECTIONS = 5
_BISECTIONS_AT_LOOP = 14
# The parameters also come to rest as a population vanishes, and their direction is then noise. Orbits take too long to
# return as well. So nothing is marked within this much, in logarithms, of where a curve would end for that reason.
_NEAR_EXTINCTION = 5.0
# At a cusp of cycles the parameters move at less than this share of the curve's speed. At a corner, where a cycle
# starts to touch a switch, the curve can reverse without slowing down.
_STANDING_STILL = 0.02
# An arc is at most this many times as long as its chord.
_ARC_OVER_CHORD = 1.1


class _Mark(NamedTuple, Generic[Solution]):
    after: int
    node: Node[Solution]


def marked_folds(nodes: Sequence[Fold], on_cycle: Callable[[Fold], bool]) -> list[Fold]:
    turns = (i for i in _reversals(nodes) if not nodes[i + 1].near_extinction(_NEAR_EXTINCTION))
    cusps = (_cusp_after(i, nodes, _CUSP_BISECTIONS) for i in turns)
    return _inserted(nodes, [*cusps, *_snic_ends(nodes, on_cycle)])


def marked_folds_of_cycles(nodes: Sequence[Node[PeriodicOrbit]]) -> list[Node[PeriodicOrbit]]:
    hairpins = [i for i in _reversals(nodes) if _is_hairpin(nodes, i) or _is_hairpin(nodes, i + 1)]
    # A rough tangent can put the reversal into the wrong step.
    around = {j for i in hairpins for j in range(i - 1, i + 3)}
    exact = [_with_exact_tangent(node) if i in around else node for i, node in enumerate(nodes)]
    cusps = (_cusp_after(i, exact, _CUSP_OF_CYCLES_BISECTIONS) for i in _reversals(exact) if {i, i + 1} <= around)
    return _inserted(nodes, [cusp for cusp in cusps if np.linalg.norm(cusp.node.heading) < _STANDING_STILL])


def exact_snic_end(before: Fold, rough: Fold, on_cycle: Callable[[Fold], bool]) -> Fold:
    """The end of a SNIC at which a homoclinic curve arrives, from its mark and the node before that."""
    return _bisect(before, rough, lambda a, b: on_cycle(a) == on_cycle(b), Cause.SNIC_END, _BISECTIONS_AT_LOOP)


def _inserted(nodes: Sequence[Node[Solution]], marks: Iterable[_Mark[Solution]]) -> list[Node[Solution]]:
    marked = list(nodes)
    for after, node in sorted(marks, key=lambda mark: -mark.after):
        marked.insert(after + 1, node)
    return marked


def _reversals(nodes: Sequence[Node[object]]) -> Iterator[int]:
    for i, (near, far) in enumerate(itertools.pairwise(nodes)):
        if near.event is None and clear_of_edges(near.position) and not _heads_same_way(near, far):
            yield i


def _with_exact_tangent(node: Node[Solution]) -> Node[Solution]:
    """A step of a curve of cycles keeps the gradient of its first guess. A copy of the problem has none in memory."""
    return correct(dataclasses.replace(curve_of(node)), node.x, node.tangent) or node


def _heads_same_way(one: Node[object], other: Node[object]) -> bool:
    return bool(one.heading @ other.heading >= 0)


def _is_hairpin(nodes: Sequence[Node[object]], i: int) -> bool:
    """Whether the curve visibly goes back the way that it came. Where it merely stands still, its heading is noise."""

    def first_visible(arm: Sequence[Node[object]]) -> Float[np.ndarray, " 2"]:
        offsets = (node.position - nodes[i].position for node in arm)
        return next((offset for offset in offsets if np.abs(offset).max() > SAME_PLACE), np.zeros(2))

    return bool(first_visible(nodes[i::-1]) @ first_visible(nodes[i:]) > 0)


def _cusp_after(i: int, nodes: Sequence[Node[Solution]], bisections: int) -> _Mark[Solution]:
    return _Mark(i, _bisect(nodes[i], nodes[i + 1], _heads_same_way, Cause.CUSP, bisections))


def _snic_ends(nodes: Sequence[Fold], on_cycle: Callable[[Fold], bool]) -> Iterator[_Mark[SteadyState]]:
    def alike(one: Fold, other: Fold) -> bool:
        return on_cycle(one) == on_cycle(other)

    # The tips and the events are degenerate, and are not tested.
    inner = enumerate(nodes[1:-1], 1)
    plain = [i for i, node in inner if node.event is None and not node.near_extinction(_NEAR_EXTINCTION)]
    for low, high in itertools.pairwise([*plain[:-1:_SNIC_STRIDE], *plain[-1:]]):
        if not alike(nodes[low], nodes[high]):
            i = next(i for i in range(low, high) if not alike(nodes[low], nodes[i + 1]))
            if nodes[i].event is None and nodes[i + 1].event is None:
                yield _Mark(i, _bisect(nodes[i], nodes[i + 1], alike, Cause.SNIC_END, _SNIC_BISECTIONS))


def _bisect(
    first: Node[Solution],
    far: Node[Solution],
    alike: Callable[[Node[Solution], Node[Solution]], bool],
    cause: Cause,
    times: int,
) -> Node[Solution]:
    """The node just beyond the place where the curve stops being like `first`.

    It walks on from `first` in ever shorter steps, since two cycles may lie on different meshes and have no midpoint.
    """
    same_size = len(first.x) == len(far.x)
    chord = np.linalg.norm(first.problem.weights(first.x) * (far.x - first.x)) if same_size else np.inf
    length = _ARC_OVER_CHORD * min(float(chord), max(node.problem.longest_step(node) for node in (first, far)))
    near = first
    for _ in range(times):
        length /= 2
        if (middle := correct(near.problem, near.x + length * near.tangent, near.tangent)) is None:
            continue
        middle = _with_exact_tangent(middle)
        if alike(first, middle):
            near = middle.problem.renew(middle)
        else:
            far = middle
    return dataclasses.replace(far, event=Label(cause))
