"""What the curvature at an optimum says: how uncertain it is, and whether another point is a different optimum."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.study.unknowns import Coordinates

# An eigenvalue of a curvature with a unit diagonal is lost in rounding below this.
_LEAST_EIGENVALUE = 1e-14
# An optimum that is worse than the best by this much in log density matters to no interval, even if a rough search has
# stopped well short of it.
_IRRELEVANT = 25
# Each distinct optimum is polished at full accuracy, so their number is limited.
MOST_DISTINCT = 8


def covariance(
    coordinates: Coordinates, point: Evaluation, floor: float = 1e-6
) -> Float[np.ndarray, "unknown unknown"]:
    """The inverse curvature. A direction that has none gets the variance 1/`floor`, in moves of ordinary size.

    The default is as good as infinite, beside any interval that is reported.
    """
    least = floor / coordinates.scale(point.x) ** 2
    # Scaling to a unit diagonal keeps the digits of weakly determined directions beside very stiff ones.
    scale = np.sqrt(np.maximum(np.diag(point.curvature), 0) + least)
    values, vectors = np.linalg.eigh((point.curvature + np.diag(least)) / np.outer(scale, scale))
    return (vectors / np.maximum(np.abs(values), _LEAST_EIGENVALUE)) @ vectors.T / np.outer(scale, scale)


def lowest(points: Iterable[Evaluation]) -> Evaluation:
    """The first of the points with the least value."""
    return min(points, key=lambda point: point.value)


def ranked(points: Iterable[Evaluation]) -> list[Evaluation]:
    """Best first."""
    return sorted(points, key=lambda point: point.value)


def distinct(points: Iterable[Evaluation], most: int = MOST_DISTINCT) -> list[Evaluation]:
    """The best few points that are neither far worse than the best nor within one deviation of a better one."""
    points = ranked(points)
    kept: list[Evaluation] = []
    for point in points:
        relevant = point.value < points[0].value + _IRRELEVANT
        if relevant and len(kept) < most and all(_deviations_apart(better, point) > 1 for better in kept):
            kept.append(point)
    return kept


def _deviations_apart(point: Evaluation, other: Evaluation) -> float:
    """The Mahalanobis distance, by the curvature at the first point."""
    move = other.x - point.x
    return float(np.sqrt(abs(move @ point.curvature @ move)))
