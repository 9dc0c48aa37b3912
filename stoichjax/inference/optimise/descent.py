"""Local optimisation: Fisher scoring with Levenberg-Marquardt damping, inside bounds.

It runs on the host, so that searches, profiles and posteriors all share one compiled likelihood.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from stoichjax.inference.likelihood.objective import Objective, Point

# No coordinate moves further than this in one step: a factor of 7 for a positive unknown.
_LONGEST_STEP = 2.0
_STALL = 6
# A descent that is not done after this many steps learns the curvature that the Fisher information lacks.
_PLAIN = 5


def descend(
    objective: Objective,
    x: np.ndarray,
    *,
    fixed: Any = False,
    steps: int = 100,
    tolerance: float = 1e-3,
    damping: float = 1.0,
) -> tuple[Point, bool]:
    """The lowest point reached from x, and whether it has stopped falling by more than `tolerance`."""
    spreads = objective.study._spreads & ~np.asarray(fixed) & objective.marginal
    point, converged = _score(objective, x, fixed | spreads, steps, tolerance, damping)
    if not spreads.any() or not np.isfinite(point.value):
        return point, converged
    # A spread and its latent values lie in a curved funnel, so all else is refitted after each move of a spread.
    (low, high), radius = objective.bounds, 1.0
    for _ in range(min(steps // 3, 30)):
        rest, curvature = ~(fixed | spreads) & (point.x > low) & (point.x < high), point.curvature
        follow = np.linalg.solve(curvature[rest][:, rest] + 1e-2 * np.eye(rest.sum()), curvature[rest][:, spreads])
        slope = point.gradient[spreads] - follow.T @ point.gradient[rest]
        stiffness = np.abs(np.diag(curvature[spreads][:, spreads] - curvature[spreads][:, rest] @ follow))
        x = point.x.copy()
        x[spreads] -= np.clip(slope / (stiffness + 1e-12), -radius, radius)
        move = (x := np.clip(x, low, high))[spreads] - point.x[spreads]
        if -slope @ move < 2 * tolerance:
            return point, converged
        if point.value + (2 * slope @ move if converged else 0) > objective.ceiling:
            break
        x[rest] -= follow @ move / (1 + np.abs(move).max())
        trial, settled = _score(objective, x, fixed | spreads, steps, tolerance, 0.01)
        if trial.value < point.value:
            point, converged = trial, settled
            if not settled:
                break
        else:
            radius = np.abs(move).max() / 4
    return point, False


def _score(
    objective: Objective, x: np.ndarray, fixed: Any, steps: int, tolerance: float, damping: float
) -> tuple[Point, bool]:
    low, high = objective.bounds
    point, growth = objective(np.clip(x, low, high)), 2.0
    history: list[float] = []
    if not np.isfinite(point.value):
        return point, False
    missing, helps = np.zeros_like(point.curvature), False
    for _ in range(steps):
        local = point._replace(curvature=point.curvature + missing) if helps else point
        move, damping = _step(objective, local, fixed, damping)
        expected = _gain(local, move)
        # A small gain may only reflect heavy damping, so ask what a nearly undamped step would give.
        if expected < tolerance and _gain(point, _step(objective, point, fixed, min(damping, 1e-3))[0]) < tolerance:
            return point, True
        trial = objective(np.clip(point.x + move, low, high), point.value)
        if trial.value < point.value:
            if len(history) >= _PLAIN:
                surprise = _gain(point, move) - (point.value - trial.value)
                helps = abs(surprise - 0.5 * move @ missing @ move) < abs(surprise)
                missing = _learnt(missing, point, trial, fixed)
            quality = min((point.value - trial.value) / max(expected, 1e-300), 1.0)
            point, damping, growth = trial, max(damping * max(0.2, 1 - (2 * quality - 1) ** 3), 1e-9), 2.0
            history.append(point.value)
            recent = history[-1 - _STALL] - point.value if len(history) > _STALL else np.inf
            if recent < tolerance or point.value - 5 * recent > objective.ceiling:
                return point, recent < tolerance
        elif helps and expected < tolerance:
            missing, helps = np.zeros_like(missing), False
        elif expected < 1e-3 * tolerance or damping > 1e30:
            # No step downhill is left, however short: a minimum on a kink, or at the edge of the model's domain.
            return point, True
        else:
            damping, growth = max(damping, 1e-4 * _stiffness(objective, point, move)) * growth, 2 * growth
    return point, False


def polish(objective: Objective, x: np.ndarray, tolerance: float = 1e-6) -> tuple[Point, bool]:
    """Descend with every unknown free."""
    if not objective.study._latent.any():
        return descend(objective, x, steps=500, tolerance=tolerance)
    return descend(objective, x, steps=300, tolerance=max(tolerance, 1e-4))


def _learnt(missing: np.ndarray, old: Point, new: Point, fixed: Any) -> np.ndarray:
    """The secant update of Dennis, Gay and Welsch. Without it, large residuals make a descent crawl along a ridge."""
    move = new.x - old.x
    turn = np.where(fixed, 0.0, new.gradient - old.gradient)
    unexplained = np.where(fixed, 0.0, turn - new.curvature @ move)
    if not (bend := turn @ move) > 0:
        return missing
    missing = missing * min(1.0, abs(move @ unexplained) / (abs(move @ missing @ move) + 1e-300))
    error, unit = unexplained - missing @ move, turn / bend
    return missing + np.outer(error, unit) + np.outer(unit, error) - (error @ move) * np.outer(unit, unit)


def _gain(point: Point, move: np.ndarray) -> float:
    return -float(move @ (point.gradient + 0.5 * point.curvature @ move))


def _stiffness(objective: Objective, point: Point, move: np.ndarray) -> float:
    relative = move / objective.study._coordinates.scale(point.x)
    return abs(float(move @ point.curvature @ move)) / max(float(relative @ relative), 1e-300)


def _step(objective: Objective, point: Point, fixed: Any, damping: float) -> tuple[np.ndarray, float]:
    """The damped Newton step. A coordinate that it would push past a bound stops there, and the rest adjust."""
    x, gradient, curvature = point.x, point.gradient, point.curvature
    (low, high), scale = objective.bounds, objective.study._coordinates.scale(x)
    pinned = fixed | ((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0))
    while damping < 1e200:
        move, free = np.zeros(len(x)), ~pinned
        while free.any():
            matrix = curvature[free][:, free]
            matrix.flat[:: len(matrix) + 1] += damping / scale[free] ** 2
            _, move[free], failed = dposv(matrix, -(gradient + curvature @ (move * ~free))[free])
            if failed or np.abs(move / scale).max() > _LONGEST_STEP:
                move[:] = np.nan
                break
            if not (outside := free & ((x + move < low) | (x + move > high))).any():
                break
            move, free = np.clip(move, low - x, high - x), free & ~outside
        if _gain(point, move) >= 0:
            return move, damping
        damping *= 4
    return np.zeros(len(x)), damping
