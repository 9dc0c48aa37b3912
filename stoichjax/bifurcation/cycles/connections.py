"""Whether a fold lies on a cycle of infinite period, which makes it a SNIC."""

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.continuation.problem import Node
from stoichjax.bifurcation.cycles.flow import RECORDED_STEPS
from stoichjax.bifurcation.cycles.orbit import integrate
from stoichjax.bifurcation.cycles.trials import TRIAL_ACCURACY, above_dead, comes_to_rest
from stoichjax.bifurcation.equilibria.normal_forms import NormalForm
from stoichjax.bifurcation.equilibria.stability import SteadyState

# All directions but the critical one must attract by more than this, which is the error of a located fold's eigenvalue.
_ATTRACTING = -1e-7
# With a smaller quadratic coefficient the fold is a cusp, and has no side that leads away.
_LEAST_COEFFICIENT = 1e-9
# The orbit starts this far from the fold, and has returned when it is as near again. Nearer would take longer, as
# 1 / distance, and farther the normal form would not hold.
_NEAR = 0.01
# It has left once it is this many times as far, and it creeps while it is within this factor of the normal form's
# speed.
# The last value is added to that speed, for the error of the orbit.
_CLEARLY = 3
_SPEED_NOISE = 1e-6
# Caps for an orbit that neither returns nor rests. One that has passed the fold this often is on a cycle beside it.
_MOST_STRETCHES = 200
_STEPS_IN_STRETCH = 4 * RECORDED_STEPS
_MOST_PASSES = 40


def lies_on_cycle(fold: Node[SteadyState]) -> bool:
    """Whether the orbit that leaves a fold comes back to it from the other side, which makes it a SNIC."""
    resident = fold.family.resident(fold.face)
    centre = fold.solution.local.u
    if len(resident) < 2 or np.sum(fold.solution.spectrum.eigenvalues.real > _ATTRACTING) > 1:
        return False
    form = NormalForm.at(fold)
    mode = form.mode(oscillating=False)
    coefficient = form.fold_coefficient(mode)
    if abs(coefficient) < _LEAST_COEFFICIENT:
        return False
    outward = np.sign(coefficient)
    creeping = _CLEARLY * abs(coefficient) * _NEAR**2 + _SPEED_NOISE
    # In this time the normal form doubles the distance from the start.
    duration = 0.5 / abs(coefficient * _NEAR)

    u = centre.copy()
    u[resident] += outward * _NEAR * mode.right.real
    passes = 0
    has_left = False
    for _ in range(_MOST_STRETCHES):
        orbit = integrate(fold.family, fold.face, fold.position, u, duration, TRIAL_ACCURACY, _STEPS_IN_STRETCH)
        u = orbit.u[-1]
        offsets = above_dead(orbit.u[:, resident]) - centre[resident]
        distance = np.abs(offsets).max(axis=1)
        has_left |= bool(distance.max() > _CLEARLY * _NEAR)
        creeps = np.abs(orbit.rate[-1, resident]).max() < creeping
        if has_left and creeps and distance[-1] < _NEAR:
            # An orbit that has come back ahead of the fold is about to leave by the same way again.
            return bool(outward * mode.left.real @ offsets[-1] < 0)
        passes += _peaks(distance, _NEAR)
        if has_left and (comes_to_rest(orbit.u[:, resident]) or passes > _MOST_PASSES):
            return False
    return False


def _peaks(values: Float[np.ndarray, " step"], prominence: float) -> int:
    """How often `values` rise and fall again by `prominence`. SciPy's `find_peaks` takes 0.3 s to import."""
    turns = 0
    heading = 1
    extreme = values[0]
    for value in values.tolist():
        if heading * (value - extreme) >= prominence:
            turns += 1
            heading = -heading
        extreme = min(extreme, value) if heading > 0 else max(extreme, value)
    return turns // 2
