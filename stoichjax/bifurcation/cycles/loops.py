"""Heteroclinic cycles in which populations displace each other in turn, as in rock, paper and scissors.

Such a loop runs through saddles on the boundary. Each is left as one absent population invades, along a face, and
faces are invariant, so the loop lasts as parameters change. An orbit near it spends nearly all its time at the saddles,
where the logarithm of each rare population changes at its invasion rate. So one lap maps the depths of the troughs
linearly, and multiplies them by a *factor* (May and Leonard 1975, for three competitors). Above 1 the loop attracts,
and at 1 a cycle of infinite period branches off it.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.problem import EvaluationFailure
from stoichjax.bifurcation.cycles.saddles import Saddle
from stoichjax.bifurcation.cycles.trials import Trials
from stoichjax.bifurcation.equilibria.roots import find_roots, find_roots_from
from stoichjax.bifurcation.equilibria.stability import NEUTRAL_RATE, Spectrum
from stoichjax.bifurcation.family import Face, FaceCoordinates, ModelFamily
from stoichjax.numerics.thresholds import LOG_RARE

FEWEST_POPULATIONS = 3
"""With fewer, a loop on the boundary needs a saddle that its own residents leave."""

# A cycle's period grows as one over its distance from the end of its branch, so that distance is the drift of the
# position as the period grows by e. A place within these multiples of the drift bears that out.
_DRIFTS_AHEAD = (0.5, 2.0)
_ACCURACY = 1e-12
# The starts for each system in the search for the saddles.
_STARTS = 16
# An invader starts this far below the commonest resident, and its orbit has arrived within the second value.
_INVADER_DEPTH = 7.0
_ARRIVED = 1e-3
# A loop is found in the middle of a gap, and its factor is taken at these shares of it.
_SHARES_OF_GAP = (0.02, 0.25, 0.5, 0.75, 0.98)
# Depths are scaled to at most 1, and one that is negative by more than rounding is no trough.
_ROUNDED_ZERO = -1e-9


class Stop(NamedTuple):
    """A saddle of a loop."""

    face: Face
    u: FaceCoordinates


class Lap(NamedTuple):
    factor: float
    exclusion: float
    """The least that a population which is absent all round the loop sinks in a lap. It invades if this is negative."""


class AttractingLoop(NamedTuple):
    face: Face
    """The populations that are not on it."""
    low: float
    high: float


class Resonance(NamedTuple):
    """Where a loop's factor is 1."""

    position: float
    stops: list[Stop]


def resonance(family: ModelFamily, saddles: Sequence[Saddle], position: float, drift: float) -> Resonance | None:
    """The end of a branch whose cycle passes `saddles` at `position`, and moves by `drift` as its period grows."""
    stops = [Stop(one.face, one.u) for one in sorted(saddles, key=lambda saddle: saddle.step)]

    def excess(place: float) -> float:
        return _lap(family, _moved(family, stops, place), place).factor - 1

    # The factor has a pole where an invasion rate vanishes, and that may lie just beyond. So the search goes in steps.
    places = position + drift * np.linspace(*_DRIFTS_AHEAD, 7)
    try:
        first = excess(position)
        near, far = next(pair for pair in itertools.pairwise(places) if first * excess(pair[1]) < 0)
        found = scipy.optimize.brentq(excess, near, far, xtol=_ACCURACY)
        return Resonance(found, _moved(family, stops, found)) if 0 < found < SPAN else None
    except (EvaluationFailure, StopIteration, ValueError):
        return None


def attracting_loops(family: ModelFamily, low: float, high: float) -> list[AttractingLoop]:
    """The loops that attract in all or part of a gap in which no equilibrium changes."""
    if family.roles.population.sum() < FEWEST_POPULATIONS or family.model.depends_on_time:
        return []
    found = []
    for stops in _loops(family, (low + high) / 2):
        with contextlib.suppress(EvaluationFailure):
            found += _where_attracting(family, stops, low, high)
    return found


def _where_attracting(family: ModelFamily, stops: Sequence[Stop], low: float, high: float) -> list[AttractingLoop]:
    def attraction(place: float) -> float:
        lap = _lap(family, _moved(family, stops, place), place)
        return min(lap.factor - 1, lap.exclusion)

    places = [low + share * (high - low) for share in _SHARES_OF_GAP]
    attracts = [attraction(place) > 0 for place in places]
    turns = itertools.compress(itertools.pairwise(places), np.diff(attracts))
    edges = [low, *(scipy.optimize.brentq(attraction, *pair, xtol=_ACCURACY) for pair in turns), high]
    spans = list(itertools.pairwise(edges))[0 if attracts[0] else 1 :: 2]
    return [AttractingLoop(_never_present(stops), *span) for span in spans]


