"""Cut each followed curve into the pieces over which it keeps its nature. These are the `Curve` records."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.bifurcation.continuation.path import Path, representative
from stoichjax.bifurcation.continuation.problem import Cause, Label, Node
from stoichjax.bifurcation.diagram.points import Invariant, is_equilibrium
from stoichjax.bifurcation.equilibria.normal_forms import criticality
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.kinds import Kind, kind_on_switch
from stoichjax.bifurcation.plane.cycle_curves import HomoclinicCurve
from stoichjax.bifurcation.plane.equilibrium_curves import SwitchCurve
from stoichjax.bifurcation.plane.problem import curve_of
from stoichjax.bifurcation.records import Curve
from stoichjax.core.evaluation import switch_of


class CurvePiece(NamedTuple):
    curve: Curve
    nodes: Sequence[Node[Invariant]]
    """With the junction of equilibria at which a curve of cycles ends."""


class _Nature(NamedTuple):
    """The fields of a `Curve` that can change along a path."""

    kind: str
    changes_attractor: bool
    criticality: str | None = None
    snic: bool | None = None
    population: str | None = None
    switch: str | None = None
    heteroclinic: bool | None = None


def pieces_of(
    path: Path[Invariant],
    on_cycle: Callable[[Node[SteadyState]], bool],
    true_ends: Mapping[Node[Invariant], Node[Invariant]],
) -> Iterator[CurvePiece]:
    """`true_ends` holds the junction that a tip runs into, where the curve had to stop short of it."""
    family = path.nodes[0].family
    for nature, group in itertools.groupby(path.pieces(), lambda piece: _nature(representative(piece), on_cycle)):
        nodes = [node for piece in group for node in piece]
        if nodes[0] in true_ends:
            nodes.insert(0, true_ends[nodes[0]])
        if nodes[-1] in true_ends:
            nodes.append(true_ends[nodes[-1]])
        positions = np.array([node.position for node in nodes])
        distinct = np.append(True, np.any(np.diff(positions, axis=0) != 0, axis=1))
        points = {axis.name: axis.value(along) for axis, along in zip(family.axes, positions[distinct].T, strict=True)}
        yield CurvePiece(Curve(present=family.present(path.face), points=points, **nature._asdict()), nodes)


def _nature(node: Node[Invariant], on_cycle: Callable[[Node[SteadyState]], bool]) -> _Nature:
    problem = curve_of(node)
    model = node.family.model
    if isinstance(problem, SwitchCurve):
        other = problem.other_side(node.x)
        kind = kind_on_switch(node.solution.unstable - other.unstable)
        changes = kind != Kind.SWITCH_CROSSING and (node.solution.stable or other.stable)
        return _Nature(kind.value, changes, switch=switch_of(model, problem.which).name)

    otherwise_stable = all(value < 0 for label, value in node.view.tests.items() if label.cause != Cause.BAUTIN)
    nature = _Nature(problem.kind.value, otherwise_stable)
    if problem.kind == Kind.HOPF:
        return nature._replace(criticality=criticality(node.view.tests[Label(Cause.BAUTIN)]))
    if problem.kind == Kind.FOLD and is_equilibrium(node):
        return nature._replace(snic=on_cycle(node))
    if problem.kind in (Kind.TRANSCRITICAL, Kind.TRANSCRITICAL_OF_CYCLES):
        return nature._replace(population=model.state_names[problem.which])
    if isinstance(problem, HomoclinicCurve):
        return nature._replace(heteroclinic=problem.heteroclinic)
    return nature
