"""Which bifurcation each event on a table of branches is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from stoichjax.bifurcation.continuation.problem import Cause
from stoichjax.bifurcation.equilibria.stability import NEUTRAL_RATE, SINGULAR
from stoichjax.bifurcation.equilibria.table import BranchTable
from stoichjax.bifurcation.kinds import Kind, kind_on_switch
from stoichjax.numerics.thresholds import LOG_RARE


class Events(NamedTuple):
    """The bifurcations and the switch crossings."""

    node: Int[np.ndarray, " event"]
    """A row of the table. On a switch it is the first of the two."""
    kind: np.ndarray
    """The value of a `Kind`."""
    changes_attractor: Bool[np.ndarray, " event"]
    rising: Bool[np.ndarray, " event"]
    """Whether the critical growth rate rises with the parameter. At a fold, whether its equilibria lie above it."""
    orientation: Int[np.ndarray, " event"]
    """A sign that tells like points apart, and lasts as other parameters move them. It says which way the point is
    passed, when its branch is followed in the sense of a positive determinant."""

    def take(self, rows: np.ndarray) -> "Events":
        return Events(*(column[rows] for column in self))


def events_of(table: BranchTable) -> Events:
    return Events(*map(np.concatenate, zip(_zeros_of_tests(table), _on_switches(table), strict=True)))


def _zeros_of_tests(table: BranchTable) -> Events:
    node = np.flatnonzero(table.have_cause(table.events, Cause.EIGENVALUE, Cause.INVASION))
    test = table.events[node]
    first, last = table.tips[table.branch[node]].T
    before, after = np.maximum(node - 1, first), np.minimum(node + 1, last)
    view, tangent, orientation = table.nodes
    tests, heading = np.asarray(view.tests), np.asarray(tangent[:, -1])

    invades = table.have_cause(test, Cause.INVASION)
    oscillates = np.abs(view.solution.frequencies[node, table.which(test)]) > NEUTRAL_RATE
    turns_back = heading[before] * heading[after] < 0
    kind = np.select([invades, oscillates, turns_back], [Kind.TRANSCRITICAL, Kind.HOPF, Kind.FOLD], Kind.BRANCH_POINT)
    # Comparing values leaves out both members of a complex pair.
    otherwise_stable = np.all((tests[node] < 0) | (tests[node] == tests[node, test, None]), axis=1)
    growing = np.sign(tests[after, test] - tests[before, test])
    rising = np.where(kind == Kind.FOLD, heading[after], growing * heading[node]) > 0
    # The determinant changes its sign at a branch point, so the node's own says nothing there.
    return Events(
        node,
        kind,
        otherwise_stable,
        rising,
        np.where(kind == Kind.BRANCH_POINT, 0, growing * orientation[node]).astype(int),
    )


def _on_switches(table: BranchTable) -> Events:
    near = table.kinks[table.have_cause(table.events[table.kinks], Cause.SWITCH)]
    both = np.stack([near, near + 1])
    view, tangent, orientation = table.nodes
    tests, noise = np.asarray(view.tests[both]), np.asarray(view.noise[both])[..., None]
    jump = np.subtract(*np.sum(tests > noise, axis=-1))
    # Where a switch puts two species under one limitation, their equilibria fill a line at that one value. A direction
    # that only turns neutral there has not changed its stability, and no second equilibrium folds back from it.
    singular = np.any(np.abs(table.eigenvalues(near + (jump > 0))) < SINGULAR, axis=-1)
    jump[(np.abs(jump) == 1) & singular] = 0
    kind = np.array([kind_on_switch(one) for one in jump.tolist()], dtype=str)
    changes = (jump != 0) & np.all(tests < -noise, axis=-1).any(axis=0)
    rising = np.where(kind == Kind.NONSMOOTH_FOLD, 1, -jump) * np.asarray(tangent[near + 1, -1]) > 0
    # Of two sets of sides, either can be called the later one.
    opened = np.sign(np.diff(np.asarray(view.sides[both]) @ 0.5 ** np.arange(view.sides.shape[1]), axis=0)[0])
    events = Events(near, kind, changes, rising, (opened * orientation[near]).astype(int))

    # Where nothing lives there is nothing to limit, and beside a smaller face that face's own crossing is listed.
    family = table.cells.family
    face = table.face[table.branch[near]]
    u: Float[np.ndarray, "event state"] = np.asarray(view.x[near, :-1])
    rare = np.any(table.cells.resident[face] & family.roles.population & (u < LOG_RARE), axis=1)
    lifeless = (face == 0) & family.lifeless(family.faces[0])
    return events.take((jump != 0) | ~(lifeless | rare))
