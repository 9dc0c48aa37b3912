"""Whether a cycle is cheaper to integrate in implicit steps.

A nutrient that algae draw down to a trace is taken up in minutes, while their cycle with a grazer lasts for months. An
explicit step cannot be much longer than the fastest time scale, however smooth the orbit is.
"""

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.cycles.orbit import Orbit
from stoichjax.bifurcation.family import Face, FaceCoordinates, ModelFamily

FEWEST_STIFF_STEPS = 2500
"""A lap of fewer explicit steps than this is cheap enough, and is not looked into."""

# An implicit lap costs as much as a few thousand explicit steps, and those span less than the fastest time scale. So a
# lap is stiff if it lasts for more of these time scales than this.
_MOST_TIME_SCALES = 2500
# The fastest rate is sampled once in each of this many parts of a lap.
_PARTS = 12


def fastest_rate(family: ModelFamily, face: Face, position: Position, u: FaceCoordinates) -> float:
    jacobian = family.examine(face, position, u).jacobian
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max())


def is_stiff(
    family: ModelFamily,
    face: Face,
    position: Position,
    points: Float[np.ndarray, "part state"],
    durations: Float[np.ndarray, " part"],
) -> bool:
    """For a lap that spends these `durations` near these `points`."""
    return bool(durations @ [fastest_rate(family, face, position, u) for u in points] > _MOST_TIME_SCALES)


def is_stiff_lap(family: ModelFamily, face: Face, position: Position, lap: Orbit) -> bool:
    """Explicit steps crowd where a lap is stiff and implicit ones do not, so its parts are even in steps and time."""
    progress = (np.linspace(0, 1, len(lap.t)) + lap.t / lap.duration) / 2
    times = np.interp(np.linspace(0, 1, 2 * _PARTS + 1), progress, lap.t)
    return is_stiff(family, face, position, lap.at(times[1::2]), np.diff(times[::2]))
