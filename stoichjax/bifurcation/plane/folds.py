"""Mark the cusps of a curve of folds, and the points at which it joins or leaves a cycle.

Neither is the zero of a test. At a cusp the curve reverses in the plane, and whether a fold lies on a cycle is a matter
of yes or no. So both are found by bisection, once the curve has been followed.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from stoichjax.bifurcation.continuation.corrector import correct
from stoichjax.bifurcation.continuation.problem import Cause, Label, Node
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.plane.junctions import clear_of_edges

Fold: TypeAlias = Node[SteadyState]

# A cusp is located to a millionth of a step. Each test for a cycle integrates an orbit and is only approximate near the
# end of a SNIC, so that is located to a thirtieth, and is tested on only every eighth node.
_CUSP_BISECTIONS = 20
_SNIC_BISECTIONS = 5
_SNIC_STRIDE = 8
# The parameters also come to rest as a population vanishes, and their direction is then noise. So no cusp is taken
# within this much, in logarithms, of where a curve would end for that reason.
_NEAR_EXTINCTION = 5.0


class _Mark(NamedTuple):
    after: int
    node: Fold


def with_marks(nodes: Sequence[Fold], on_cycle: Callable[[Fold], bool]) -> list[Fold]:
    marked = list(nodes)
    for after, node in sorted([*_cusps(nodes), *_snic_ends(nodes, on_cycle)], key=lambda mark: -mark.after):
        marked.insert(after + 1, node)
    return marked


def _cusps(nodes: Sequence[Fold]) -> Iterator[_Mark]:
    for i, (near, far) in enumerate(itertools.pairwise(nodes)):
        meaningful = near.event is None and not far.near_extinction(_NEAR_EXTINCTION) and clear_of_edges(near.position)
        if meaningful and not _heads_same_way(near, far):
            yield _Mark(i, _bisect(near, far, _heads_same_way, Cause.CUSP, _CUSP_BISECTIONS))


def _heads_same_way(one: Fold, other: Fold) -> bool:
    return bool(one.heading @ other.heading >= 0)


def _snic_ends(nodes: Sequence[Fold], on_cycle: Callable[[Fold], bool]) -> Iterator[_Mark]:
    def alike(one: Fold, other: Fold) -> bool:
        return on_cycle(one) == on_cycle(other)

    # The tips and the events are degenerate, and are not tested.
    plain = [i for i, node in enumerate(nodes[1:-1], 1) if node.event is None]
    for low, high in itertools.pairwise([*plain[:-1:_SNIC_STRIDE], *plain[-1:]]):
        if not alike(nodes[low], nodes[high]):
            i = next(i for i in range(low, high) if not alike(nodes[low], nodes[i + 1]))
            if nodes[i].event is None and nodes[i + 1].event is None:
                yield _Mark(i, _bisect(nodes[i], nodes[i + 1], alike, Cause.SNIC_END, _SNIC_BISECTIONS))


def _bisect(first: Fold, far: Fold, alike: Callable[[Fold, Fold], bool], cause: Cause, times: int) -> Fold:
    """The node just beyond the place where the curve stops being like `first`."""
    near = first
    for _ in range(times):
        middle = correct(far.problem, (near.x + far.x) / 2, far.x - near.x)
        if middle is None:
            break
        if alike(first, middle):
            near = middle
        else:
            far = middle
    return dataclasses.replace(far, event=Label(cause))
