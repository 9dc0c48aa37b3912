"""Check the branches of many cells at once, for all that a `Cut` would have to explain or write a note about.

A cell that passes needs no diagram of its own. The checks are stricter than a cut's, so one that fails may still prove
to be complete.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.problem import UNFINISHED, Cause
from stoichjax.bifurcation.diagram.cut import REACH
from stoichjax.bifurcation.diagram.points import SAME_EQUILIBRIUM
from stoichjax.bifurcation.diagram.stretches import AT_END, SAME_POSITION
from stoichjax.bifurcation.equilibria.branches import NARROWEST_GAP, BranchSearch
from stoichjax.bifurcation.equilibria.events import Events
from stoichjax.bifurcation.equilibria.table import BranchTable, Gaps, pairs_within
from stoichjax.bifurcation.kinds import Kind


def in_doubt(search: BranchSearch, bifurcations: Events) -> Bool[np.ndarray, " cell"]:
    table = search.table
    cell = table.cell[table.branch[bifurcations.node]]
    doubts = [
        np.array([cell for cell, _ in search.unfollowed()], dtype=int),
        table.cell[table.have_cause(table.ends, *UNFINISHED).any(axis=1)],
        table.unbalanced(NARROWEST_GAP).cell,
        # A branch point may be another kind that could not be told, and the branch that crosses there must be sought.
        cell[bifurcations.kind == Kind.BRANCH_POINT],
        cell[_met_twice(table, bifurcations)],
        _with_unexplained_change(table, bifurcations),
    ]
    return np.isin(np.arange(len(table.cells)), np.concatenate(doubts))


def loose_branches(table: BranchTable) -> Int[np.ndarray, " some"]:
    """The branches that only a lucky start finds, and whose absence no check would show.

    An invasion leads to every branch on which a population vanishes. Without a branch that is the only one on its face
    to span the range, the index theorem would fail. Any other may be a pair of equilibria whose indices cancel.
    """
    linked = table.have_cause(table.ends, Cause.EXTINCT).any(axis=1)
    at_ends = table.have_cause(table.ends, Cause.RANGE).all(axis=1)
    spans = at_ends & (np.ptp(table.position[table.tips], axis=1) > SPAN / 2)
    on_face = table.cell * len(table.cells.absent) + table.face
    alone = np.isin(on_face, np.flatnonzero(np.bincount(on_face, spans) == 1))
    return np.flatnonzero(~linked & ~(spans & alone))


def _met_twice(table: BranchTable, events: Events) -> Int[np.ndarray, " some"]:
    branch = table.branch[events.node]
    group = table.cell[branch] * len(table.cells.absent) + table.face[branch]
    position = table.position[events.node]
    one, other = pairs_within(group, position - SAME_EQUILIBRIUM, position + SAME_EQUILIBRIUM, group, position)
    signatures = table.signatures[events.node]
    close = np.abs(signatures[one] - signatures[other]).max(axis=1) < SAME_EQUILIBRIUM
    return one[(one != other) & close & (events.kind[one] == events.kind[other])]


def _with_unexplained_change(table: BranchTable, bifurcations: Events) -> Int[np.ndarray, " some"]:
    """The cells in which the equilibria change in number or stability where no bifurcation lies."""
    pieces = table.pieces(_with_true_ends(table, bifurcations))
    gaps = Gaps.between(pieces, len(table.cells), SAME_POSITION)
    piece, gap = gaps.spanned_by(pieces)
    unstable = np.sum(pieces.tests > table.nodes.view.noise[pieces.typical, None], axis=1)
    sorts, sort = np.unique(pieces.face * (pieces.tests.shape[1] + 1) + unstable, return_inverse=True)
    counts = np.zeros((len(gaps.cell), len(sorts)), dtype=np.int16)
    np.add.at(counts, (gap, sort[piece]), 1)

    below = np.flatnonzero((np.diff(gaps.cell) == 0) & np.diff(counts, axis=0).any(axis=1))
    below = below[(gaps.high[below] > AT_END) & (gaps.low[below + 1] < SPAN - AT_END)]
    edges = (gaps.cell[below], gaps.high[below] - SAME_POSITION, gaps.low[below + 1] + SAME_POSITION)
    explained, _ = pairs_within(*edges, table.cell[table.branch[bifurcations.node]], table.position[bifurcations.node])
    return np.delete(gaps.cell[below], explained)


def _with_true_ends(table: BranchTable, bifurcations: Events) -> Float[np.ndarray, " node"]:
    """The positions, with each tip at which a population vanishes moved onto its transcritical point."""
    tips = table.tips[table.have_cause(table.ends, Cause.EXTINCT)]
    points = bifurcations.node[bifurcations.kind == Kind.TRANSCRITICAL]
    position = table.position.copy()
    cell, absent = (
        column[table.branch[np.append(tips, points)]] for column in (table.cell, table.cells.absent[table.face])
    )
    reach = REACH[Cause.EXTINCT]
    at_tips, at_points = position[tips], position[points]
    tip, point = pairs_within(cell[: len(tips)], at_tips - reach, at_tips + reach, cell[len(tips) :], at_points)
    own, other = absent[tip], absent[len(tips) + point]
    smaller = (other >= own).all(axis=1) & (other > own).any(axis=1)
    # The nearest point is assigned last.
    order = np.flatnonzero(smaller)[np.argsort(-np.abs(at_tips[tip] - at_points[point])[smaller])]
    position[tips[tip[order]]] = at_points[point[order]]
    return position
