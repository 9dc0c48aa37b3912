"""From an almost closed lap to the cycle near it, at fixed parameters, by Newton's method on the shooting equations."""

import numpy as np

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.problem import EvaluationFailure, Linearisation, Node
from stoichjax.bifurcation.cycles.orbit import Orbit
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.cycles.problem import CycleProblem
from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton

# A lap may be far from any cycle, and an equilibrium solves the equations too. So steps are short, and an iteration
# that has stopped contracting is given up. The tolerance is set for each problem.
_POLICY = Policy(0.0, max_iterations=16, longest_step=1 / 8, hopeless_step=5.0, most_growth=1.0, patience=6)
# The errors of the steps add up along a segment, so the tolerance is this many times the accuracy of one.
_TOLERANCE_IN_ACCURACIES = 1e3
# Least squares also come to rest where the segments do not meet. The gaps of a cycle are below this.
_WIDEST_GAP = 1e-5
# Directions in which the equations change by less than this share of the most are neutral, and get no step.
_NEUTRAL_DIRECTION = 1e-8


def refine(problem: CycleProblem, lap: Orbit, position: Position, segments: int) -> Node[PeriodicOrbit] | None:
    """The cycle at `position` near `lap`, if there is one. Its tangent is zero, as no parameter moves."""
    problem, guess = problem.on_orbit(lap, position, segments)
    policy = _POLICY._replace(tolerance=_TOLERANCE_IN_ACCURACIES * problem.accuracy)
    free = slice(len(guess) - len(position))

    def least_squares_step(now: NewtonState[Linearisation | None]) -> Correction[Linearisation | None]:
        """Least squares, so that a family of neutral cycles gives its nearest member."""
        x = np.asarray(now.x)
        if problem.degenerates(x, lap):
            raise EvaluationFailure
        rough = problem.linearise_roughly(x, float(now.size))
        linear = rough or problem.linearise(x)
        if not np.isfinite(linear.residual).all():
            raise EvaluationFailure
        weights = problem.weights(x)[free]
        weighted = np.linalg.lstsq(linear.jacobian[:, free] / weights, -linear.residual, rcond=_NEUTRAL_DIRECTION)[0]
        size = np.abs(weighted).max()
        if rough or np.abs(linear.residual).max() >= _WIDEST_GAP:
            size = max(size, policy.tolerance)
        return Correction(np.append(weighted / weights, np.zeros(len(position))), size, linear)

    try:
        end = newton(least_squares_step, guess, policy, None)
        if not end.converged or end.detail is None:
            return None
        x = np.asarray(end.x)
        return Node(problem, x, np.zeros_like(x), end.detail, problem.view(x, end.detail))
    except np.linalg.LinAlgError:
        return None
