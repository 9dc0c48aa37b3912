"""Where the nodes of multiple shooting lie on a cycle, how many it needs, and where a guess may put them."""

import math

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.cycles.flow import SEGMENTS
from stoichjax.bifurcation.cycles.orbit import Orbit
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.family import Face, ModelFamily
from stoichjax.numerics.thresholds import TINY

# The mesh is even in a measure that gives this weight to arclength, and the rest to time. Arclength resolves the fast
# stretches, and time the passage of a saddle.
_WEIGHT_OF_ARCLENGTH = 2 / 3
# A new mesh costs a correction, so the old is kept while each segment is within these multiples of an even share.
_EVEN_ENOUGH = (0.4, 1.7)
# A segment magnifies the error of its node, and Newton's method fails once that is by much more than e^5. So on a cycle
# whose largest multiplier has a logarithm above the first value, half of the measure goes to this growth, and there is
# a segment for each 2.5 of it.
_VERY_UNSTABLE = 20.0
_WEIGHT_OF_GROWTH = 0.5
_GROWTH_PER_SEGMENT = 2.5
# Up to this many segments are taken for that reason. Beyond the second value even they are too few.
_MOST_SEGMENTS = 4 * SEGMENTS
_MOST_GROWTH = 250.0


def progress(family: ModelFamily, face: Face, orbit: Orbit) -> Float[np.ndarray, " step"]:
    """The measure in which a mesh is even, from 0 to 1 along the orbit."""
    moves = np.diff(orbit.u[:, family.resident(face)], axis=0) * family.weights(face, orbit.u[1:])
    length = np.append(0.0, np.cumsum(np.linalg.norm(moves, axis=1)))
    return _WEIGHT_OF_ARCLENGTH * length / length[-1] + (1 - _WEIGHT_OF_ARCLENGTH) * orbit.t / orbit.duration


def even_times(orbit: Orbit, measure: Float[np.ndarray, " step"], segments: int) -> Float[np.ndarray, " segment+1"]:
    return np.interp(np.linspace(0, 1, segments + 1), measure, orbit.t)


def better_times(family: ModelFamily, face: Face, cycle: PeriodicOrbit) -> Float[np.ndarray, " segment+1"] | None:
    """The times of a new mesh, with the period as the last, or None if the cycle's own is good enough."""
    orbit = cycle.orbit
    old_times = np.append(0.0, np.cumsum(cycle.durations))
    measure = progress(family, face, orbit)
    segments = len(cycle.durations)
    if (growth := _log_growth(cycle)) > _VERY_UNSTABLE:
        of_segments = np.log(np.maximum(np.linalg.norm(cycle.normal_maps.maps, ord=2, axis=(1, 2)), 1.0))
        of_growth = np.interp(orbit.t, old_times, np.append(0.0, np.cumsum(of_segments) / of_segments.sum()))
        measure += _WEIGHT_OF_GROWTH * (of_growth - measure)
        groups = math.ceil(growth / (_GROWTH_PER_SEGMENT * SEGMENTS))
        segments = max(segments, min(groups * SEGMENTS, _MOST_SEGMENTS))
    shares = np.diff(np.interp(old_times, orbit.t, measure)) * segments
    least, most = _EVEN_ENOUGH
    if segments == len(shares) and shares.min() > least and shares.max() < most:
        return None
    return even_times(orbit, measure, segments)


def too_unstable(cycle: PeriodicOrbit) -> bool:
    """Whether no mesh that is allowed could follow the cycle much further."""
    return _log_growth(cycle) > _MOST_GROWTH


def within_totals(
    family: ModelFamily, face: Face, position: Position, nodes: Float[np.ndarray, "segment state"]
) -> Float[np.ndarray, "segment state"]:
    """The nodes, with their populations scaled down wherever they hold more than a conserved total allows.

    In a bloom they hold all but a trace of it. The slightest error of a guess then leaves a negative nutrient, which
    may lie beyond the pole of a Monod term, where an integration crawls and fails.
    """
    pivots = [i for i in family.pivots if not family.roles.signed[i]]
    if not pivots:
        return nodes
    populations = np.isin(np.arange(nodes.shape[1]), family.populations(face))
    halved = nodes - math.log(2) * populations
    left, left_by_half = family.state(face, position, np.array([nodes, halved]))[:, :, pivots]
    held = 2 * (left_by_half - left)
    excess = np.where((left < 0) & (left_by_half > 0), -left / np.maximum(held, TINY), 0.0).max(axis=1)
    return nodes + np.outer(np.log1p(-excess), populations)


def _log_growth(cycle: PeriodicOrbit) -> float:
    return math.log(np.abs(cycle.multipliers).max(initial=TINY))
