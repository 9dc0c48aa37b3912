"""Profile likelihoods: move one unknown, refit all others, and see how far the likelihood lets it go."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from stoichjax.inference.likelihood.objective import Objective, Point
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.study.study import Study

Z95 = float(norm.ppf(0.975))
DROP = Z95**2 / 2
# A profile that is still within the drop this factor away from the estimate counts as having no end.
_REACH = 1e4


class Branch(NamedTuple):
    """One side of a profile: its points, and the x at which it crosses the drop, or NaN if it never does."""

    points: list[Point]
    end: float


class Improved(Exception):
    """A profile has found a better optimum, from which all profiles must start again."""

    def __init__(self, point: Point) -> None:
        self.point = point


def covariance(study: Study, point: Point, floor: float = 1e-6) -> np.ndarray:
    """The inverse curvature, with a huge but finite variance in directions that have none."""
    least = floor / study._coordinates.scale(point.x) ** 2
    scale = np.sqrt(np.maximum(np.diag(point.curvature), 0) + least)
    values, vectors = np.linalg.eigh((point.curvature + np.diag(least)) / np.outer(scale, scale))
    return (vectors / np.maximum(np.abs(values), 1e-14)) @ vectors.T / np.outer(scale, scale)


def reach(study: Study, x: np.ndarray) -> np.ndarray:
    """How far from x an interval can end."""
    return np.where(study._coordinates.log, np.log(_REACH), _REACH * study._coordinates.scale(x))


def profile_all(
    objective: Objective,
    best: Point,
    rivals: Sequence[Point],
    chosen: Sequence[int],
    tick: Callable[[str], None],
    better: float,
) -> dict[tuple[int, int], Branch]:
    """Both branches of each chosen unknown, keyed (index, -1 or 1). A gain above `better` raises `Improved`."""
    branches = {}
    for i in chosen:
        tick(f"profile of {objective.study.names[i]}")
        for direction in (-1, 1):
            branches[i, direction] = _follow(objective, best, best, i, direction, better)
    # A profile follows one valley. Any good point beyond its end, from a rival or another profile, shows a second.
    pool = [*rivals, *(point for branch in branches.values() for point in branch.points)]
    pool = [point for point in pool if point.value < best.value + DROP - 0.02]
    for (i, direction), branch in branches.items():
        furthest = max(pool, key=lambda point: direction * point.x[i], default=best)
        if direction * (furthest.x[i] - branch.end) > 0:
            further = _follow(objective, best, furthest, i, direction, better)
            branches[i, direction] = Branch([*branch.points, furthest, *further.points], further.end)
    return branches


def _follow(objective: Objective, best: Point, last: Point, i: int, direction: int, better: float) -> Branch:
    """Walk from `last` until the signed root of the likelihood ratio reaches Z95, then close in on that point."""
    study, (low, high), scale = objective.study, objective.bounds, objective.study._coordinates.scale
    edge = float(np.clip(best.x[i] + direction * reach(study, best.x)[i], low[i], high[i]))
    fixed = np.arange(len(best.x)) == i
    column = covariance(study, last, 1e-2)[i]
    tangent, stride = column / column[i], min(np.sqrt(column[i]), 0.3 * scale(last.x)[i])
    points: list[Point] = []
    beyond: Point | None = None

    def root(point: Point) -> float:
        return float(np.sqrt(2 * max(point.value - best.value, 0)))

    for _ in range(60):
        if beyond is not None:
            share = (Z95 - root(last)) / (root(beyond) - root(last))
            gap = beyond.x[i] - last.x[i]
            if min(Z95 - root(last), root(beyond) - Z95) < 0.005 or abs(gap) < 1e-3 * abs(last.x[i] - best.x[i]):
                return Branch(points, last.x[i] + share * gap)
            target = last.x[i] + np.clip(share, 0.1 if root(beyond) > 3 else 0.0, 1.0) * gap
        elif direction * (edge - last.x[i]) <= 0 or stride < 1e-9:
            break
        else:
            target = last.x[i] + direction * min(stride, abs(edge - last.x[i]))
            target = edge if abs(edge - target) < 1e-12 else target
        point = _conditional(objective, last, fixed, target, tangent, best.value + DROP)
        if not np.isfinite(point.value):
            stride, beyond = abs(target - last.x[i]) / 4, None
            continue
        if point.value < best.value - better:
            raise Improved(point)
        points.append(point)
        if root(point) >= Z95:
            beyond = point
            continue
        moved = point.x[i] - last.x[i]
        growth = min(0.8, Z95 + 0.1 - root(point)) / max(root(point) - root(last), 1e-9)
        stride = min(abs(moved) * np.clip(growth, 0.3, 3), 1.5 * scale(point.x)[i])
        tangent, last = (point.x - last.x) / moved, point
        # The step that overshot may only have lost the valley, so it is taken again from close by.
        if beyond is not None and root(beyond) > Z95 + 0.3 and abs(beyond.x[i] - last.x[i]) < 4 * abs(moved):
            stride, beyond = abs(beyond.x[i] - last.x[i]), None
    return Branch(points, np.nan if beyond is None else beyond.x[i])


def _conditional(
    objective: Objective, last: Point, fixed: np.ndarray, target: float, tangent: np.ndarray, limit: float
) -> Point:
    """The optimum with one unknown at `target`, from the valley's tangent and, if that ends far off, from `last`."""
    points, objective = [], objective.but(ceiling=limit + 1)
    most = 3 * objective.study._coordinates.scale(last.x)
    for start in (last.x + np.clip(tangent * (target - last.x[fixed]), -most, most), last.x):
        point, _ = descend(objective, np.where(fixed, target, start), fixed=fixed, steps=60, damping=0.01)
        points.append(point)
        if points[-1].value < limit + 1:
            break
    return min(points, key=lambda point: point.value)
