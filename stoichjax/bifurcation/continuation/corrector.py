"""The corrector of pseudo-arclength continuation (Keller 1977): from a guess to a node on the curve.

The equations are bordered by one more, which keeps the step in a plane across the curve. The bordered matrix stays
regular at a fold, and a second right-hand side gives the tangent from the same factorisation.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from stoichjax.bifurcation.continuation.problem import EvaluationFailure, Linearisation, Node, Problem, Unknowns
from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton

Solution = TypeVar("Solution")

# Unknowns are logarithms, so one iteration changes nothing by more than a factor of e^0.5.
_LONGEST_STEP = 0.5
# Several times the length of an axis: the plane all but misses the curve.
_HOPELESS_STEP = 30.0

ALONG_CURVE = Policy(0.0, 8, _LONGEST_STEP, _HOPELESS_STEP, most_growth=1.5, patience=2)
"""For a guess from a neighbouring node. It gives up early, as a shorter step is cheaper than a slow iteration.

In each of these policies the problem's own tolerance replaces the zero."""

FROM_AFAR = Policy(0.0, 20, _LONGEST_STEP, _HOPELESS_STEP)
"""For the first node of a curve, where there is no shorter step to fall back on."""

FROM_AFAR_BRIEFLY = FROM_AFAR._replace(max_iterations=12)
"""The same where iterations are costly: for cycles, and for curves in a plane."""


class _LastSolve(NamedTuple):
    linear: Linearisation
    tangent: Unknowns


def correct(
    problem: Problem[Solution], guess: Unknowns, direction: Unknowns, policy: Policy = ALONG_CURVE, close: bool = False
) -> Node[Solution] | None:
    """The solution in the plane through `guess` that is normal to `direction`, its tangent pointing that way.

    A `close` guess gets no rough iterations. They would move it away, and the node's tests are read where the last
    iteration began.
    """
    weights = problem.weights(guess)
    bordered = np.empty((len(guess), len(guess)))
    bordered[-1] = weights**2 * direction
    right_sides = np.zeros((len(guess), 2))
    right_sides[-1, 1] = 1.0

    def newton_step(now: NewtonState[_LastSolve | None]) -> Correction[_LastSolve | None]:
        rough = None if close else problem.linearise_roughly(np.asarray(now.x), float(now.size))
        linear = rough or problem.linearise(np.asarray(now.x))
        bordered[:-1] = linear.jacobian
        right_sides[:-1, 0] = -linear.residual
        step, tangent = _solve(bordered, right_sides).T
        # A rough step is never the last.
        size = np.abs(weights * step).max(initial=problem.tolerance if rough else 0.0)
        return Correction(step, size, _LastSolve(linear, tangent))

    try:
        end = newton(newton_step, guess, policy._replace(tolerance=problem.tolerance), None)
        if not end.converged or end.detail is None:
            return None
        x = np.asarray(end.x)
        linear, tangent = end.detail
        return Node(problem, x, problem.unit(x, tangent), linear, problem.view(x, linear))
    except np.linalg.LinAlgError:
        return None


def start_at(problem: Problem[Solution], guess: Unknowns, policy: Policy = FROM_AFAR) -> Node[Solution] | None:
    """The solution nearest to `guess`, with either tangent."""
    try:
        weights = problem.weights(guess)
        null_vector = np.linalg.svd(problem.linearise(guess).jacobian / weights).Vh[-1]
    except np.linalg.LinAlgError:
        return None
    return correct(problem, guess, null_vector / weights, policy)


def _solve(matrix: Float[np.ndarray, "n n"], right: Float[np.ndarray, "n column"]) -> Float[np.ndarray, "n column"]:
    """LAPACK is called directly, since on a small system NumPy's checks take longer than the solution."""
    *_, solution, singular = lapack.dgesv(matrix, right)
    if singular:
        raise EvaluationFailure
    return solution
