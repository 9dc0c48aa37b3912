"""Where to cut across a plane, so that every curve is crossed.

A curve runs between junctions and the plane's edges, so cuts are added until one passes between every two junctions.
Cuts with cycles cost far more, and go where curves of cycles begin: beside Hopf curves, beside folds on or next to a
cycle, and beside the ends of these. No cut lies at a round share of a range, where models tend to degenerate.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.path import Path
from stoichjax.bifurcation.continuation.problem import Node
from stoichjax.bifurcation.diagram.points import Invariant
from stoichjax.bifurcation.kinds import Kind
from stoichjax.bifurcation.plane.marks import clear_of_edges, marks
from stoichjax.bifurcation.plane.pieces import CurvePiece


class CutLine(NamedTuple):
    held: int
    """The axis that is held. The cut runs along the other."""
    position: float

    def within(self, held: int, low: float, high: float) -> bool:
        return self.held == held and low < self.position < high


FIRST_CUTS = tuple(CutLine(held, s * SPAN) for held in (0, 1) for s in (0.0213, 0.2571, 0.5129, 0.7487, 0.9791))
"""Five even cuts each way, the outer ones just inside the edges."""

FIRST_CUTS_WITH_CYCLES = tuple(CutLine(held, share * SPAN) for share in (0.3291, 0.7103) for held in (0, 1))

# A cap on effort: cuts with cycles take most of the time of a plane.
_MOST_CUTS_WITH_CYCLES = 16
# A cut is placed at these shares of its gap, if the gap is at least this wide. A curve that is confined to a narrower
# one would hardly show in a figure.
_OFF_CENTRE = 0.52
_NARROWEST_GAP = 0.01
_OFF_CENTRE_WITH_CYCLES = 0.51
_NARROWEST_WITH_CYCLES = 1e-3
# The shares of a curve's extent through which a cut should pass. A homoclinic curve can be short, and hugs the fold
# from where that leaves the cycle, so such a fold is also cut near both ends.
_ACROSS_CURVE = ((0.1, 0.9),)
_ACROSS_FOLD_OFF_CYCLE = ((0.01, 0.1), (0.9, 0.99), (0.3, 0.7))
# A cut beside a junction lies between these distances from it: far enough for its cycles to be resolved, and near
# enough to meet a short curve.
_BESIDE_JUNCTION = np.array([0.02, 0.6])
# Cuts for a homoclinic curve that is still missing lie at these distances from its Bogdanov-Takens point, in turn.
_BESIDE_TAKENS = (1.0, 0.1, 0.02)


class _WantedCut(NamedTuple):
    """A stretch of an axis through which a cut should pass. The first two fields sort the most wanted to the front."""

    harmless: bool
    beside_end: bool
    held: int
    low: float
    high: float


def cuts_between_junctions(paths: Sequence[Path[Invariant]], made: Sequence[CutLine]) -> list[CutLine]:
    places = np.array([mark.node.position for mark in marks(paths)]).reshape(-1, 2)
    return [
        CutLine(held, low + _OFF_CENTRE * (high - low))
        for held in (0, 1)
        for low, high in itertools.pairwise(np.unique([0, SPAN, *places[:, held]]))
        if high - low > _NARROWEST_GAP and not any(cut.within(held, low, high) for cut in made)
    ]


def further_cuts_with_cycles(pieces: Sequence[CurvePiece]) -> list[CutLine]:
    """Those after `FIRST_CUTS_WITH_CYCLES`, given the curves of equilibria."""
    cuts = list(FIRST_CUTS_WITH_CYCLES)
    for wanted in sorted(one for piece in pieces for one in _wanted_cuts(piece)):
        low = max(wanted.low, 0.0)
        high = min(wanted.high, SPAN)
        if high - low > _NARROWEST_WITH_CYCLES and not any(cut.within(wanted.held, low, high) for cut in cuts):
            cuts.append(CutLine(wanted.held, low + _OFF_CENTRE_WITH_CYCLES * (high - low)))
    return cuts[len(FIRST_CUTS_WITH_CYCLES) : _MOST_CUTS_WITH_CYCLES]


def cuts_beside_takens(point: Node[Invariant], paths: Sequence[Path[Invariant]]) -> list[CutLine]:
    """Across the Hopf curve that ends at a Bogdanov-Takens point. The cycles born there end on its homoclinic curve."""
    hopf = next(path.nodes for path in paths if point in path.nodes)
    inner = hopf[1] if point is hopf[0] else hopf[-2]
    held = int(np.abs(point.heading).argmax())
    side = np.sign(inner.position[held] - point.position[held])
    places = (point.position[held] + side * distance for distance in _BESIDE_TAKENS)
    return [CutLine(held, place) for place in places if 0 < place < SPAN]


def _wanted_cuts(piece: CurvePiece) -> Iterator[_WantedCut]:
    curve, nodes = piece
    fold_off_cycle = curve.kind == Kind.FOLD and curve.changes_attractor and not curve.snic
    if not (fold_off_cycle or curve.snic or curve.kind in (Kind.HOPF, Kind.NONSMOOTH_HOPF)):
        return
    harmless = not curve.changes_attractor
    ends = np.array([nodes[0].position, nodes[-1].position])
    longer = int(np.ptp(ends, axis=0).argmax())
    for shares in _ACROSS_FOLD_OFF_CYCLE if fold_off_cycle else _ACROSS_CURVE:
        yield _WantedCut(harmless, False, longer, *np.quantile(ends[:, longer], shares))
    for end, held, side in itertools.product(filter(clear_of_edges, ends), (0, 1), (-1, 1)):
        yield _WantedCut(harmless, True, held, *sorted(end[held] + side * _BESIDE_JUNCTION))
