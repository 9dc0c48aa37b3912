"""The rules of step control, for the driver on the host (`arclength`) and the one in compiled code (`compiled`).

The length is controlled by the angle through which the curve turns (Allgower and Georg, Introduction to Numerical
Continuation Methods, chapter 6), and is shortened where a test or a wall is about to reach zero. Each rule takes
NumPy's arrays or JAX's.
"""

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.problem import StepLimits
from stoichjax.core.arrays import AnyArray, Flag, Scalar, library_of
from stoichjax.numerics.thresholds import TINY

Vector = Float[AnyArray, " entry"]

FIRST_STEP = 0.02
"""Nothing is known of the curvature at a start. This step is short, and soon grows if it may."""

STEP_BEYOND_WALL = 0.01
"""The same holds beyond a wall, however short the steps towards it had become."""

SHORTEST_RETURN = 1e-6
"""A step from a wall that ends behind that wall again may have leapt a pole, or a narrow stretch between two crossings.
It is shortened for as long as it is longer than this. Only then has the curve truly turned back."""

AFTER_FAILURE = 3
"""A step that fails is divided by this."""

# One angle is trusted no further than to change the step by these factors.
_LEAST_FACTOR = 0.6
_GREATEST_FACTOR = 2.0
# A step that turns by this many times the intended angle may have jumped to another curve, and is refused.
_MOST_TURNS = 3
# At a corner the limit is this angle, which still refuses a step straight back.
_SHARPEST_CORNER = 2.0
# The corrector moves a guess by this many tolerances through noise alone, which says nothing about the curvature.
_NOISE_IN_TOLERANCES = 10
# The last step passes the end of a range by this much, so that the end is found as a wall.
_OVERSHOOT = 1e-6
# A step goes at most this many times as far as a test needs to reach zero at its present slope. So it ends just past
# a zero, before the test can turn back.
_LOOK_AHEAD = 1.5
# A test that stays below this is zero all along the curve, and must not hold the steps back.
_FLAT = 1e-8
# A curve has closed when a step passes its start within this share of the step's length. Its first steps lie next to
# the start anyway, and no loop is made of so few nodes.
_CLOSING_DISTANCE = 1e-3
FEWEST_NODES_OF_LOOP = 8
# An arc that turns by an angle a leaves its chord by a/2 * length * share * (1 - share). So this allows for a turn of
# 0.6 in a step, which is the most that a branch of cycles takes.
_BULGE = 0.3
# A zero is located to this share of the corrector's tolerance, so that the search adds no error of its own...
_SHARE_OF_TOLERANCE = 0.1
# ...and to this share of the step, however short that is.
_SHARE_OF_STEP = 1e-3

MOST_TRIES_AT_ZERO = 40
"""Bisection alone reaches the finest tolerance within this many."""


def step_to_end_of_range(position: Vector, heading: Vector) -> Scalar:
    """The step that just reaches the end of a parameter's range. Beyond it the model may not be defined."""
    xp = library_of(position)
    return ((xp.where(heading > 0, SPAN - position, position) + _OVERSHOOT) / xp.maximum(abs(heading), TINY)).min()


def angle_of_step(limits: StepLimits, length: Scalar, tangent: Vector, new_tangent: Vector, moved: Vector) -> Scalar:
    """How far the curve turns in a step in which the corrector has `moved` the guess. The vectors are weighted."""
    xp = library_of(tangent)
    cosine = (tangent * new_tangent).sum() / norm(new_tangent)
    # On an arc the corrector moves the guess by half the angle times the length. Unlike the tangents, that also shows a
    # jump to a parallel curve.
    beyond_noise = xp.maximum(norm(moved) - _NOISE_IN_TOLERANCES * limits.tolerance, 0.0)
    return xp.maximum(xp.arccos(xp.minimum(cosine, 1.0)), 2 * beyond_noise / length)


def turns_gently(limits: StepLimits, length: Scalar, angle: Scalar) -> Flag:
    return angle < library_of(angle).where(length > limits.corner_step, _MOST_TURNS * limits.turn, _SHARPEST_CORNER)


def may_shorten(limits: StepLimits, length: Scalar) -> Flag:
    return length / AFTER_FAILURE > limits.shortest_step


def after_angle(limits: StepLimits, length: Scalar, angle: Scalar) -> Scalar:
    """The length that would have turned by the intended angle."""
    xp = library_of(angle)
    return length * xp.minimum(xp.maximum(limits.turn / xp.maximum(angle, TINY), _LEAST_FACTOR), _GREATEST_FACTOR)


def look_ahead(limits: StepLimits, length: Scalar, before: Vector, now: Vector, noise: Scalar) -> Scalar:
    """The longest step that cannot pass over a test or wall that dips through zero and back.

    `before` and `now` hold their values at the ends of the last step, which had this `length`.
    """
    xp = library_of(now)
    nearing = (before * now > 0) & (xp.abs(now) < xp.abs(before)) & (xp.abs(now) > xp.maximum(noise, _FLAT))
    steps_to_zero = xp.where(nearing, abs(now / xp.where(nearing, before - now, 1.0)), np.inf).min()
    return xp.maximum(_LOOK_AHEAD * length * steps_to_zero, limits.shortest_look)


def passes(origin: Vector, near: Vector, far: Vector) -> Flag:
    """Whether the step between the signatures `near` and `far` passes through `origin`."""
    chord = far - near
    along = ((origin - near) * chord).sum()
    close = distance_to_chord(origin, near, far) < _CLOSING_DISTANCE * norm(chord)
    return (along > 0) & (along <= (chord**2).sum()) & close


def distance_to_chord(
    point: Float[AnyArray, "*row entry"], near: Float[AnyArray, "*row entry"], far: Float[AnyArray, "*row entry"]
) -> Float[AnyArray, "*row"]:
    """The distance from a point to the chord of a step, less what the curve can bulge from that chord."""
    xp = library_of(near)
    chord = far - near
    square = xp.maximum((chord**2).sum(axis=-1), TINY)
    share = xp.minimum(xp.maximum(((point - near) * chord).sum(axis=-1) / square, 0.0), 1.0)
    return norm(near + share[..., None] * chord - point) - _BULGE * xp.sqrt(square) * share * (1 - share)


def guess_within(share: Scalar, length: Scalar, chord: Vector, tangent: Vector, new_tangent: Vector) -> Vector:
    """The way from the start of a step to this share of it, on the cubic that has the tangents of both ends."""
    bend = (1 - share) * (length * tangent - chord) - share * (length * new_tangent - chord)
    return share * chord + share * (1 - share) * bend


def accuracy_of_zero(limits: StepLimits, length: Scalar) -> Scalar:
    """As a share of the step in which it lies."""
    return library_of(length).minimum(_SHARE_OF_STEP, _SHARE_OF_TOLERANCE * limits.tolerance / length)


def norm(vectors: Float[AnyArray, "*row entry"]) -> Float[AnyArray, "*row"]:
    return library_of(vectors).sqrt((vectors**2).sum(axis=-1))
