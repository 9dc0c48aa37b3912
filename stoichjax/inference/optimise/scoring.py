"""Fisher scoring with Levenberg-Marquardt damping, inside bounds: the local optimiser under everything else.

Each step minimises a quadratic model of the objective, whose curvature is the Fisher information plus a damping. Heavy
damping gives a short step down the gradient, and none gives Newton's step. It falls while the model predicts well and
rises when a step fails, by Nielsen's rule (Madsen, Nielsen and Tingleff 2004, Methods for Non-Linear Least Squares
Problems, section 3.2). A point at which the model cannot be solved is just a step that failed.

Where residuals are large the Fisher information is a poor Hessian, and a descent crawls along a ridge. So a slow
descent also learns what is missing from the change of the gradient, and uses that while it predicts better, as NL2SOL
does (Dennis, Gay and Welsch 1981).

It runs on the host, so that searches, profiles and posteriors all share one compiled likelihood.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dposv

from stoichjax.inference.likelihood.objective import Objective, SearchBounds
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.study.unknowns import Position, UnknownMask
from stoichjax.numerics.thresholds import TINY

# No coordinate moves further than this in one step, a factor of 7 for a positive unknown. A longer step leaves the
# reach of the quadratic model, and may land where a solve is very slow.
_LONGEST_STEP = 2.0

# Damping is a curvature in moves of ordinary size. One good step may lower it by at most this factor...
_FASTEST_FALL = 0.2
# ...and never below this, which keeps the matrix definite in directions without information.
_LEAST_DAMPING = 1e-9
# A step with this damping is as good as Newton's in every direction that the data determine.
_NEARLY_UNDAMPED = 1e-3
# After a failure the damping restarts from at least this share of the curvature along the step. Far below that it would
# not shorten the step, and the same failure would be repeated many times.
_LEAST_EFFECTIVE_SHARE = 1e-4
# Damping that makes the step too long or the matrix indefinite is raised by this factor, which costs no solve...
_RAISE = 4
# ...until it is about to overflow.
_MOST_DAMPING = 1e200

# No step downhill is left once one that promises this share of the tolerance fails, or one with this damping.
_VANISHING_GAIN = 1e-3
_VANISHING_STEP_DAMPING = 1e30
# Progress is judged over this many accepted steps, since a single one may be short by chance.
_WINDOW = 6
# A descent gives up if it would stay above the objective's ceiling for this many more windows at its present pace.
_WINDOWS_AHEAD = 5
# A descent that is done within this many steps needs no more than the Fisher information.
_STEPS_BEFORE_LEARNING = 5
# It learns nothing from a step along which the true curvature is less than this share of the Fisher information. The
# update divides by that curvature, and would blow up on a straight slope such as that of a falling noise scale.
_LEAST_BEND = 1e-3


class Descent(NamedTuple):
    point: Evaluation
    """The lowest that was reached."""
    converged: bool
    """Whether the value has stopped falling by more than the tolerance."""
    cut_short: bool = False
    """Whether it ended against points at which the solver runs out of steps. Then it has not converged."""


class DescentPolicy(NamedTuple):
    steps: int
    """The most that are tried."""
    tolerance: float
    """In log likelihood."""
    damping: float = 1.0
    """At the first step. The default is cautious, and `WARM_DAMPING` suits a start close to the optimum."""


WARM_DAMPING = 0.01


class _Damping(NamedTuple):
    size: float
    growth: float = 2.0
    """The factor for the next failure, which doubles with each failure in a row."""

    def after_success(self, gain: float, predicted: float) -> "_Damping":
        quality = min(gain / max(predicted, TINY), 1.0)
        return _Damping(max(self.size * max(_FASTEST_FALL, 1 - (2 * quality - 1) ** 3), _LEAST_DAMPING))

    def after_failure(self, curvature_along_step: float) -> "_Damping":
        return _Damping(max(self.size, _LEAST_EFFECTIVE_SHARE * curvature_along_step) * self.growth, 2 * self.growth)


class _Secant(NamedTuple):
    """An estimate of the Hessian minus the Fisher information."""

    missing: Float[np.ndarray, "unknown unknown"]
    in_use: bool
    """Whether it would have improved the prediction of the last step."""

    @classmethod
    def empty(cls, size: int) -> "_Secant":
        return cls(np.zeros((size, size)), in_use=False)

    def model_at(self, point: Evaluation) -> Evaluation:
        return point._replace(curvature=point.curvature + self.missing) if self.in_use else point

    def after_step(self, old: Evaluation, new: Evaluation, planned: Position, fixed: UnknownMask) -> "_Secant":
        shortfall = _predicted_gain(old, planned) - (old.value - new.value)
        helps = abs(shortfall - 0.5 * planned @ self.missing @ planned) < abs(shortfall)

        move = new.x - old.x
        gradient_change = np.where(fixed, 0.0, new.gradient - old.gradient)
        unexplained = np.where(fixed, 0.0, gradient_change - new.curvature @ move)
        if not (bend := gradient_change @ move) > _LEAST_BEND * move @ new.curvature @ move:
            return _Secant(self.missing, helps)
        # Shrink what was learnt earlier if it overstates the present step, then make it explain that step exactly.
        missing = self.missing * min(1.0, abs(move @ unexplained) / (abs(move @ self.missing @ move) + TINY))
        error = unexplained - missing @ move
        unit = gradient_change / bend
        missing = missing + np.outer(error, unit) + np.outer(unit, error) - (error @ move) * np.outer(unit, unit)
        return _Secant(missing, helps)


def fisher_scoring(objective: Objective, x: Position, fixed: UnknownMask, policy: DescentPolicy) -> Descent:
    """Descend from x, with the `fixed` unknowns held."""
    bounds = objective.bounds
    point = objective(bounds.clip(x))
    if not point.solved:
        return Descent(point, converged=False, cut_short=point.out_of_steps)
    out_of_steps: deque[bool] = deque(maxlen=_WINDOW)

    def ended(converged: bool) -> Descent:
        """For a descent that its failed steps may have brought to a halt."""
        return Descent(point, converged and not any(out_of_steps), cut_short=any(out_of_steps))

    damping = _Damping(policy.damping)
    secant = _Secant.empty(len(x))
    accepted: list[float] = []

    for _ in range(policy.steps):
        scale = objective.study.coordinates.scale(point.x)
        model = secant.model_at(point)
        move, size = _damped_step(model, bounds, scale, fixed, damping.size)
        damping = _Damping(size, damping.growth)
        predicted = _predicted_gain(model, move)
        if predicted < policy.tolerance:
            # A small gain may only reflect heavy damping, so ask what a nearly undamped step would give.
            bold_move, _ = _damped_step(point, bounds, scale, fixed, min(damping.size, _NEARLY_UNDAMPED))
            if _predicted_gain(point, bold_move) < policy.tolerance:
                return Descent(point, converged=True)

        trial = objective(bounds.clip(point.x + move), below=point.value)
        out_of_steps.append(trial.out_of_steps)
        if trial.value < point.value:
            if len(accepted) >= _STEPS_BEFORE_LEARNING:
                secant = secant.after_step(point, trial, move, fixed)
            damping = damping.after_success(point.value - trial.value, predicted)
            point = trial
            accepted.append(point.value)
            progress = accepted[-1 - _WINDOW] - point.value if len(accepted) > _WINDOW else np.inf
            stalled = progress < policy.tolerance
            if stalled or point.value - _WINDOWS_AHEAD * progress > objective.ceiling:
                return ended(converged=stalled)
        elif secant.in_use and predicted < policy.tolerance:
            # What was learnt has misled the step, and may hide a way down.
            secant = _Secant.empty(len(x))
        elif predicted < _VANISHING_GAIN * policy.tolerance or damping.size > _VANISHING_STEP_DAMPING:
            # A minimum on a kink, or at the edge of the model's domain.
            return ended(converged=True)
        else:
            damping = damping.after_failure(_curvature_along(point, move, scale))
    return ended(converged=False)


def _predicted_gain(model: Evaluation, move: Position) -> float:
    return -float(move @ (model.gradient + 0.5 * model.curvature @ move))


def _curvature_along(point: Evaluation, move: Position, scale: Position) -> float:
    relative = move / scale
    return abs(float(move @ point.curvature @ move)) / max(float(relative @ relative), TINY)


def _damped_step(
    model: Evaluation, bounds: SearchBounds, scale: Position, fixed: UnknownMask, damping: float
) -> tuple[Position, float]:
    """A step that the model says goes downhill, and the least damping from `damping` on that gave one."""
    pressed_down = (model.x <= bounds.low) & (model.gradient > 0)
    pressed_up = (model.x >= bounds.high) & (model.gradient < 0)
    free = ~(fixed | pressed_down | pressed_up)
    while damping < _MOST_DAMPING:
        move = _step_within_bounds(model, bounds, scale, free, damping)
        if move is not None and _predicted_gain(model, move) >= 0:
            return move, damping
        damping *= _RAISE
    return np.zeros(len(model.x)), damping


def _step_within_bounds(
    model: Evaluation, bounds: SearchBounds, scale: Position, free: UnknownMask, damping: float
) -> Position | None:
    """A coordinate that the step would push past a bound stops there, and the rest adjust. None if underdamped."""
    x, _, gradient, curvature, _ = model
    move = np.zeros(len(x))
    while free.any():
        matrix = curvature[free][:, free]
        matrix.flat[:: len(matrix) + 1] += damping / scale[free] ** 2
        _, move[free], indefinite = dposv(matrix, -(gradient + curvature @ (move * ~free))[free])
        if indefinite or np.abs(move / scale).max() > _LONGEST_STEP:
            return None
        outside = free & ((x + move < bounds.low) | (x + move > bounds.high))
        if not outside.any():
            break
        move = np.clip(move, bounds.low - x, bounds.high - x)
        free = free & ~outside
    return move
