"""Name the bifurcation at each event of a branch."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypedDict, TypeGuard, Unpack

import numpy as np

from stoichjax.bifurcation.continuation.corrector import Solution
from stoichjax.bifurcation.continuation.path import Path
from stoichjax.bifurcation.continuation.problem import Cause, Label, Node
from stoichjax.bifurcation.cycles.connections import lies_on_cycle
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.equilibria.events import events_of
from stoichjax.bifurcation.equilibria.normal_forms import NormalForm, criticality
from stoichjax.bifurcation.equilibria.stability import SteadyState
from stoichjax.bifurcation.equilibria.table import BranchTable
from stoichjax.bifurcation.kinds import ON_SWITCH, Kind
from stoichjax.bifurcation.records import Point
from stoichjax.core.evaluation import switch_of
from stoichjax.numerics.thresholds import LOG_RARE, LOG_VANISHED

Invariant: TypeAlias = SteadyState | PeriodicOrbit
"""What a node of a diagram stands for."""

# A double real multiplier splits into a complex pair by the square root of its error. A true pair is further apart.
_LEAST_IMAGINARY = 1e-4
# In a canard explosion the parameter moves by less than this along the tangent, and its direction is noise. At a branch
# point it would keep moving.
_STANDING_STILL = 1e-5
# Two points of one kind are the same if their signatures agree to these. A multiplier is noisier than an eigenvalue.
SAME_EQUILIBRIUM = 1e-5
_SAME_CYCLE = 1e-3


class LocatedPoint(NamedTuple):
    point: Point
    node: Node[Invariant]

    @property
    def position(self) -> float:
        return float(self.node.position[0])

    @property
    def unclassified(self) -> bool:
        """On a branch that is vertical to rounding, as where intake has saturated, a small frequency is lost.

        Any change of stability then looks like a branch point.
        """
        return self.point.kind == Kind.BRANCH_POINT and abs(self.node.heading[0]) < _STANDING_STILL

    def same_as(self, other: "LocatedPoint") -> bool:
        """A point is met twice where two branches cross, and where one was followed twice."""
        if (self.point.label, self.node.face) != (other.point.label, other.node.face):
            return False
        if self.point.kind == Kind.HOMOCLINIC:
            # The period at which a branch was ended is a matter of chance.
            alike = self.point.changes_attractor == other.point.changes_attractor
            own, others = (list(one.point.state.values()) for one in (self, other))
            same_saddle = np.allclose(own, others, rtol=_SAME_CYCLE, atol=0.0)
            return alike and same_saddle and abs(self.position - other.position) < _SAME_CYCLE
        distance = np.abs(self.node.view.signature - other.node.view.signature).max()
        return bool(distance < (_SAME_CYCLE if is_cycle(self.node) else SAME_EQUILIBRIUM))


def is_cycle(node: Node[Invariant]) -> TypeGuard[Node[PeriodicOrbit]]:
    return isinstance(node.solution, PeriodicOrbit)


def is_equilibrium(node: Node[Invariant]) -> TypeGuard[Node[SteadyState]]:
    return isinstance(node.solution, SteadyState)


def has_rare_population(node: Node[Invariant]) -> bool:
    """Whether a branch of equilibria has all but reached the face where one of its populations is gone."""
    return node.near_extinction(LOG_RARE - LOG_VANISHED)


class _Details(TypedDict, total=False):
    """The fields of a `Point` that depend on its kind."""

    state: dict[str, float]
    criticality: str
    frequency: float
    period: float | None
    snic: bool | None
    population: str
    switch: str
    heteroclinic: bool
    saddles: tuple[dict[str, float], ...]


def located(kind: Kind, node: Node[Invariant], changes_attractor: bool, **details: Unpack[_Details]) -> LocatedPoint:
    """The record of a bifurcation at `node`."""
    family = node.family
    solution = node.solution
    u = solution.local.u if isinstance(solution, SteadyState) else solution.orbit.u[0]
    point = Point(
        kind=kind.value,
        parameter=family.axes[0].name,
        value=float(family.axes[0].value(node.position[0])),
        state=family.named(family.state(node.face, node.position, u)),
        present=family.present(node.face),
        switches=family.side_names(node.face, solution.sides) if isinstance(solution, SteadyState) else {},
        changes_attractor=bool(changes_attractor),
        setting=family.setting_on(node.face, solution.sides) if isinstance(solution, SteadyState) else family.setting,
    )
    if isinstance(solution, PeriodicOrbit):
        mesh = solution.divided_mesh if kind == Kind.HOMOCLINIC else solution.mesh
        point = dataclasses.replace(point, period=solution.period / family.pace, mesh=mesh)
    return LocatedPoint(dataclasses.replace(point, **details), node)


def points_of_equilibria(table: BranchTable, nodes: Sequence[Node[SteadyState]], snic: bool) -> Iterator[LocatedPoint]:
    """`nodes` has one for each row of the table. With `snic`, folds are tested for lying on a cycle."""
    events = events_of(table)
    for row, name, changes in zip(events.node, events.kind, events.changes_attractor, strict=True):
        node, kind = nodes[row], Kind(name)
        assert node.event is not None
        if kind == Kind.TRANSCRITICAL:
            yield located(kind, node, changes, population=node.family.model.state_names[node.event.which])
        elif kind == Kind.HOPF:
            form = NormalForm.at(node)
            frequency = node.family.pace * float(form.mode(oscillating=True).eigenvalue.imag)
            nature = criticality(form.lyapunov_coefficient())
            yield located(kind, node, changes, criticality=nature, frequency=frequency, period=2 * np.pi / frequency)
        elif kind == Kind.FOLD:
            yield located(kind, node, changes, snic=lies_on_cycle(node) if snic else None)
        elif kind in ON_SWITCH:
            yield located(kind, node, changes, switch=switch_of(node.family.model, node.event.which).name)
        else:
            yield located(kind, node, changes)


def points_of_cycles(path: Path[PeriodicOrbit]) -> Iterator[LocatedPoint]:
    for node, (cause, which), turns_back, changes in _zeros_of_tests(path):
        if cause == Cause.INVASION:
            yield located(Kind.TRANSCRITICAL_OF_CYCLES, node, changes, population=node.family.model.state_names[which])
        elif abs(node.solution.multipliers[which].imag) > _LEAST_IMAGINARY:
            yield located(Kind.TORUS, node, changes)
        elif node.solution.multipliers[which].real < 0:
            yield located(Kind.PERIOD_DOUBLING, node, changes)
        else:
            folds = turns_back or abs(node.heading[0]) < _STANDING_STILL
            yield located(Kind.FOLD_OF_CYCLES if folds else Kind.BRANCH_POINT_OF_CYCLES, node, changes)


class _ZeroOfTest(NamedTuple, Generic[Solution]):
    node: Node[Solution]
    test: Label
    turns_back: bool
    """Whether the parameter has an extreme there."""
    otherwise_stable: bool
    """Whether all other directions are stable, so that the branch is an attractor on one side."""


def _zeros_of_tests(path: Path[Solution]) -> Iterator[_ZeroOfTest[Solution]]:
    for i, node in enumerate(path.nodes):
        if node.event is not None and node.event.cause in (Cause.INVASION, Cause.MULTIPLIER):
            before = path.nodes[max(i - 1, 0)]
            after = path.nodes[min(i + 1, len(path.nodes) - 1)]
            # Comparing values leaves out both members of a complex pair.
            others = [value for value in node.view.tests.values() if value != node.view.tests[node.event]]
            turns_back = bool(before.heading[0] * after.heading[0] < 0)
            yield _ZeroOfTest(node, node.event, turns_back, all(value < 0 for value in others))
