"""Between the places of a grid: where a regime changes, and where an attractor jumps.

A straight line from one place to the next would show a jump as a slope, and a sharp border as a leaning one. The
tipping points are known far more exactly than the grid, so they say where in a gap the change lies.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.analysis.thresholds.result import Threshold
from stoichjax.bifurcation.kinds import Kind

Along = Float[np.ndarray, " place"]

# At these an attractor passes into the next without a jump, however steeply.
_CONTINUOUS = (Kind.TRANSCRITICAL, Kind.TRANSCRITICAL_OF_CYCLES, Kind.PERIOD_DOUBLING, Kind.TORUS)
# At these an attractor ends.
_ABRUPT = (Kind.FOLD, Kind.NONSMOOTH_FOLD, Kind.FOLD_OF_CYCLES, Kind.HOMOCLINIC)
# A step is a jump if it is this many times those beside it. A cycle that is born at a Hopf point grows as a square
# root, whose first step is at most 2.4 times the second. Where an attractor is known to end, less is enough.
_JUMP = 4.0
_JUMP_AT_END = 1.5
# A step below this share of the curve's largest value is too small to see, or is the solver's error on a level curve.
_LEAST_JUMP = 0.02
# A spread of tipping points within one gap is drawn in at most this many steps.
_MOST_STEPS = 25


class Curve(NamedTuple):
    """At a jump a value of `x` repeats."""

    x: np.ndarray
    y: np.ndarray


def with_jumps(places: Along, values: Along, thresholds: Sequence[Threshold]) -> Curve:
    """The curve, which holds its value up to each jump and from there on."""
    steps = np.abs(np.diff(values))
    beside = np.fmax(np.append(np.nan, steps[:-1]), np.append(steps[1:], np.nan))
    visible = _LEAST_JUMP * np.abs(np.nan_to_num(values)).max()
    x, y = [places[0]], [values[0]]
    for i, (low, high) in enumerate(itertools.pairwise(places)):
        near = [one for one in thresholds if one.lower <= high and low <= one.upper]
        smooth = bool(near) and all(one.kind in _CONTINUOUS for one in near)
        factor = _JUMP_AT_END if any(one.kind in _ABRUPT for one in near) else _JUMP
        if not smooth and steps[i] > max(factor * beside[i], visible):
            abrupt = np.concatenate([[], *(one.values for one in near if one.kind not in _CONTINUOUS)])
            inside = abrupt[(abrupt > low) & (abrupt <= high)]
            x += [np.median(inside) if len(inside) else (low + high) / 2] * 2
            y += [values[i], values[i + 1]]
        x.append(high)
        y.append(values[i + 1])
    return Curve(np.array(x), np.array(y))


def band_between(lower: Curve, upper: Curve) -> Float[np.ndarray, "corner 2"]:
    """The outline of a band whose edges may jump at different places."""
    corners = np.vstack([np.column_stack(lower), np.column_stack(upper)[::-1]])
    return corners[np.isfinite(corners).all(axis=1)]


def with_borders(
    places: Along,
    probability: Float[np.ndarray, "place regime"],
    thresholds: Sequence[Threshold],
    ends: tuple[float, float],
) -> tuple[np.ndarray, Float[np.ndarray, "step regime"]]:
    """The probabilities as steps, each of which holds from its `x` to the next.

    A draw leaves its regime at its first tipping point in a gap, and enters the next at its last. What lies between
    two of them was never run, so there the probabilities sum to less than one. A gap without any changes halfway.
    """
    points = np.array([one.values for one in thresholds]) if thresholds else np.zeros((0, 0))
    x, rows = [ends[0]], [probability[0]]
    for low, high, before, after in zip(places[:-1], places[1:], probability[:-1], probability[1:], strict=True):
        inside = (points > low) & (points <= high)
        if inside.any():
            own = np.where(inside, points, np.nan)[:, inside.any(axis=0)]
            first, last = np.nanmin(own, axis=0), np.nanmax(own, axis=0)
        else:
            first = last = np.array([(low + high) / 2])
        kept = np.minimum(before, after)
        for step in np.unique(np.quantile([first, last], np.linspace(0, 1, _MOST_STEPS), method="nearest")):
            x.append(step)
            rows.append(kept + (before - kept) * np.mean(first > step) + (after - kept) * np.mean(last <= step))
    return np.array([*x, ends[1]]), np.array([*rows, probability[-1]])
