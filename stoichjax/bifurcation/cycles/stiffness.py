"""Whether a cycle is cheaper to integrate in implicit steps.

A nutrient that algae draw down to a trace is taken up in minutes, while their cycle with a grazer lasts for months. An
explicit step cannot be much longer than the fastest time scale, however smooth the orbit is.
"""

import numpy as np

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.cycles.orbit import Orbit, through_nodes
from stoichjax.bifurcation.family import Face, FaceCoordinates, ModelFamily

MOST_EXPLICIT_STEPS = 8000
"""A lap of this many explicit steps costs as much as a typical implicit one."""

# An explicit step spans at most 3.5 of the fastest time scale, and an exact one may span a fifth. So a lap is not stiff
# if it lasts for fewer of them than the first number, and it is if it lasts for more than the second. Between the two,
# explicit steps of this accuracy are tried.
_FEW_TIME_SCALES = MOST_EXPLICIT_STEPS / 5
_MANY_TIME_SCALES = MOST_EXPLICIT_STEPS * 3
_ACCURACY = 1e-10
# The fastest rate is sampled once in each of this many parts of a lap.
_PARTS = 12


def fastest_rate(family: ModelFamily, face: Face, position: Position, u: FaceCoordinates) -> float:
    jacobian = family.examine(face, position, u).jacobian
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max())


def is_stiff_beside(family: ModelFamily, face: Face, position: Position, u: FaceCoordinates, period: float) -> bool:
    """For the small cycles beside an equilibrium."""
    return period * fastest_rate(family, face, position, u) > _MANY_TIME_SCALES


def is_stiff_lap(family: ModelFamily, face: Face, position: Position, lap: Orbit) -> bool:
    """Explicit steps crowd where a lap is stiff and implicit ones do not, so its parts are even in steps and time."""
    progress = (np.linspace(0, 1, len(lap.t)) + lap.t / lap.duration) / 2
    times = np.interp(np.linspace(0, 1, 2 * _PARTS + 1), progress, lap.t)
    durations = np.diff(times[::2])
    time_scales = durations @ [fastest_rate(family, face, position, u) for u in lap.at(times[1::2])]
    if not _FEW_TIME_SCALES < time_scales < _MANY_TIME_SCALES:
        return bool(time_scales > _FEW_TIME_SCALES)
    starts = lap.at(times[:-1:2])
    explicit = through_nodes(family, face, position, starts, durations, _ACCURACY, MOST_EXPLICIT_STEPS, stiff=False)
    return not np.isclose(explicit.duration, lap.duration)