def _never_present(stops: Sequence[Stop]) -> Face:
    return tuple(sorted(set.intersection(*(set(stop.face) for stop in stops))))


def _moved(family: ModelFamily, stops: Sequence[Stop], position: float) -> list[Stop]:
    moved = []
    for face, u in stops:
        if not (roots := find_roots_from(family, [face], [position], [u])):
            raise EvaluationFailure
        distances = [np.abs(root.u - u)[family.resident(face)].max(initial=0.0) for root in roots]
        moved.append(Stop(face, roots[np.argmin(distances)].u))
    return moved


def _lap(family: ModelFamily, stops: Sequence[Stop], position: float) -> Lap:
    """It fails unless an orbit can pass the saddles in this order, each until the next one's newcomer has risen."""
    size = len(family.scale)
    indices = np.arange(size)
    outsiders = np.isin(indices, _never_present(stops))
    # Each matrix takes the depths at the first saddle to those at a later one.
    depths = [np.diag(np.isin(indices, stops[0].face) & ~outsiders).astype(float)]
    for (face, u), following in zip(stops, [*stops[1:], stops[0]], strict=True):
        local = family.examine(face, [position], u)
        rates = np.where(np.isin(indices, face), local.invasion, 0.0)
        newcomers = list(set(face) - set(following.face))
        if len(newcomers) != 1 or rates[newcomers[0]] <= 0 or Spectrum.of(family, face, local).unstable_residents:
            raise EvaluationFailure
        stay = depths[-1][newcomers[0]] / rates[newcomers[0]]
        depths.append(depths[-1] - np.outer(rates, stay))
    factors, shapes = np.linalg.eig(depths[-1] * ~outsiders[:, None])
    leading = np.abs(factors).argmax()
    shape = (shapes[:, leading] / shapes[np.abs(shapes[:, leading]).argmax(), leading]).real
    along = np.array(depths) @ shape
    if factors[leading].imag or np.any(along[:, ~outsiders] < _ROUNDED_ZERO * np.abs(along).max()):
        raise EvaluationFailure
    return Lap(float(factors[leading].real), float(along[-1, outsiders].min(initial=np.inf)))


def _loops(family: ModelFamily, position: float) -> Iterator[list[Stop]]:
    """The closed chains of invasions among the equilibria whose residents are stable."""
    saddles: list[Stop] = []
    invaders: list[list[int]] = []
    for root in find_roots(family, [[position]], _STARTS):
        local = family.examine(root.face, [position], root.u)
        stable = not Spectrum.of(family, root.face, local).unstable_residents
        if root.real and stable and len(family.populations(root.face)):
            saddles.append(Stop(root.face, local.u))
            invaders.append([i for i in root.face if local.invasion[i] > NEUTRAL_RATE])
    if sum(map(bool, invaders)) < FEWEST_POPULATIONS:
        return
    leads_to = [
        [end for i in own if (end := _end_of_invasion(family, position, saddle, i, saddles)) is not None]
        for saddle, own in zip(saddles, invaders, strict=True)
    ]
    # Each loop is met once, from the first of its saddles.
    chains = [[i] for i in range(len(saddles))]
    while chains:
        chain = chains.pop()
        if chain[0] in leads_to[chain[-1]]:
            yield [saddles[i] for i in chain]
        chains += [[*chain, i] for i in leads_to[chain[-1]] if i > chain[0] and i not in chain]


def _end_of_invasion(
    family: ModelFamily, position: float, start: Stop, invader: int, saddles: Sequence[Stop]
) -> int | None:
    """Which of `saddles` an orbit reaches once `invader` is added, if any."""
    face = tuple(i for i in start.face if i != invader)
    u = start.u.copy()
    u[invader] = u[family.populations(start.face)].max() - _INVADER_DEPTH
    if (orbit := Trials(family, face, [position]).run(u)) is None:
        return None
    end = orbit.u[-1]
    for i, (there, u) in enumerate(saddles):
        lost = list(set(there) - set(face))
        arrived = np.abs(end - u)[family.resident(there)].max() < _ARRIVED and np.all(end[lost] < LOG_RARE)
        if set(face) <= set(there) and invader not in there and arrived:
            return i
    return None
